"""Adding a cut to a program, and reading its price from a solution."""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution

ROOM = 1e-10
"""Every cut is eased by this share of its scale, so that the program has an interior where no device moves a port."""


@dataclass(frozen=True)
class PricedRows:
    number: int
    """Of the program's range."""
    ports: np.ndarray
    """The ports that have a row."""
    scale: np.ndarray
    """What each port's row was divided by."""


def add_cut(
    program: Program, excess: Affine, scale: np.ndarray | float = 1.0, where: np.ndarray | None = None
) -> PricedRows:
    """`excess ≤ 0` at every port, or at those that `where` marks. `scale` is the natural size of each row."""
    scale = np.broadcast_to(scale, len(excess))
    rows = excess * (1 / scale)
    ports = np.arange(len(excess)) if where is None else np.flatnonzero(where)
    return PricedRows(program.between(rows if where is None else rows[ports], upper=ROOM), ports, scale)


class Prices:
    """The multipliers of a solved program."""

    def __init__(self, solution: Solution) -> None:
        self._slacks = solution.form.slacks
        self.of_variables = solution.form.c - solution.form.A.T @ solution.y

    def __call__(self, cuts: list[PricedRows]) -> np.ndarray | float:
        """For each port, what easing all of these cuts by one would take off the bound."""
        total: np.ndarray | float = 0.0
        for rows in cuts:
            multipliers = self.of_variables[self._slacks[rows.number][1]]
            total = total + np.bincount(rows.ports, np.abs(multipliers), len(rows.scale)) / rows.scale
        return total
