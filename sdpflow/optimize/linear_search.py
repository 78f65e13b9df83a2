"""The mixed-integer program of a linear model in one step, as rules for the branch and bound.

The variables are the dispatch and the moves x of `formulations/linear/positions.py`. A node relaxes x to a box, and
asks of each local control only what all of its positions in that box ask.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.linear.positions import Reading
from sdpflow.optimize.box import Box, Variable
from sdpflow.optimize.branch_and_bound import BranchAndBound, Budget, Node, SolutionPool

_WHOLE = 1e-4
"""A position this near a whole number counts as one."""
_BROKEN = 1e-7
"""A reading must be this far outside its limits to count as outside."""


@dataclass(frozen=True)
class MixedProgram:
    """A step's program, without the conditions of its local controls."""

    program: Program
    cost: Cost
    positions: Affine
    readings: list[tuple[int, Reading]]
    """Each comes with the number of its element."""
    weights: np.ndarray
    """How much one position of each element moves the voltages. Branching takes the weightiest first."""
    solve: Callable[[Program, Cost], Solution]

    def within(self, ranges: np.ndarray) -> Solution:
        """Solve the relaxation in which each element is anywhere between a first and a last position."""
        program = self.program.copy()
        first, last = ranges.T
        held = np.flatnonzero(first == last)
        program.equal(self.positions[held] - first[held])
        free = np.flatnonzero(first < last)
        program.between(self.positions[free], first[free], last[free])
        for element, reading in self.readings:
            reading.hold(program, *ranges[element])
        return self.solve(program, self.cost)


class _Rules:
    """A node finds the variables of its relaxation's solution. The child that lies nearest to those comes last."""

    def __init__(
        self, mixed: MixedProgram, pool: SolutionPool[np.ndarray], budget: Budget, tried: Container[tuple[int, ...]]
    ) -> None:
        self._mixed = mixed
        self._pool = pool
        self._budget = budget
        self._tried = tried

    def solve(self, nodes: list[Node[np.ndarray]]) -> None:
        for node in nodes:
            solution = self._mixed.within(node.box.of("position"))
            self._budget.spent += 1
            if solution.answer.outcome != "solved":
                node.raise_bound(Bound(np.inf))
                continue
            node.found = solution.x
            node.raise_bound(Bound(solution.objective))
            if self._cut(node) is None and tuple(self._rounded(solution.x)) not in self._tried:
                self._pool.offer(solution.objective, solution.x)

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        return np.rint(self._mixed.positions.value(x)).astype(int)

    def _restless(self, ranges: np.ndarray, x: np.ndarray) -> tuple[int, float] | None:
        """Find a control that would move at its rounded position, and the nearest point where its limits change."""
        rounded = self._rounded(x)
        for element, reading in self._mixed.readings:
            low, high = reading.limits(rounded[element], rounded[element])
            if low - _BROKEN <= reading.value.value(x).item() <= high + _BROKEN:
                continue
            first, last = ranges[element]
            changes = [k + 0.5 for k in range(first, last) if reading.limits(k, k) != reading.limits(k + 1, k + 1)]
            if changes:
                return element, min(changes, key=lambda at: abs(at - rounded[element]))
        return None

    def _cut(self, node: Node[np.ndarray]) -> tuple[int, float] | None:
        """Return an element and a point at which to cut its range, or None if the node's solution is a decision."""
        assert node.found is not None
        if restless := self._restless(node.box.of("position"), node.found):
            return restless
        positions = self._mixed.positions.value(node.found)
        fractions = np.abs(positions - np.rint(positions))
        if fractions.max() <= _WHOLE:
            return None
        element = int(np.argmax(np.where(fractions > _WHOLE, fractions * self._mixed.weights, -1.0)))
        return element, positions[element]

    def branch(self, node: Node[np.ndarray]) -> list[Node[np.ndarray]]:
        """A solution at positions that were tried before is cut off, one element at a time."""
        assert node.found is not None
        positions = self._mixed.positions.value(node.found)
        cut = self._cut(node)
        if cut is None:
            first, last = node.box.of("position").T
            if (first == last).all():
                return []
            element = int(np.argmax(first < last))
            cut = element, np.rint(positions[element]) + 0.5
        element, at = cut
        lower, upper = node.box.split(Variable("position", element), at)
        goes_up = positions[element] > lower.of("position")[element, 1] + 0.5
        return [node.child(box) for box in ((lower, upper) if goes_up else (upper, lower))]


def best_solution(
    mixed: MixedProgram,
    ranges: np.ndarray,
    to_beat: float,
    tried: Container[tuple[int, ...]],
    allowed_gap: Callable[[float], float],
    budget: Budget,
) -> np.ndarray | None:
    """Return the best solution found that costs less than `to_beat`, at positions that are not among those `tried`.

    The search goes depth first until it has a solution, and then best first.
    """
    pool = SolutionPool[np.ndarray](allowed_gap)
    nothing = np.zeros(0)
    pool.offer(to_beat, nothing)
    root = Node[np.ndarray](Box({("position", 0): ranges}, frozenset({"position"})))
    tree = BranchAndBound(root, _Rules(mixed, pool, budget, tried), pool, budget)
    while pool.incumbent is None and budget.left and tree.open_nodes:
        deepest = tree.open_nodes[-1]
        tree.branch(deepest) if deepest.is_solved else tree.solve([deepest])
    tree.run()
    return None if pool.incumbent is nothing else pool.incumbent
