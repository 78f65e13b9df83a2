"""The branch and bound of one priced step of a horizon, which the horizon's search advances a little at a time."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdpflow.evaluation import Replay
from sdpflow.optimize.anchoring import POSITION, anchored
from sdpflow.optimize.box import Variable
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.optimize.coupling import PricedStep
from sdpflow.optimize.position_branching import ProofNode
from sdpflow.optimize.proof_search import ProofSearch


class StepSearch(ProofSearch):
    def __init__(
        self, evaluator: PricedStep, start: Replay, solver: str, budget: Budget, size: float, report: Callable[[], None]
    ) -> None:
        self._target: float | None = None
        """While it is set, it takes the place of the step's own cut-off."""
        self._stuck: set[ProofNode] = set()
        super().__init__(evaluator, anchored(evaluator, start), start, solver, budget, size, report)

    def _allowed_gap(self, objective: float) -> float:
        return super()._allowed_gap(objective) if self._target is None else objective - self._target

    @property
    def gap(self) -> float:
        """How far the open leaves lie under the step's own cut-off; 0 if there is nothing left to work on."""
        bounds = [] if self._is_finished else [node.bound.value for node in self.tree.open_nodes]
        return self._pool.cutoff - min(bounds) if bounds else 0.0

    def advance(self) -> None:
        """Go on until the next solve."""
        spent = self._budget.spent
        self.tree.run(until=lambda: self._is_finished or self._budget.spent > spent)

    def looseness(self, leaf: ProofNode) -> float:
        """How much work on a leaf might add to its bound. It is infinite until the leaf has a feasible solution."""
        if leaf in self._stuck:
            return 0.0
        replay = leaf.found.replay if leaf.is_solved and leaf.found else None
        if replay is None or not replay.feasible or any(each.is_mixed for each in leaf.found.positions.values()):
            return np.inf
        return replay.objective - leaf.bound.value

    def work_on(self, leaf: ProofNode, target: float) -> None:
        """Solve a leaf or branch on it, to raise its bound towards a target above the step's own cut-off."""
        self._target = self._pool.ceiling = target
        found = leaf.found
        if leaf.is_solved and found is not None and (found.replay is not None or found.failure):
            self.tree.branch(leaf)
            is_stuck = not leaf.children
        else:
            self.tree.solve([leaf])
            is_stuck = leaf.found is not None and leaf.found.replay is None and leaf.bound.value < target
        if is_stuck:
            self._stuck.add(leaf)

    def split(self, leaf: ProofNode, element: int, at: float) -> None:
        """Split a solved leaf on one position. The half that holds its solution needs no new solve."""
        found = leaf.found
        assert found is not None
        variable = Variable(POSITION, element)
        leaf.children = [self._positions.part(leaf, half, found) for half in leaf.box.split(variable, at)]
        for child in leaf.children:
            low, high = child.box.ends(variable)
            child.is_solved = low <= round(found.positions[variable].mean) <= high
            child.found = replace(found)
