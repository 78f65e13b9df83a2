"""The branch and bound of one priced step of a horizon, which the horizon's search advances a little at a time."""

from collections.abc import Callable

import numpy as np

from sdpflow.evaluation import Replay
from sdpflow.optimize.anchoring import POSITION, anchored
from sdpflow.optimize.box import Variable
from sdpflow.optimize.branch_and_bound import Budget, SolutionPool
from sdpflow.optimize.coupling import PricedStep
from sdpflow.optimize.lookahead import Lookahead
from sdpflow.optimize.position_branching import ProofNode
from sdpflow.optimize.proof_search import ProofSearch


class StepSearch(ProofSearch):
    """It first closes its own gap by `advance`. From then on, the horizon's search picks the leaves to work on."""

    def __init__(
        self, evaluator: PricedStep, start: Replay, solver: str, budget: Budget, size: float, report: Callable[[], None]
    ) -> None:
        self._target: float | None = None
        """While it is set, it takes the place of the step's own cut-off."""
        self._stuck: set[ProofNode] = set()
        self._best_at = SolutionPool[Replay](lambda objective: 0.0)
        """It holds the best decision known in each configuration."""
        super().__init__(evaluator, anchored(evaluator, start), start, solver, budget, size, report)

    def share(self, whole: ProofSearch) -> None:
        """Use the workers of the horizon's search, and its room for relaxations."""
        self.ahead = Lookahead(whole.ahead.workers)
        self._solver.kept = whole._solver.kept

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

    def _offer(self, replay: Replay) -> None:
        if replay.feasible:
            self._best_at.offer(replay.objective, replay, replay.decision.configurations)
        super()._offer(replay)

    def decision_in(self, leaf: ProofNode) -> Replay | None:
        """The best decision known at the positions of a leaf's solution. None until the leaf has a solution."""
        replay = leaf.found.replay if leaf.is_solved and leaf.found else None
        return replay and self._best_at.points.get(replay.decision.configurations, replay)

    def looseness(self, leaf: ProofNode) -> float:
        """How much work on a leaf might add to its bound. It is infinite until the leaf has a feasible decision."""
        if leaf in self._stuck:
            return 0.0
        replay = self.decision_in(leaf)
        return max(replay.objective - leaf.bound.value, 0.0) if replay and replay.feasible else np.inf

    def work_on(self, leaf: ProofNode, target: float) -> None:
        """Solve a leaf or branch on it, to raise its bound towards a target above the step's own cut-off."""
        self._target = self._pool.ceiling = target
        self.ahead = Lookahead()  # each solve has a target of its own, so none can be foreseen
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
        """Split a solved leaf on one position. A half that holds all of its solution needs no new solve."""
        found = leaf.found
        assert found is not None
        variable = Variable(POSITION, element)
        prices = found.positions[variable]
        leaf.children = [self._positions.part(leaf, half, found) for half in leaf.box.split(variable, at)]
        for child in leaf.children:
            low, high = child.box.ends(variable)
            child.is_solved = not prices.is_mixed and low <= round(prices.mean) <= high
