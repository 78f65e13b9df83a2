"""Branching on the positions of taps and capacitors, and on the ways in which a local control can rest.

Reduced-cost fixing first cuts off the ends of each range that the node's own multipliers rule out. Then one range is
split at its mean position. It is chosen by its spread times its pseudo-cost, which is what splitting it has gained.
"""

import logging
from collections import defaultdict
from dataclasses import replace

import numpy as np

from sdpflow.formulations.moment.positions import PositionPrices
from sdpflow.formulations.rest import requirements
from sdpflow.optimize.anchoring import CASE, POSITION
from sdpflow.optimize.box import Box, Variable
from sdpflow.optimize.branch_and_bound import Node
from sdpflow.optimize.node_solver import NodeSolution

logger = logging.getLogger(__name__)

_RELIABLE = 2
"""A variable is preferred until its pseudo-cost rests on so many solves."""

ProofNode = Node[NodeSolution]


def _width(box: Box, variable: Variable) -> float:
    low, high = box.ends(variable)
    return high - low


class PositionBrancher:
    def __init__(self) -> None:
        self._gains: dict[Variable, list[float]] = defaultdict(list)
        self._made_by: dict[ProofNode, tuple[Variable, float, float]] = {}
        """For each unsolved child: the variable that was split, its spread, and the parent's bound."""

    def learn(self, node: ProofNode, cutoff: float) -> None:
        """Note the share of its parent's gap that a node's solve has closed, for each unit of spread."""
        if node in self._made_by:
            variable, spread, before = self._made_by.pop(node)
            room = cutoff - before if np.isfinite(cutoff) else abs(before)
            if np.isfinite(before) and room > 0:
                self._gains[variable].append(min(node.bound.value - before, room) / spread)

    def _score(self, variable: Variable, prices: PositionPrices) -> tuple[bool, float]:
        gains = self._gains[variable]
        if len(gains) < _RELIABLE:
            return True, prices.spread
        return False, prices.spread * float(np.mean(gains))

    @staticmethod
    def part(node: ProofNode, box: Box, found: NodeSolution) -> ProofNode:
        """A child whose bound takes in the least penalty of each element's positions in its box."""
        value = found.bound.value
        for variable, prices in found.positions.items():
            low, high = box.ends(variable)
            value += prices.penalties[(low <= prices.positions) & (prices.positions <= high)].min()
        child = node.child(box)
        child.raise_bound(replace(found.bound, value=value))
        return child

    def _fixed_by_reduced_costs(self, node: ProofNode, found: NodeSolution, cutoff: float) -> ProofNode:
        """Split off the positions at each end that cost more than the cut-off. Returns the leaf that is left."""
        leaf = node
        for variable, prices in found.positions.items():
            kept = prices.positions[found.bound.value + prices.penalties < cutoff]
            for at, side in ((kept[0] - 1, 1), (kept[-1], 0)) if len(kept) else ():
                low, high = leaf.box.ends(variable)
                if low <= at < high:
                    leaf.children = [self.part(leaf, half, found) for half in leaf.box.split(variable, at)]
                    leaf = leaf.children[side]
        return leaf

    def on_mixture(self, node: ProofNode, found: NodeSolution, cutoff: float) -> list[ProofNode]:
        """Children of a node whose solution mixes positions; none if it stands at whole ones."""
        mixed = {variable: prices for variable, prices in found.positions.items() if prices.is_mixed}
        if not mixed:
            return []
        subtree = node.child(node.box)
        leaf = self._fixed_by_reduced_costs(subtree, found, cutoff)
        if still_open := [variable for variable in mixed if _width(leaf.box, variable)]:
            variable = max(still_open, key=lambda each: self._score(each, mixed[each]))
            logger.info("Splitting %s, %d..%d, at %.2f", variable, *leaf.box.ends(variable), mixed[variable].mean)
            leaf.children = [self.part(leaf, half, found) for half in leaf.box.split(variable, mixed[variable].mean)]
            self._made_by |= dict.fromkeys(leaf.children, (variable, mixed[variable].spread, node.bound.value))
        return subtree.children

    @staticmethod
    def on_case(node: ProofNode, found: NodeSolution) -> list[ProofNode]:
        """Children of a node whose solution leaves a control at rest in none of its cases; otherwise none."""
        for step, state in enumerate(found.replay.states if found.replay and found.replay.converged else ()):
            for number, requirement in enumerate(requirements(state.problem)):
                variable = Variable(CASE, number, step)
                if _width(node.box, variable) and min(requirement.excesses(state)) > 0:
                    return [node.child(half) for half in node.box.split(variable, sum(node.box.ends(variable)) / 2)]
        return []

    @staticmethod
    def on_widest(node: ProofNode) -> list[ProofNode]:
        """Halves of the widest integer range, for a node with no better guide; none if every range is one value."""
        families = [(name, step) for name, step in node.box.ranges if name in (POSITION, CASE)]
        variables = [Variable(name, k, step) for name, step in families for k in range(len(node.box.of(name, step)))]
        widest = max(variables, key=lambda variable: _width(node.box, variable), default=None)
        if widest is None or not _width(node.box, widest):
            return []
        return [node.child(half) for half in node.box.split(widest, sum(node.box.ends(widest)) / 2)]
