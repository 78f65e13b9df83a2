"""Branching on the positions of taps and capacitors, and on the ways in which a local control can rest.

Reduced-cost fixing first cuts off the ends of each range that the node's own multipliers rule out. Then one range is
split at its mean position. It is chosen by its spread times its pseudo-cost, which is what splitting it has gained.
A variable with no pseudo-cost yet is tried first, and as in reliability branching, a trial that gains little is undone.
"""

import logging
from collections import defaultdict
from dataclasses import dataclass, field, replace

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
_WORTH_KEEPING = 0.3
"""A trial is taken back if neither child closes this share of the gap, since it would double all the work below."""

ProofNode = Node[NodeSolution]


def _width(box: Box, variable: Variable) -> float:
    low, high = box.ends(variable)
    return high - low


@dataclass(frozen=True, eq=False)
class _Split:
    """A split of one range of positions, from which the brancher has yet to learn."""

    parent: ProofNode
    variable: Variable
    spread: float
    is_trial: bool
    """Whether the variable had no reliable pseudo-cost when it was chosen."""
    shares: list[float] = field(default_factory=list)
    """The share of the parent's gap that each solved child has closed."""


class PositionBrancher:
    def __init__(self) -> None:
        self._gains: dict[Variable, list[float]] = defaultdict(list)
        self._made_by: dict[ProofNode, _Split] = {}
        """The split that made each unsolved child."""

    def learn(self, node: ProofNode, cutoff: float) -> ProofNode | None:
        """Note how much of its parent's gap a node's solve has closed, for each unit of spread.

        Returns the parent if its split was a trial and has gained so little that it should be taken back.
        """
        if (split := self._made_by.pop(node, None)) is None:
            return None
        before = split.parent.bound.value
        room = cutoff - before if np.isfinite(cutoff) else abs(before)
        if not (np.isfinite(before) and room > 0):
            return None
        gain = min(node.bound.value - before, room)
        self._gains[split.variable].append(gain / split.spread)
        split.shares.append(gain / room)
        is_judged = split.is_trial and np.isfinite(cutoff) and len(split.shares) == 2
        return split.parent if is_judged and max(split.shares) < _WORTH_KEEPING else None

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

    def _planned(self, node: ProofNode, found: NodeSolution, cutoff: float) -> tuple[ProofNode, _Split | None]:
        """A subtree for a node's box, and the split in it unless fixing has settled every mixed position."""
        mixed = {variable: prices for variable, prices in found.positions.items() if prices.is_mixed}
        subtree = node.child(node.box)
        leaf = self._fixed_by_reduced_costs(subtree, found, cutoff)
        still_open = [variable for variable in mixed if _width(leaf.box, variable)]
        if not still_open:
            return subtree, None
        variable = max(still_open, key=lambda each: self._score(each, mixed[each]))
        leaf.children = [self.part(leaf, half, found) for half in leaf.box.split(variable, mixed[variable].mean)]
        return subtree, _Split(leaf, variable, mixed[variable].spread, len(self._gains[variable]) < _RELIABLE)

    def likely_leaves(self, node: ProofNode, cutoff: float) -> list[ProofNode]:
        """The open leaves that `on_mixture` would now put under a solved node. Nothing is changed."""
        if node.found is None or not node.found.is_mixed:
            return []
        return [leaf for leaf in self._planned(node, node.found, cutoff)[0].leaves() if leaf.bound.value < cutoff]

    def on_mixture(self, node: ProofNode, found: NodeSolution, cutoff: float) -> list[ProofNode]:
        """Children of a node whose solution mixes positions; none if it stands at whole ones."""
        if not found.is_mixed:
            return []
        subtree, split = self._planned(node, found, cutoff)
        if split is not None:
            ends, mean = split.parent.box.ends(split.variable), found.positions[split.variable].mean
            logger.info("Splitting %s, %d..%d, at %.2f", split.variable, *ends, mean)
            self._made_by |= dict.fromkeys(split.parent.children, split)
        return [subtree]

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
