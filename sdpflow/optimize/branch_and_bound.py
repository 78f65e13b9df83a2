"""The one branch and bound. The proof, `site` and `reconfigure` each give it a way to bound and to branch.

The leaves of its tree cover the root's box, and each leaf has a bound. So whenever the search stops, the least of
those bounds holds for the whole box. A leaf is *open* while its bound lies under the cut-off, which is the objective of
the incumbent less the gap that is allowed. The search always works on the open leaves with the least bounds.
"""

import heapq
import time
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from sdpflow.certificate.bound import Bound, stronger
from sdpflow.optimize.box import Box
from sdpflow.results.assumption import each_once

Found = TypeVar("Found")
"""What solving a node's relaxation leaves behind for branching, such as its solution."""
Candidate = TypeVar("Candidate")
"""A feasible point, in whatever form the caller keeps it."""


@dataclass(eq=False)
class Node(Generic[Found]):
    """A box in the tree. Until it is solved, it has the bound and the findings of its parent."""

    box: Box
    bound: Bound = field(default_factory=Bound)
    found: Found | None = None
    is_solved: bool = False
    children: list["Node[Found]"] = field(default_factory=list)

    def child(self, box: Box) -> "Node[Found]":
        """An unsolved node for a part of this one's box."""
        return Node(box, self.bound, self.found)

    def closed_child(self, box: Box, bound: Bound) -> "Node[Found]":
        """A node for a part of the box whose bound is known already, such as the side that tightening cuts off."""
        return Node(box, stronger(self.bound, bound), is_solved=True)

    def raise_bound(self, bound: Bound) -> None:
        self.bound = stronger(self.bound, bound)

    def leaves(self) -> Iterator["Node[Found]"]:
        """The leaves of the tree under this node, from left to right."""
        stack = [self]
        while stack:
            node = stack.pop()
            stack += reversed(node.children)
            if not node.children:
                yield node


class Budget:
    """The effort that a search may spend. A limit in solves gives a repeatable result; one in seconds does not."""

    def __init__(self, solves: float = np.inf, seconds: float = np.inf) -> None:
        self.solves = solves
        self.seconds = seconds
        self.spent = 0
        """The solves made so far. Whoever makes one adds it."""
        self.is_default = False
        """A default budget stretches for a step that promises much. One that a user has set never does."""
        self._started = time.monotonic()

    @property
    def seconds_left(self) -> float:
        return self.seconds - (time.monotonic() - self._started)

    @property
    def left(self) -> float:
        """The solves that may still be made; 0 once the time is up."""
        return max(self.solves - self.spent, 0) if self.seconds_left > 0 else 0

    def stretch(self, solves: int) -> None:
        """Let a default budget allow so many more solves, if it does not already."""
        if self.is_default:
            self.solves = max(self.solves, self.spent + solves)


class SolutionPool(Generic[Candidate]):
    """The best feasible point known for each key, such as a place or a topology. The best of all is the incumbent."""

    def __init__(self, allowed_gap: Callable[[float], float], wanted: int = 1) -> None:
        """`allowed_gap` gives the absolute gap that counts as closed at an objective.

        The search is to find the `wanted` best keys, so the cut-off follows the objective at that rank.
        """
        self._allowed_gap = allowed_gap
        self._wanted = wanted
        self.ceiling = np.inf
        """The cut-off of a larger search that this one is part of."""
        self.objectives: dict[Hashable, float] = {}
        self.points: dict[Hashable, Candidate] = {}
        self.ranked: list[Hashable] = []
        """The keys, the best first. Equal objectives keep the order in which their keys were first offered."""

    def offer(self, objective: float, point: Candidate, key: Hashable = None) -> bool:
        """Keep a feasible point if it is the best of its key. Returns whether it was."""
        if not objective < self.objectives.get(key, np.inf):
            return False
        self.objectives[key] = objective
        self.points[key] = point
        self.ranked = sorted(self.objectives, key=self.objectives.__getitem__)
        return True

    @property
    def incumbent(self) -> Candidate | None:
        return self.points[self.ranked[0]] if self.ranked else None

    def to_beat(self, rank: int) -> float:
        """What a point must cost less than, to count as better than the one at a rank from 1. It is ∞ for none."""
        if len(self.ranked) < rank:
            return np.inf
        objective = self.objectives[self.ranked[rank - 1]]
        return objective - self._allowed_gap(objective)

    @property
    def cutoff(self) -> float:
        return min(self.to_beat(self._wanted), self.ceiling)


class Rules(Protocol[Found]):
    """What a problem supplies to the search. Both methods add their solves to the budget, and may offer points."""

    def solve(self, nodes: list[Node[Found]]) -> None:
        """Solve each node's relaxation: raise its bound, and set its `found`."""

    def branch(self, node: Node[Found]) -> list[Node[Found]]:
        """Children whose boxes cover that of a solved node, or none if the node cannot be divided to any gain.

        They may have children of their own.
        """


class BranchAndBound(Generic[Found, Candidate]):
    """A best-first search. Its tree and its bound are valid at every moment, so it may be interrupted or run again."""

    def __init__(
        self, root: Node[Found], rules: Rules[Found], pool: SolutionPool[Candidate], budget: Budget, batch: int = 1
    ) -> None:
        """Up to `batch` nodes are given to the rules at once, which may solve them in parallel."""
        self.root = root
        self.pool = pool
        self.budget = budget
        self.nodes_solved = 0
        self._rules = rules
        self._batch = batch
        self._waiting = [root]
        """The leaves that may yet be worked on, in the order of their creation."""

    @property
    def bound(self) -> Bound:
        """The least bound of any leaf, which holds for the root's box on the assumptions of them all."""
        bounds = [leaf.bound for leaf in self.root.leaves()]
        return Bound(min(bound.value for bound in bounds), each_once(*(bound.assumptions for bound in bounds)))

    @property
    def open_nodes(self) -> list[Node[Found]]:
        """The leaves that may hold a better point and can be worked on."""
        cutoff = self.pool.cutoff
        self._waiting = [node for node in self._waiting if node.bound.value < cutoff]
        return self._waiting

    def run(self, until: Callable[[], bool] = lambda: False) -> None:
        """Go on until no leaf is open, the budget is spent, or `until` says so."""
        while not until() and (nodes := self.most_promising(self._batch)):
            solved = next((node for node in nodes if node.is_solved), None)
            if solved is None:
                self.solve(nodes)
            else:
                self.branch(solved)

    def most_promising(self, count: int) -> list[Node[Found]]:
        """The open leaves with the least bounds. Among equals an unsolved one goes first, so both halves are solved."""
        count = int(min(count, self.budget.left))
        return heapq.nsmallest(count, self.open_nodes, key=lambda node: (node.bound.value, node.is_solved))

    def solve(self, nodes: list[Node[Found]]) -> None:
        self._rules.solve(nodes)
        for node in nodes:
            node.is_solved = True
        self.nodes_solved += len(nodes)

    def take_back(self, node: Node[Found]) -> None:
        """Make a node a solved leaf again, with the bound that it had when it was split."""
        dropped = set(node.leaves())
        node.children = []
        node.is_solved = True
        self._waiting = [*(other for other in self._waiting if other not in dropped), node]

    def branch(self, node: Node[Found]) -> None:
        """Replace a leaf with its children. One that has none stays a leaf, and its bound still counts."""
        node.children = self._rules.branch(node)
        self._waiting = [other for other in self._waiting if other is not node]
        if node.children:
            self._waiting += node.leaves()
            node.found = None  # the children hold what they need of it
