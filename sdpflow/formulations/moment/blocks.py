"""The blocks of the moment relaxation, from one pass up the join tree and one pass down.

Let ξ hold the scaled free currents of all the ports. The ports inside a part reach the rest of the network only through
a few combinations η of their currents, and the ports outside reach the part only through a few combinations ζ of
theirs. Both are taken orthonormal in ξ. Where two parts with free currents are joined there is a block, with the vector

    x = [1; ζ; η₁; η₂],

of at most ten entries on a radial three-phase feeder. Every voltage and current near that join is linear in x. A block
shares [1; ζ; η] with the next one towards the root. A part with no free current adds no block.
"""

from dataclasses import dataclass, field

import numpy as np

from sdpflow.formulations.moment.join_tree import JoinTree
from sdpflow.formulations.moment.responses import Response, joined

_ROUNDING = 1e-13
"""A direction that moves no terminal by this many per unit is rounding noise. The terms summed are at most about 1.

Keeping noise would only make a block larger than it need be. Dropping a true direction makes an error of this size.
"""


@dataclass(frozen=True, slots=True)
class Block:
    size: int
    parent: int
    """The block towards the root; −1 if there is none."""
    outer: int
    """The length of ζ, which follows the constant in x."""
    shared: np.ndarray
    """(count, the parent's size): the first `count` entries of x, in terms of the parent's vector."""


@dataclass(frozen=True, slots=True)
class Place:
    """A part's feed a and free currents η, as linear forms in the vector of one block."""

    block: int
    feed: np.ndarray
    """(terminals, size)"""
    free: np.ndarray
    """(free currents, size)"""


def _rank(singular_values: np.ndarray) -> int:
    return int(np.count_nonzero(singular_values > _ROUNDING))


@dataclass
class _Upward:
    responses: list[Response]
    """Of every part, with only the combinations of η that it passes on."""
    feeds: list[np.ndarray] = field(default_factory=list)
    """For each join, what gives its two parts' feeds."""
    turns: dict[int, np.ndarray] = field(default_factory=dict)
    """For each part that keeps some combinations to itself: the unitary that puts those it passes on first."""

    def shed(self, part: int) -> None:
        """Leave behind the combinations of a part's free currents that do not show at its terminals."""
        response = self.responses[part]
        _, strength, directions = np.linalg.svd(response.G)
        rank = _rank(strength)
        if rank < response.free:
            self.turns[part] = directions.conj().T
            self.responses[part] = Response(response.T, response.G @ self.turns[part][:, :rank])


def _up(tree: JoinTree, pieces: list[Response]) -> _Upward:
    upward = _Upward(list(pieces))
    responses = upward.responses
    for join in tree.joins:
        parts = join.first, join.second
        if all(responses[part].free for part in parts):
            for part in parts:
                if part >= tree.pieces:  # a piece has three ports at most: too few for a block of its own
                    upward.shed(part)
        inner = tree.terminals[join.first] + tree.terminals[join.second]
        response, feeds = joined(responses[join.first], responses[join.second], inner, join.terminals)
        responses.append(response)
        upward.feeds.append(feeds)
    return upward


def _own_block(place: Place, turn: np.ndarray, blocks: list[Block]) -> Place:
    """Start the block [1; ζ; η] of a part that lies at `place` in its parent, and return its place in that."""
    on_own = place.feed @ place.free.conj().T
    left, strength, directions = np.linalg.svd(place.feed - on_own @ place.free, full_matrices=False)
    outer = _rank(strength)
    size = 1 + outer + len(turn)
    constant = np.eye(1, place.feed.shape[1])
    shared = np.concatenate([constant, directions[:outer], place.free])
    blocks.append(Block(size, place.block, outer, shared))
    feed = np.zeros((len(place.feed), size), complex)
    feed[:, 1 : 1 + outer] = left[:, :outer] * strength[:outer]
    feed[:, 1 + outer : len(shared)] = on_own
    free = np.zeros((len(turn), size), complex)
    free[:, 1 + outer :] = turn
    return Place(len(blocks) - 1, feed, free)


def find_blocks(tree: JoinTree, pieces: list[Response]) -> tuple[list[Block], list[Place]]:
    """The blocks, each after its parent, and the place of every piece. The constant's column is left at zero."""
    upward = _up(tree, pieces)
    blocks: list[Block] = []
    places: dict[int, Place] = {}
    for root in tree.roots:
        size = 1 + upward.responses[root].free
        places[root] = Place(len(blocks), np.zeros((len(tree.terminals[root]), size)), np.eye(size)[1:])
        blocks.append(Block(size, -1, 0, np.ones((1, 1))))
    for number in reversed(range(len(tree.joins))):
        join = tree.joins[number]
        place = places.pop(tree.pieces + number)
        feeds = upward.feeds[number] @ np.concatenate([place.feed, place.free])
        terminals = len(tree.terminals[join.first])
        free = upward.responses[join.first].free
        places[join.first] = Place(place.block, feeds[:terminals], place.free[:free])
        places[join.second] = Place(place.block, feeds[terminals:], place.free[free:])
        for part in (join.first, join.second):
            if part in upward.turns:
                places[part] = _own_block(places[part], upward.turns[part], blocks)
    return blocks, [places[piece] for piece in range(tree.pieces)]
