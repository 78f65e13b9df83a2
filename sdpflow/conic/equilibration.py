"""Scale a user's rows and variables, whatever units they are written in.

The constraints are `b − A v` in a product of cones. Some entries of v are *given*: per-unit quantities of about 1. The
size of any other is read from the rows: a row calls for the size at which the entry's term equals the largest other.
The rows of one cone form a group, and share one scale.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Scaling:
    rows: np.ndarray
    """Each row is multiplied by this, which brings its group's largest coefficient to 1."""
    columns: np.ndarray
    """Each entry of v is this times a variable of about 1."""
    reach: np.ndarray
    """The largest value of that variable that any one row calls for, and at least 1."""


def _largest(values: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """The largest of the values at each index, or 0 if there is none."""
    largest = np.zeros(count)
    np.maximum.at(largest, index, values)
    return largest


def _column_scales(terms: sp.coo_array, constants: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Spread sizes outwards from the given entries. Each other entry gets the size nearest 1 that its rows call for.

    Constants count only for entries that no chain of rows joins to a given one, since a bound may be far from binding.
    """
    size = given.astype(float)
    floor = np.zeros(len(constants))
    while True:
        group_size = np.maximum(_largest(terms.data * size[terms.col], terms.row, len(constants)), floor)
        new = (size[terms.col] == 0) & (group_size[terms.row] > 0)
        if not new.any():
            if floor is constants:
                return np.where(size > 0, size, 1.0)
            floor = constants
            continue
        column = terms.col[new]
        called_for = group_size[terms.row[new]] / terms.data[new]
        greatest = _largest(called_for, column, len(size))[column]
        least = 1 / _largest(1 / called_for, column, len(size))[column]
        size[column] = np.clip(1.0, least, greatest)


def equilibrate(A: sp.csr_array, b: np.ndarray, group_sizes: list[int], given: np.ndarray) -> Scaling:
    """Scale the rows and columns of `b − A v`.

    `group_sizes` counts the rows of each cone in turn, and `given` marks the entries of v that keep their scale.
    """
    group = np.repeat(np.arange(len(group_sizes)), group_sizes)
    entries = A.tocoo()
    used = entries.data != 0
    shape = (len(group_sizes), A.shape[1])
    terms = sp.coo_array((np.abs(entries.data[used]), (group[entries.row[used]], entries.col[used])), shape)
    constants = _largest(np.abs(b), group, shape[0])
    columns = _column_scales(terms, constants, given)

    coefficients = terms.data * columns[terms.col]
    largest = _largest(coefficients, terms.row, shape[0])
    # A cone with a constant k may be a rotated one, k u ≥ x², which calls for u = x² / k.
    may_square = (np.array(group_sizes) > 1) & (constants > 0)
    squared = np.divide(largest**2, constants, out=np.zeros(shape[0]), where=may_square)
    called_for = np.max([largest, constants, squared], axis=0)[terms.row] / coefficients
    reach = np.maximum(_largest(called_for, terms.col, shape[1]), 1.0)
    return Scaling(1 / np.where(largest > 0, largest, 1.0)[group], columns, reach)
