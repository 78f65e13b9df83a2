"""Mixed-integer programs with a sum of squares for a cost, in the form that their back ends take."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program

ALWAYS = -1
"""The indicator of a residual that has none."""

COST_SIZE = 1e4
"""The cost is scaled to this size, so that the solvers' absolute tolerances are small beside it."""
_TICK_S = 0.25
"""How often a running solver is looked at, for progress and for Ctrl-C."""
_GRID_ROWS = 8000
"""About the most tangents to start with. More would slow every node's linear program down."""
_TANGENT_RATIO = 1.6
"""Neighbouring first tangents touch at values in this ratio.

They then miss a square by about 5 %, which is enough for a solver that adds its own.
"""
_LARGEST_TANGENT = 0.5
_SMALLEST_TANGENT = 0.01
"""The first tangents span these shares of the root of the typical cost. Smaller residuals hardly count in it."""


@dataclass(frozen=True)
class Squares:
    """`offset + Σ residuals²`, all real."""

    offset: float
    residuals: Affine
    indicators: np.ndarray
    """For each residual, a binary variable whose being 0 forces it to 0, or `ALWAYS`."""

    def value(self, x: np.ndarray) -> float:
        return self.offset + float(np.sum(self.residuals.value(x) ** 2))


@dataclass(frozen=True)
class MixedForm:
    """Minimise `offset + Σ x[squared]²` over `lower ≤ x ≤ upper` with `row_lower ≤ A x ≤ row_upper`."""

    offset: float
    squared: np.ndarray
    indicators: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    """Whether each variable is an integer."""
    A: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray

    def objective(self, x: np.ndarray) -> float:
        return self.offset + float(np.sum(x[self.squared] ** 2))

    def tangents(self, which: np.ndarray, at: np.ndarray) -> tuple[sp.csr_array, np.ndarray]:
        """Rows `T [x; t] ≥ b` that bound t ≥ r² by its tangents, for the squares `which` at the values `at`.

        With an indicator y the tangent is `2 a r − a² y`: that of the perspective r² / y, tighter for 0 < y < 1.
        """
        rows = np.arange(len(which))
        size = len(self.lower)
        y = self.indicators[which]
        switched = y != ALWAYS
        entries = np.concatenate([np.ones(len(rows)), -2 * at, at[switched] ** 2])
        entry_rows = np.concatenate([rows, rows, rows[switched]])
        entry_columns = np.concatenate([size + which, self.squared[which], y[switched]])
        T = sp.csr_array((entries, (entry_rows, entry_columns)), (len(rows), size + len(self.squared)))
        return T, np.where(switched, 0.0, -(at**2))

    def first_tangents(self, ratio: float = _TANGENT_RATIO) -> tuple[sp.csr_array, np.ndarray]:
        """The tangents to start with, for the squares that have an indicator.

        They touch at values that fall by `ratio`, or faster if there are many squares.
        """
        which = np.flatnonzero(self.indicators != ALWAYS)
        wanted = np.log(_LARGEST_TANGENT / _SMALLEST_TANGENT) / np.log(ratio) + 1
        affordable = _GRID_ROWS // (2 * len(which) + 1)
        sizes = np.geomspace(_LARGEST_TANGENT, _SMALLEST_TANGENT, int(np.clip(affordable, 2, wanted)))
        at = np.outer([1, -1], np.sqrt(COST_SIZE) * sizes).ravel()
        return self.tangents(np.repeat(which, len(at)), np.tile(at, len(which)))


@dataclass(frozen=True)
class SearchLimits:
    gap: float
    seconds: float
    cutoff: float = np.inf
    """Points that cost more are of no interest."""
    tick: Callable[[], None] = lambda: None
    """The solver calls this a few times a second."""


@dataclass(frozen=True)
class MixedAnswer:
    outcome: Literal["finished", "timed out", "failed"]
    """A finished search with no point has proven that there is none below the cutoff."""
    status: str
    """The solver's own word."""
    x: np.ndarray | None = None
    bound: float = 0.0
    nodes: int = 0


def watch(run: Callable[[], object], stop: Callable[[], object], tick: Callable[[], None]) -> None:
    """Run a solver in a thread, so that this one can report progress and take an interrupt."""
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        try:
            while wait([running], _TICK_S).not_done:
                tick()
        finally:
            while not running.done():
                stop()
                wait([running], _TICK_S)
        running.result()


def _as_rows(program: Program) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """All the ranges, then all the equalities, as  low ≤ A x ≤ high."""
    zero = [(rows, np.zeros(len(rows)), np.zeros(len(rows))) for rows in program.equalities]
    expressions, lower, upper = zip(*program.ranges, *zero, strict=True)
    rows = Affine.stack(expressions)
    A = rows.matrix(program.size)
    A.eliminate_zeros()
    return A, np.concatenate(lower) - rows.const, np.concatenate(upper) - rows.const


def _variable_bounds(A: sp.csr_array, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lower and upper bounds that rows with one entry put on the variables, and the rows that are still needed."""
    single = np.flatnonzero(np.diff(A.indptr) == 1)
    column = A.indices[A.indptr[single]]
    entry = A.data[A.indptr[single]]
    lower = np.full(A.shape[1], -np.inf)
    upper = np.full(A.shape[1], np.inf)
    np.maximum.at(lower, column, np.where(entry > 0, low[single], high[single]) / entry)
    np.minimum.at(upper, column, np.where(entry > 0, high[single], low[single]) / entry)

    absorbed = single[(lower <= upper)[column]]  # rows that contradict each other stay, for the solver to judge
    return np.minimum(lower, upper), np.maximum(lower, upper), np.setdiff1d(np.arange(A.shape[0]), absorbed)


def mixed_form(program: Program, cost: Squares, scale: float) -> MixedForm:
    """Write a program in mixed form, with a new variable for each residual and the cost multiplied by `scale`."""
    assert all(cones.kind == "free" for cones in program.cones)
    program = program.copy()
    residuals = program.free(len(cost.residuals))
    program.equal(residuals - cost.residuals * np.sqrt(scale))
    A, low, high = _as_rows(program)
    lower, upper, kept = _variable_bounds(A, low, high)
    integer = np.zeros(program.size, bool)
    for index in program.integers:
        integer[index] = True
    return MixedForm(
        cost.offset * scale, residuals.cols, cost.indicators, lower, upper, integer, A[kept], low[kept], high[kept]
    )
