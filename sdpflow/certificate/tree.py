"""The part of a certificate that bounds some steps: the search's splits, and multipliers that the checker accepts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Protocol

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.certificate.multipliers import Multipliers
from sdpflow.certificate.names import complex_pairs
from sdpflow.checker import bound as checker
from sdpflow.checker.schema import Invalid, Json

_MARGINS = (1e-11, 1e-9, 1e-7, 1e-5, 1e-3)
"""Multipliers are stiffened by the first of these that makes their form positive definite. Each costs some bound."""


class _Box(Protocol):
    @property
    def ranges(self) -> Mapping[tuple[str, int], np.ndarray]: ...


class TreeNode(Protocol):
    """What is read of a node of the branch and bound."""

    @property
    def box(self) -> _Box: ...

    @property
    def bound(self) -> Bound: ...

    @property
    def children(self) -> Sequence["TreeNode"]: ...


def _split(nodes: Sequence[TreeNode], steps: list[int]) -> tuple[Json, list[TreeNode], list[TreeNode]]:
    """A split that has some sibling nodes under it, and the others above."""
    for name, step in nodes[0].box.ranges:
        ends = np.array([node.box.ranges[name, step] for node in nodes])
        for number in np.flatnonzero((ends != ends[0]).any(axis=(0, 2))).tolist():
            low, high = ends[:, number].T
            at = high.min()
            if (low[high > at] >= at).all() and (high > at).any():
                under, above = (
                    [node for node, own in zip(nodes, side, strict=True) if own] for side in (high == at, high > at)
                )
                return ["split", name, steps[step], number, float(at)], under, above
    raise Invalid("the search's tree has a node that is not divided by a split")


def _with_gain(node: Json, head_units: Mapping[int, np.ndarray]) -> Json:
    """A node as the certificate has it. A split of a part of a head current says which part that is."""
    if node[:2] != ["split", "h"]:
        return node
    _, _, step, number, at = node
    is_imaginary, phase = divmod(number, len(head_units[step]))
    real, imaginary = complex_pairs(1 / head_units[step])[phase]
    return ["split_head", [imaginary, -real] if is_imaginary else [real, imaginary], step, phase, at]


def _flattened(root: TreeNode, steps: list[int]) -> Iterator[tuple[Json, list[Multipliers]]]:
    """The tree's nodes in the certificate's order. A leaf comes with its multipliers, and then those above it."""
    waiting: list[tuple[Sequence[TreeNode], list[Multipliers]]] = [([root], [])]
    while waiting:
        nodes, above = waiting.pop()
        if len(nodes) > 1:
            split, lower, upper = _split(nodes, steps)
            yield split, []
            waiting += [(upper, above), (lower, above)]
            continue
        own = nodes[0].bound.multipliers
        if isinstance(own, Multipliers) and own not in above:
            above = [own, *above]
        if nodes[0].children:
            waiting.append((nodes[0].children, above))
        else:
            yield ["leaf", None], above


class _Trials:
    """Holds each set of multipliers against the checker, with as little stiffening as it needs."""

    def __init__(self, domain: checker.Domain, steps: list[int]) -> None:
        self._domain = domain
        self._steps = steps
        self._passed: dict[Multipliers, tuple[Json, checker.Multipliers] | None] = {}
        self.failure = "the solver left no multipliers"

    def _stiffened(self, multipliers: Multipliers, box: checker.Box) -> tuple[Json, checker.Multipliers] | None:
        for margin in _MARGINS:
            written = multipliers.written(margin)
            checked = checker.Multipliers(self._domain, self._steps, written)
            try:
                checked.bound(box)
                return written, checked
            except Invalid as cause:
                self.failure = str(cause)
        return None

    def bound(self, multipliers: Multipliers, box: checker.Box) -> tuple[float, Json]:
        """What the multipliers prove of a box, and their entry in the certificate."""
        if self._passed.get(multipliers) is None and (multipliers not in self._passed or not multipliers.has_objective):
            self._passed[multipliers] = self._stiffened(multipliers, box)
        if (passed := self._passed[multipliers]) is not None:
            with suppress(Invalid):
                return float(passed[1].bound(box)), passed[0]
        return -math.inf, None


def part_of_tree(
    domain: checker.Domain, root: TreeNode, steps: list[int], goal: float, head_units: Mapping[int, np.ndarray]
) -> tuple[Json, float]:
    """A part of a certificate's tree, and the bound that the checker finds for it.

    Each leaf takes the nearest multipliers that reach the goal, or else the best. Raises `Invalid` if none pass.
    `head_units` holds the `Domain.head_unit` of each step.
    """
    flat = list(_flattened(root, steps))
    nodes = [_with_gain(node, head_units) for node, _ in flat]
    candidates = [above for node, above in flat if node[0] == "leaf"]
    trials = _Trials(domain, steps)
    used: dict[int, tuple[int, Json]] = {}
    least = math.inf
    for (leaf, box), own in zip(checker.leaves(nodes), candidates, strict=True):
        best, chosen = -math.inf, None
        for multipliers in own:
            value, written = trials.bound(multipliers, box)
            if value > best:
                best, chosen = value, written
            if best >= min(goal, least):
                break
        if chosen is None:
            raise Invalid(trials.failure)
        leaf[1] = used.setdefault(id(chosen), (len(used), chosen))[0]
        least = min(least, best)
    return ({"steps": steps, "nodes": nodes, "multipliers": [written for _, written in used.values()]}, least)
