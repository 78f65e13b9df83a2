"""A moment relaxation that is built once, and serves the nodes under the one that it was built for.

Each position of a tap or a capacitor has a block of its own. A child that only narrows the ranges of positions
therefore has its parent's program with some blocks at zero. It needs no folding and no building, and since it has the
same rows, its parent's solution is a warm start for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdpflow.conic.program import StandardForm
from sdpflow.conic.restriction import Restriction
from sdpflow.conic.solution import Solution, Start
from sdpflow.formulations.moment.model import MomentModel
from sdpflow.formulations.moment.positions import PositionHull, PositionPrices
from sdpflow.optimize.anchoring import POSITION
from sdpflow.optimize.box import Box, Variable
from sdpflow.powerflow.compensation import free_elements

_FAR = 2
"""A box is built anew once the anchor lies more than so many positions outside it, since the cuts are loose there."""
_KEPT_ENTRIES = 3_000_000
"""The kept programs have at most so many entries in their matrices together, which takes about 150 MB."""


@dataclass(frozen=True, eq=False)
class BuiltRelaxation:
    model: MomentModel
    scale: float
    """The program's cost is this times the study's."""

    @cached_property
    def form(self) -> StandardForm:
        return self.model.program.standard_form(self.model.cost)

    def _hulls(self) -> Iterator[tuple[Variable, PositionHull, int]]:
        """Each hull, with its variable in a box and the position at which the network is folded."""
        for k, step in enumerate(self.model.steps):
            elements = free_elements(step.problem)
            for hull in step.hulls:
                element = hull.free.compensation.element
                variable = Variable(POSITION, elements.index(element), k)
                yield variable, hull, step.problem.configuration.positions[element]

    def suits(self, box: Box) -> bool:
        """Whether a smaller box is near enough to the anchor to be bounded about as well as by a program of its own."""
        return all(abs(np.clip(at, *box.ends(variable)) - at) <= _FAR for variable, _, at in self._hulls())

    def restricted_to(self, box: Box) -> Restriction:
        """The program without the positions that a smaller box leaves out."""
        zeros = [hull.variables_outside(*box.ends(variable)) for variable, hull, _ in self._hulls()]
        return Restriction(self.form, np.concatenate(zeros))

    def position_prices(self, solution: Solution, box: Box) -> dict[Variable, PositionPrices]:
        """The weights of the positions in a box, and their penalties in the objective's own unit."""
        prices = {variable: hull.prices(solution, *box.ends(variable)) for variable, hull, _ in self._hulls()}
        return {variable: replace(own, penalties=own.penalties / self.scale) for variable, own in prices.items()}


class KeptRelaxations:
    """The relaxations of the latest solutions. An open node may wait long, so it does not hold on to its own."""

    def __init__(self) -> None:
        self._starts: dict[BuiltRelaxation, set[Start]] = {}
        """The solutions of each relaxation. The one that was solved last comes last."""

    def add(self, built: BuiltRelaxation, start: Start) -> Start:
        """Keep a relaxation under one of its solutions, which is returned."""
        self._starts[built] = self._starts.pop(built, set()) | {start}
        while sum(each.form.A.nnz for each in self._starts) > _KEPT_ENTRIES:
            del self._starts[next(iter(self._starts))]
        return start

    def suiting(self, start: Start | None, box: Box) -> BuiltRelaxation | None:
        """The relaxation of a solution, if it is still kept and suits a part of that solution's box."""
        return next((built for built, starts in self._starts.items() if start in starts and built.suits(box)), None)
