"""The proof of a coupled horizon with free taps and capacitors.

One tree over all the steps grows as the product of the steps' trees. So the coupling is priced, as `coupling.py` says,
and each step gets a tree of its own. Any decision lies in one leaf of each tree, and costs at least

    constant + Σₖ (bound of the leaf in step k) + Σₖ min (price × |Δn| − λ Δn),

where the minimum is over the moves Δn between the two leaves' boxes. The shortest path through the leaves is thus a
bound on the horizon. First each step closes its own gap, then the leaves on that path are refined, and what is left of
the budget goes to the one tree, which alone can close a gap that prices on the devices leave.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdpflow.certificate.bound import Bound, stronger
from sdpflow.evaluation import Replay
from sdpflow.formulations.operations import couples_positions, move_prices
from sdpflow.optimize.anchoring import POSITION
from sdpflow.optimize.branch_and_bound import BranchAndBound
from sdpflow.optimize.coupling import PricedStep, StepPrices, multipliers_at, split_coupling
from sdpflow.optimize.local_search import improve
from sdpflow.optimize.node_solver import NodeSolution
from sdpflow.optimize.position_branching import ProofNode
from sdpflow.optimize.position_search import descended, improve_decision
from sdpflow.optimize.positions import positions_in
from sdpflow.optimize.proof_search import ProofSearch
from sdpflow.optimize.schedule import shortest_path
from sdpflow.optimize.step_search import StepSearch
from sdpflow.results.assumption import each_once
from sdpflow.study.decision import Decision

logger = logging.getLogger(__name__)

_WORTH_CLOSING = 0.3
"""The steps' own gaps come first for as long as they make up this share of the horizon's."""
_TIGHT = 0.5
"""A path needs no more work once its leaves and moves could add less than this share of the allowed gap."""


@dataclass(frozen=True)
class PricedParts:
    """All that the bound of the priced steps rests on. The multipliers of each leaf are in its own bound."""

    y: np.ndarray | None
    move_multipliers: np.ndarray
    constant: float
    prices: list[StepPrices]
    roots: list[ProofNode]


class _WholeTree(BranchAndBound[NodeSolution, Replay]):
    """The one tree over all the steps. Its bound is that of the priced steps, where that is the higher."""

    priced = Bound()

    @property
    def bound(self) -> Bound:
        return stronger(super().bound, self.priced)


class HorizonSearch(ProofSearch):
    """The budget counts solves of one step, so a solve of the whole horizon counts once for each of its steps."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.tree: _WholeTree = _WholeTree(self.tree.root, self, self._pool, self._budget)
        self._move_prices = move_prices(self._evaluator.problem, self._evaluator.indices)
        self._searches: list[StepSearch] = []
        self._tried: set[tuple[Any, ...]] = set()

    def run(self) -> None:
        root = self.tree.root
        y = multipliers_at(self._evaluator, self.best)
        move_multipliers = np.zeros(self._move_prices.shape)
        if couples_positions(self._evaluator.problem) or not self.best.feasible:
            self.tree.solve([root])
            if root.found is not None and root.found.coupling is not None:
                y = root.found.coupling[0] if y is None else y
                move_multipliers += root.found.coupling[1]
        if self._is_open() and self._budget.left >= len(self.steps):
            self._price_steps(y, move_multipliers)
            self._close_steps()
            self._refine_path()
        self.tree.run(until=lambda: self._is_finished or not self._is_open() or self._budget.left < len(self.steps))

    def _is_open(self) -> bool:
        return self.tree.bound.value < self._pool.cutoff

    def _count_solve(self) -> None:
        self._budget.spent += len(self.steps) - 1
        super()._count_solve()

    def _price_steps(self, y: np.ndarray | None, move_multipliers: np.ndarray) -> None:
        """Give each step its search. An offset makes its objective its share of the horizon's, and so its gap too."""
        on_devices, constant = split_coupling(self._evaluator, y)
        on_positions = -np.diff(np.pad(move_multipliers, ((1, 1), (0, 0))), axis=0)
        best = self.best
        sizes = np.abs(best.objectives) if best.feasible else np.zeros(len(self.steps))
        sizes += sizes.mean() or 1.0
        sizes *= self._solver.cost_size / sizes.sum()
        prices = list(map(StepPrices, on_devices, on_positions))
        for k, (own, size, state) in enumerate(zip(prices, sizes.tolist(), best.states, strict=True)):
            evaluator = PricedStep(self._evaluator, k, own).at((state.problem.configuration,))
            dispatch = np.nan_to_num(state.dispatch[None])
            if (unshifted := evaluator.dispatched(dispatch)).converged:
                own.offset = size - unshifted.objective
            constant -= own.offset
            start = improve(evaluator, evaluator.dispatched(dispatch))
            self._searches.append(StepSearch(evaluator, start, self._solver.name, self._budget, size, self._report))
            self._searches[-1].share(self)
        roots = [search.tree.root for search in self._searches]
        self._parts = PricedParts(y, move_multipliers, constant, prices, roots)

    def _rest_of_moves(self, k: int, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """For each element, the least of price × |Δn| − λ Δn from ranges (..., elements, 2) in step k to the next's."""
        least = np.clip(0, after[..., 0] - before[..., 1], after[..., 1] - before[..., 0])
        price = np.where(least == 0, 0.0, self._move_prices[k])
        return np.asarray(price * np.abs(least) - self._parts.move_multipliers[k] * least)

    def _shortest_path(self) -> list[ProofNode]:
        """Renew the bound of the priced steps, and return the leaf of each step that gives it."""
        leaves = [list(root.leaves()) for root in self._parts.roots]
        bounds = [np.array([leaf.bound.value for leaf in own]) for own in leaves]
        assumptions = each_once(*(leaf.bound.assumptions for own in leaves for leaf in own))
        least = np.array([own.min() for own in bounds])
        if np.isinf(least).any():
            path, value = [int(own.argmin()) for own in bounds], np.inf if least.max() == np.inf else -np.inf
        else:
            boxes = [np.array([leaf.box.of(POSITION) for leaf in own]) for own in leaves]
            moves = [self._rest_of_moves(k, boxes[k][:, None], boxes[k + 1]).sum(2) for k in range(len(boxes) - 1)]
            path, length = shortest_path(bounds, moves)
            value = length.real + self._parts.constant
        self.tree.priced = Bound(float(value), assumptions, self._parts)
        self.tree.nodes_solved = sum(search.tree.nodes_solved for search in self._searches)
        self.has_split |= any(search.has_split for search in self._searches)
        return [own[k] for own, k in zip(leaves, path, strict=True)]

    def _close_steps(self) -> None:
        """Work on the step with the widest gap, until all have closed or the moves between them matter more."""
        worth = _WORTH_CLOSING if couples_positions(self._evaluator.problem) else 0.0
        gaps = [np.inf] * len(self._searches)
        spent = [0] * len(gaps)
        workers = self.ahead.workers
        while self._budget.left and max(gaps) > 0 and self._is_open():
            widest = sorted(range(len(gaps)), key=lambda k: (-gaps[k], spent[k]))
            for search in (self._searches[k] for k in widest[: workers.count if workers else 0]):
                search.ahead.start(search.upcoming(1))
            k = widest[0]
            self._searches[k].advance()
            gaps[k] = self._searches[k].gap
            spent[k] += 1
            self._shortest_path()
            if sum(spent) == len(spent) and self._budget.left >= len(spent):  # the roots find most of what is to gain
                self._join([search.best for search in self._searches])
            if self.best.feasible and sum(gaps) < worth * (self._pool.cutoff - self.tree.priced.value) < np.inf:
                break
        logger.info("The priced steps give the bound %.9g", self.tree.priced.value)
        self._join([search.best for search in self._searches])

    def _join(self, replays: list[Replay]) -> None:
        """Offer a local optimum near one decision for each step, unless their positions have been tried."""
        decision = Decision.joined([replay.decision for replay in replays])
        if self._is_open() and decision.configurations not in self._tried and all(r.converged for r in replays):
            self._tried.add(decision.configurations)
            joined = self._evaluator.replay(Decision(decision.dispatch, decision.configurations))
            if couples_positions(self._evaluator.problem) and joined.converged:
                self._offer(joined)
                joined = descended(self._evaluator, joined)
            self._offer(improve_decision(self._evaluator, improve(self._evaluator, joined)))

    def _refine_path(self) -> None:
        """Work on whatever makes the shortest path shorter than the decisions in its leaves, while anything does."""
        while (path := self._shortest_path()) and self._is_open() and self._budget.left >= 2:
            tight = _TIGHT * self._evaluator.gap_scale.allowed(self._solver.cost_size)
            pairs = list(zip(self._searches, path, strict=True))
            replays = [replay for search, leaf in pairs if (replay := search.decision_in(leaf))]
            loose = np.array([search.looseness(leaf) for search, leaf in pairs])
            if len(replays) == len(path):
                if self._split_at_a_move(path, replays, max(loose.max(), tight / len(path))):
                    continue
                if loose.max() < np.inf:
                    self._join(replays)
            if loose.sum() <= tight:
                return
            k = max(
                range(len(path)), key=lambda k: (loose[k], not path[k].is_solved, -self._searches[k].tree.nodes_solved)
            )
            self._searches[k].work_on(path[k], path[k].bound.value + self._pool.cutoff - self.tree.priced.value)

    def _split_at_a_move(self, path: list[ProofNode], replays: list[Replay], least_gain: float) -> bool:
        """Split a leaf to part its solution from its neighbour's, where the path pays too little for that move."""
        at = np.array([positions_in(replay.states[0].problem) for replay in replays])
        points = np.stack([at, at], axis=2)
        boxes = np.array([leaf.box.of(POSITION) for leaf in path])
        steps = range(len(path) - 1)
        unpaid = np.array(
            [self._rest_of_moves(k, *points[k : k + 2]) - self._rest_of_moves(k, *boxes[k : k + 2]) for k in steps]
        )
        if unpaid.max() < least_gain:
            return False
        first, element = np.unravel_index(unpaid.argmax(), unpaid.shape)
        for k, other in ((first, first + 1), (first + 1, first)):
            cut = at[k, element] + np.sign(at[other, element] - at[k, element]) / 2
            if boxes[k, element, 0] < cut < boxes[k, element, 1]:
                self._searches[k].split(path[k], int(element), cut)
                return True
        return False
