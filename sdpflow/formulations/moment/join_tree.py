"""The order in which the pieces of a network are joined, two at a time, until it is whole.

A *part* is a piece, or the join of two parts. Its *terminals* are the nodes where it meets the rest. Buses are taken in
turn, always one with the fewest neighbours left, and all the parts at that bus are joined. A radial feeder is so
rolled up from its ends, and every part has its terminals at one bus. On a loop a part has them at two.
"""

import heapq
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

_KEPT_TREES = 4
"""A tree depends on no number, so the steps of a day and the nodes of a search share a few. None may change it."""


@dataclass(frozen=True, slots=True)
class Join:
    """Parts are numbered as they arise: first the pieces, then one for each join."""

    first: int
    second: int
    terminals: tuple[int, ...]


@dataclass(frozen=True)
class JoinTree:
    terminals: list[tuple[int, ...]]
    """Of every part."""
    joins: list[Join]
    """Each after the joins that made its two parts."""
    roots: list[int]
    """The parts that are in no join: one, unless only the ground or the sources connect the network."""

    @property
    def pieces(self) -> int:
        return len(self.terminals) - len(self.joins)


class _Joiner:
    def __init__(
        self, pieces: Sequence[tuple[int, ...]], bus_of: Sequence[int], with_ports: int, tapped: Collection[int]
    ) -> None:
        self.tapped = tapped
        self.bus_of = bus_of
        self.has_ports: list[bool] = []
        self.terminals: list[tuple[int, ...]] = []
        self.buses: list[set[int]] = []
        self.joins: list[Join] = []
        self.users = [0] * len(bus_of)
        """For each node, the number of parts that have it as a terminal."""
        self.parts_at: dict[int, set[int]] = defaultdict(set)
        for piece, nodes in enumerate(pieces):
            self._enter(nodes, has_ports=piece < with_ports)

    def _enter(self, terminals: tuple[int, ...], *, has_ports: bool) -> int:
        """Make a new part, and return its number."""
        part = len(self.terminals)
        self.terminals.append(terminals)
        self.has_ports.append(has_ports)
        self.buses.append({self.bus_of[node] for node in terminals})
        for bus in self.buses[part]:
            self.parts_at[bus].add(part)
        for node in terminals:
            self.users[node] += 1
        return part

    def _leave(self, part: int) -> None:
        for bus in self.buses[part]:
            self.parts_at[bus].discard(part)
        for node in self.terminals[part]:
            self.users[node] -= 1

    def neighbours(self, bus: int) -> set[int]:
        return {other for part in self.parts_at[bus] for other in self.buses[part]} - {bus}

    def _join(self, first: int, second: int) -> int:
        self._leave(first)
        self._leave(second)
        touched = dict.fromkeys(self.terminals[first] + self.terminals[second])
        terminals = tuple(node for node in touched if self.users[node])
        self.joins.append(Join(first, second, terminals))
        return self._enter(
            terminals, has_ports=any(self.has_ports[part] or part in self.tapped for part in (first, second))
        )

    def _turn(self, part: int) -> tuple[bool, int, bool, int, int]:
        """Parts with ports go first, and of those the narrow ones, which keeps the blocks small.

        A branch with a free tap goes last, when the rest of its bus has the fewest terminals.
        """
        return not self.has_ports[part], len(self.buses[part]), part in self.tapped, len(self.terminals[part]), part

    def join_at(self, bus: int) -> None:
        parts = sorted(self.parts_at[bus], key=self._turn)
        whole = parts[0] if parts else -1
        for part in parts[1:]:
            whole = self._join(whole, part)


@lru_cache(_KEPT_TREES)
def join_tree(
    pieces: tuple[tuple[int, ...], ...], bus_of: tuple[int, ...], with_ports: int, tapped: frozenset[int] = frozenset()
) -> JoinTree:
    """`pieces` holds the nodes of each piece, and `bus_of` the bus of each node.

    The first pieces are `with_ports`, and the `tapped` ones are branches with sources of their own.
    """
    joiner = _Joiner(pieces, bus_of, with_ports, tapped)
    # Among equals the bus that was touched last goes first, so that a loop is walked round and not cut into arcs.
    clock = count(0, -1)
    queue = [(len(joiner.neighbours(bus)), next(clock), bus) for bus in joiner.parts_at]
    latest = {bus: stamp for _, stamp, bus in queue}
    heapq.heapify(queue)
    while queue:
        _, stamp, bus = heapq.heappop(queue)
        if latest.get(bus) != stamp:
            continue
        del latest[bus]
        neighbours = joiner.neighbours(bus)
        joiner.join_at(bus)
        for other in sorted(neighbours & latest.keys()):
            latest[other] = next(clock)
            heapq.heappush(queue, (len(joiner.neighbours(other)), latest[other], other))
    joined = {part for join in joiner.joins for part in (join.first, join.second)}
    roots = [part for part in range(len(joiner.terminals)) if part not in joined]
    return JoinTree(joiner.terminals, joiner.joins, roots)
