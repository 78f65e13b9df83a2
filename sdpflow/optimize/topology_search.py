"""The rules of the branch and bound over radial topologies: prune with their relaxation, and split on an arc.

A node's box has one binary variable "feeds" for each arc, which is 1 if the topology uses it. A topology that the
relaxation cannot rule out is *examined*: it gets the usual dispatch and proof, which may stop at the cut-off.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from sdpflow.certificate.bound import Bound, stronger
from sdpflow.evaluation.gap import GapScale
from sdpflow.formulations.topologies.arcs import Arcs
from sdpflow.formulations.topologies.model import TopologyRelaxation
from sdpflow.optimize.box import Box, Variable
from sdpflow.optimize.branch_and_bound import BranchAndBound, Budget, Node, SolutionPool
from sdpflow.optimize.topology_solver import ArcSolution, bound_topologies
from sdpflow.study.decision import Configuration

logger = logging.getLogger(__name__)

FEEDS = "feeds"

_CUTOFF_SHARE = 0.95
"""The cut-off lies this share of the gap tolerance below the incumbent, a little under that of its own proof."""
_WHOLE = 1e-4
"""A weight this near to 0 or 1 counts as that number."""
_LEAST_FLOW = 1e-4
"""The search splits on the arc whose y is most in doubt, weighted by its flow plus this share of the greatest."""
_EARLY_NODES = 50
_ROUNDING_SPACING = 8
"""The solutions of the early nodes are all rounded to a topology, and afterwards one in so many."""

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Examined(Generic[Answer]):
    """What the usual solve found at one topology."""

    configuration: Configuration
    answer: Answer
    bound: Bound
    objective: float
    """That of its best decision, or infinity if none is feasible."""
    excess: float
    """How far that decision is outside the limits, or infinity if it has no power flow."""
    may_improve: bool
    """Whether more solves might raise the bound."""


Examiner = Callable[[Configuration, float, bool], Examined[Answer]]
"""A function of a topology, the cut-off, and whether its proof is to be thorough. It adds its solves to the budget."""


@dataclass(frozen=True)
class _Findings:
    """What a node keeps for branching."""

    allowed: np.ndarray
    solution: ArcSolution | None = None


TopologyNode = Node[_Findings]


class TopologySearch(Generic[Answer]):
    """A search over every radial topology. `tree.bound` is valid whenever it stops, even on an interrupt."""

    def __init__(
        self,
        arcs: Arcs,
        relaxation: TopologyRelaxation | None,
        examine: Examiner[Answer],
        scale: GapScale,
        budget: Budget,
        floor: float,
        report: Callable[[], None] = lambda: None,
    ) -> None:
        """With no `relaxation` every topology is examined. No decision costs less than `floor`."""
        self.examined: dict[bytes, Examined[Answer]] = {}
        """The topologies that were examined, by their arborescence."""
        self._arcs = arcs
        self._relaxation = relaxation
        self._examine = examine
        self._scale = scale
        self._budget = budget
        self._report = report
        self._pool = SolutionPool[np.ndarray](lambda objective: _CUTOFF_SHARE * scale.allowed(objective))
        self._relaxed: dict[bytes, Bound] = {}
        self._cost_size = 1.0
        self._start = np.zeros(len(arcs), bool)
        whole = Box({(FEEDS, 0): np.tile(np.array([0, 1], np.int8), (len(arcs), 1))}, frozenset({FEEDS}))
        root = TopologyNode(whole, Bound(floor), _Findings(arcs.every_topology))
        self.tree = BranchAndBound(root, self, self._pool, budget)

    @property
    def best(self) -> Examined[Answer]:
        """The incumbent; or the topology that comes nearest to the limits, if none is feasible."""
        return min(self.examined.values(), key=lambda each: (each.objective, each.excess))

    @property
    def has_split(self) -> bool:
        return bool(self.tree.root.children)

    def begin(self, start: np.ndarray, cost_size: float) -> None:
        """Examine a first arborescence, whatever the budget. `cost_size` is roughly the size of the optimum."""
        self._start = start
        self._cost_size = cost_size
        self._examined(start, thorough=False)

    def _examined(self, topology: np.ndarray, *, thorough: bool) -> Bound:
        key = topology.tobytes()
        known = self.examined.get(key)
        if known is not None and not (thorough and known.may_improve):
            return known.bound
        found = self._examine(self._arcs.configuration(self._arcs.closed(topology)), self._pool.cutoff, thorough)
        self.examined[key] = found if known is None or found.objective <= known.objective else known
        opened = ", ".join(sorted(found.configuration.opened)) or "nothing"
        logger.info("Opening %s gives %.9g, with a bound of %.9g", opened, found.objective, found.bound.value)
        if self._pool.offer(found.objective, topology, key):
            self._cost_size = self._scale.size(self.best.objective)
        self._report()
        return found.bound if known is None else stronger(known.bound, found.bound)

    def _solved(self, allowed: np.ndarray) -> tuple[Bound, ArcSolution | None]:
        if self._relaxation is None:
            return Bound(), None
        found = bound_topologies(self._relaxation, allowed, self._pool.cutoff, self._cost_size)
        self._budget.spent += 1
        self._report()
        return found

    def _try(self, topology: np.ndarray) -> Bound:
        """Bound one topology with the relaxation, and examine it briefly unless that rules it out."""
        if self._arcs.is_empty(topology):
            return Bound(np.inf)
        key = topology.tobytes()
        if key not in self._relaxed:
            self._relaxed[key] = self._solved(topology)[0]
        bound = self._relaxed[key]
        if key in self.examined or (bound.value < self._pool.cutoff and self._budget.left):
            examined = self._examined(topology, thorough=False)
            return examined if examined.value >= self._pool.cutoff else stronger(bound, examined)
        return bound

    def _rounded(self, found: _Findings) -> np.ndarray:
        """The topology nearest to a solution; with none, the one nearest to the incumbent."""
        if found.solution is None:
            incumbent = self._pool.incumbent
            return self._arcs.grown(found.allowed, 1.0 * (self._start if incumbent is None else incumbent))
        return self._arcs.grown(found.allowed, found.solution.weights)

    def solve(self, nodes: list[TopologyNode]) -> None:
        """Bound each node, and look for a better topology near its solution."""
        for node in nodes:
            assert node.found is not None
            allowed = node.found.allowed
            if not self._arcs.undecided(allowed).any():
                node.raise_bound(self._try(allowed))
                continue
            bound, solution = self._solved(allowed)
            node.raise_bound(bound)
            node.found = _Findings(allowed, solution)
            count = self.tree.nodes_solved
            is_due = count < _EARLY_NODES or count % _ROUNDING_SPACING == 0 or not self._fractional(node.found).any()
            if is_due and node.bound.value < self._pool.cutoff and self._budget.left:
                self._try(self._rounded(node.found))

    def _fractional(self, found: _Findings) -> np.ndarray:
        if found.solution is None:
            return np.zeros(len(self._arcs), bool)
        y = found.solution.weights
        return np.asarray(self._arcs.undecided(found.allowed) & (np.minimum(y, 1 - y) > _WHOLE))

    def branch(self, node: TopologyNode) -> list[TopologyNode]:
        """Split on an arc. A single topology is not split: it gets the whole of its own proof."""
        found = node.found
        assert found is not None
        undecided = self._arcs.undecided(found.allowed)
        if not undecided.any():
            node.raise_bound(self._examined(found.allowed, thorough=True))
            return []
        fractional = self._fractional(found)
        if found.solution is not None and fractional.any():
            y, flows = found.solution.weights, found.solution.flows
            doubt = np.minimum(y, 1 - y) * (flows + _LEAST_FLOW * flows.max())
            return self._halves(node, int(np.argmax(np.where(fractional, doubt, -1.0))))

        # The solution is one topology. Part it from the rest by the arc that decides the most others.
        candidates = np.flatnonzero(undecided & self._rounded(found)).tolist()
        arc = min(candidates, key=lambda each: int(self._arcs.using(found.allowed, each).sum()))
        avoiding, using = self._halves(node, arc)
        assert using.found is not None
        if self._arcs.undecided(using.found.allowed).any():  # it holds its parent's solution, and needs no solve
            using.found = _Findings(using.found.allowed, found.solution)
            using.is_solved = True
        return [avoiding, using]

    def _halves(self, node: TopologyNode, arc: int) -> list[TopologyNode]:
        assert node.found is not None
        parts = self._arcs.avoiding(node.found.allowed, arc), self._arcs.using(node.found.allowed, arc)
        boxes = node.box.split(Variable(FEEDS, arc), 0)
        return [TopologyNode(box, node.bound, _Findings(allowed)) for box, allowed in zip(boxes, parts, strict=True)]
