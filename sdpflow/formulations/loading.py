"""How heavily each line and transformer is loaded."""

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.measures import coil_loading
from sdpflow.network.sparse import assemble
from sdpflow.study.problem import Problem


def _rated_currents(problem: Problem) -> np.ndarray:
    """For each conductor, in per unit: the study's limit, or else the line's own rating; NaN without either."""
    grid = problem.grid
    ratings = {line.name: line.amps for line in grid.feeder.lines}
    amps = np.full(len(grid.amps), np.nan)
    for branch in grid.branches:
        if branch.kind == "line":
            amps[branch.conductors] = ratings[branch.name] or np.nan
    rated = amps / grid.amps
    rated[problem.limited_conductors] = problem.i_max
    return rated


class Loading:
    """A branch's loading is the largest |I| / I_rated of its conductors, or of its rated windings' coils."""

    def __init__(self, problem: Problem) -> None:
        grid = problem.grid
        rated = _rated_currents(problem)
        conductors = np.flatnonzero(np.isfinite(rated))
        lines = assemble(np.arange(len(conductors)), conductors, 1 / rated[conductors], (len(conductors), len(rated)))
        coils, coil_labels = coil_loading(grid)
        owner = {conductor: branch.label for branch in grid.branches for conductor in branch.conductors}
        owners = [owner[conductor] for conductor in conductors.tolist()] + [name for name, _ in coil_labels]
        numbers = {name: number for number, name in enumerate(dict.fromkeys(owners))}
        self._names = list(numbers)
        self._branch_of_row = np.array([numbers[name] for name in owners], np.intp)
        self._rows = sp.vstack([lines, coils], format="csr")

    def by_branch(self, I: np.ndarray) -> dict[str, float]:
        """From the series currents of one power flow."""
        largest = np.zeros(len(self._names))
        np.maximum.at(largest, self._branch_of_row, np.abs(self._rows @ I))
        return dict(zip(self._names, largest.tolist(), strict=True))
