"""Small sparse-matrix and graph helpers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

GROUND = -1
"""The node index of the ground."""


def assemble(rows: Any, cols: Any, values: Any, shape: tuple[int, int]) -> sp.csr_array:
    """Sum triplets into a matrix, leaving out zeros and those in a row or column of `GROUND`."""
    rows, cols = np.asarray(rows, np.intp), np.asarray(cols, np.intp)
    values = np.full(rows.shape, values)
    kept = (rows >= 0) & (cols >= 0) & (values != 0)
    return _by_rows(rows[kept], cols[kept], values[kept], shape)


def _by_rows(rows: np.ndarray, cols: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """Build a matrix from triplets without SciPy's own checks, which take most of its time on a small feeder."""
    if len(rows) and not (0 <= rows.min() <= rows.max() < shape[0] and 0 <= cols.min() <= cols.max() < shape[1]):
        raise ValueError(f"an entry lies outside a matrix of shape {shape}")
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(shape[0] + 1))
    matrix = sp.csr_array((values[order], cols[order], starts), shape=shape)
    matrix.sum_duplicates()
    return matrix


def triplets(matrix: sp.sparray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the stored entries. This is `tocoo`, again without SciPy's checks."""
    matrix = matrix.tocsr()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows, matrix.indices, matrix.data


def circuit_triplets(Y: sp.sparray, C: sp.sparray, Z: sp.sparray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of [Y, C; Cᵀ, −Z], which holds Kirchhoff's current law and Ohm's law for the unknowns [V; I]."""
    nodes = C.shape[0]
    y_row, y_col, y = triplets(Y)
    node, conductor, c = triplets(C)
    z_row, z_col, z = triplets(Z)
    rows = np.concatenate([y_row, node, nodes + conductor, nodes + z_row])
    cols = np.concatenate([y_col, nodes + conductor, node, nodes + z_col])
    return rows, cols, np.concatenate([y, c, c, -z], dtype=complex)


def block_triplets(
    blocks: Sequence[np.ndarray], row_starts: Any, col_starts: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of dense blocks whose top-left corners are given."""
    if not blocks:
        return np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    heights, widths = np.array([block.shape for block in blocks]).T
    owner = np.repeat(np.arange(len(blocks)), heights * widths)
    row, col = np.divmod(rank_in_group(owner), widths[owner])
    values = np.concatenate([block.ravel() for block in blocks])
    return np.asarray(row_starts)[owner] + row, np.asarray(col_starts)[owner] + col, values


def rank_in_group(groups: np.ndarray) -> np.ndarray:
    """Number the entries 0, 1, 2, ... within each run of a sorted array."""
    counts = np.bincount(groups)
    return np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups]


def differences(pairs: Any, size: int) -> sp.csr_array:
    """One row for each pair of nodes (i, j), which takes `V[i] − V[j]`."""
    ends = np.asarray(pairs, np.intp).reshape(-1, 2)
    rows = np.repeat(np.arange(len(ends)), 2)
    return assemble(rows, ends.ravel(), np.tile([1.0, -1.0], len(ends)), (len(ends), size))


def components(size: int, first: Any, second: Any) -> np.ndarray:
    """A label for each of `size` vertices, the same wherever edges connect them."""
    graph = _by_rows(np.asarray(first, np.intp), np.asarray(second, np.intp), np.ones(len(first)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1], np.intp)


def scaled(matrix: Any, rows: Any = None, cols: Any = None) -> sp.csr_array:
    """The product `diag(rows) @ matrix @ diag(cols)`."""
    matrix = sp.csr_array(matrix)
    data = matrix.data if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    return sp.csr_array(
        (data if cols is None else data * cols[matrix.indices], matrix.indices, matrix.indptr), matrix.shape
    )


def diagonal_blocks(matrix: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """A permuted block-diagonal matrix as (indices (count, n), blocks (count, n, n)) for each size n."""
    rows, cols, values = triplets(matrix)
    label = components(matrix.shape[0], rows, cols)
    order = np.argsort(label, kind="stable")
    position = np.empty_like(order)
    position[order] = rank_in_group(label[order])
    size = np.bincount(label)[label]
    stacks = []
    for n in np.unique(size[rows]):
        index = order[size[order] == n].reshape(-1, n)
        number = np.zeros_like(order)
        number[index] = np.arange(len(index))[:, None]
        blocks = np.zeros((len(index), n, n), values.dtype)
        mine = size[rows] == n
        np.add.at(blocks, (number[rows[mine]], position[rows[mine]], position[cols[mine]]), values[mine])
        stacks.append((index, blocks))
    return stacks
