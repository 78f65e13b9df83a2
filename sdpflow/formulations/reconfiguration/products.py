"""Bounds on a program's expressions, and the exact products with binaries that they allow."""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program

_NEGLIGIBLE = 1e-10


def dense(table: np.ndarray, variables: np.ndarray) -> Affine:
    """Return `table @ [x[variables]; 1]`, without the round-off in its zeros."""
    rows, cols = np.nonzero(np.abs(table[:, :-1]) > _NEGLIGIBLE)
    return Affine(rows, variables[cols], table[rows, cols], table[:, -1].copy())


def extent(table: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and greatest value of `table @ [x; 1]` over a box of x."""
    middle = table @ np.append((lower + upper) / 2, 1.0)
    reach = np.abs(table[:, :-1]) @ (upper - lower) / 2
    return middle - reach, middle + reach


def zero_unless(program: Program, value: Affine, on: Affine, lower: np.ndarray, upper: np.ndarray) -> None:
    """Add the big-M constraint `on × lower ≤ value ≤ on × upper`."""
    program.between(value - on * lower, lower=0.0)
    program.between(value - on * upper, upper=0.0)


def product(program: Program, binary: Affine, value: Affine, lower: np.ndarray, upper: np.ndarray) -> Affine:
    """Return z = binary × value, by McCormick's inequalities: Singh et al.'s (7), with (7b) the right way round."""
    z = program.free(len(value))
    zero_unless(program, z, binary, lower, upper)
    zero_unless(program, value - z, 1.0 - binary, lower, upper)
    return z
