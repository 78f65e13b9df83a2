"""The radial topologies that a problem's switches allow, and the problem in one of them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

from .circuit import GROUND
from .schema import Json, require

MOST_WORK = 10**7
"""The sets of open switches that are tried, times the nodes, may be so many."""

_Edge = tuple[str, str]


def _pieces(edges: Iterable[_Edge]) -> dict[str, set[str]]:
    """The connected piece of each vertex."""
    pieces: dict[str, set[str]] = {}
    for ends in edges:
        small, large = sorted((pieces.setdefault(end, {end}) for end in ends), key=len)
        if small is not large:
            large |= small
            pieces |= dict.fromkeys(small, large)
    return pieces


def _supply(problem: Json, opened: Sequence[int]) -> Iterator[_Edge]:
    """The pairs of nodes between which supply passes: from "" to the sources, along conductors, and between coils."""
    open_lines = {problem["switches"][number]["line"] for number in opened}
    yield from (("", node) for source in problem["sources"] for node in source["nodes"])
    for number, line in enumerate(problem["lines"]):
        if number not in open_lines:
            yield from ((first, second) for first, second in line["conductors"] if GROUND not in (first, second))
    for transformer in problem["transformers"]:
        for coils in zip(*(winding["coils"] for winding in transformer["windings"]), strict=True):
            starts = [end if start == GROUND else start for start, end in coils]
            yield from ((starts[0], start) for start in starts[1:] if GROUND not in (starts[0], start))


def _bus(node: str) -> str:
    return node.rpartition(".")[0]


def radial_topologies(problem: Json) -> list[tuple[int, ...]]:
    """The open switches of each topology in which the closed ones make no loop, and every phase is supplied.

    The other branches join the buses into zones. A tree over the zones has one switch fewer than there are zones.
    """
    switches = range(len(problem["switches"]))
    if not switches:
        return [()]
    buses = [(_bus(node), _bus(node)) for node in problem["nodes"]]
    zones = _pieces([*buses, *((_bus(first), _bus(second)) for first, second in _supply(problem, switches))])
    loops = len(switches) + 1 - len(set(map(id, zones.values())))
    require(math.comb(len(switches), loops) * len(buses) <= MOST_WORK, "the switches have too many states to try")
    phases = {node for bus in problem["buses"] for pair in bus["phases"] for node in pair} - {GROUND}
    return [opened for opened in combinations(switches, loops) if phases <= _pieces(_supply(problem, opened))[""]]


def in_topology(problem: Json, opened: Sequence[int]) -> Json:
    """An open line is gone, unless it stays charged. Then each of its `loose` ends gets a new node, after the
    others."""
    nodes, lines = dict(problem["nodes"]), list(problem["lines"])
    for number in opened:
        switch = problem["switches"][number]
        line = lines[switch["line"]]
        conductors = [list(pair) for pair in line["conductors"]]
        for conductor, end in switch["loose"]:
            loose_end = f"\n{number} {conductor} {end}"  # no node of a file has such a name
            nodes[loose_end] = nodes[conductors[conductor][end]]
            conductors[conductor][end] = loose_end
        is_cut = {conductor for conductor, _ in switch["loose"]} in (set(), set(range(len(conductors))))
        require(is_cut, "an open switch has a conductor that goes through")
        gone: dict[str, object] = {"conductors": [], **dict.fromkeys(("r_ohm", "x_ohm", "g_us", "b_us"))}
        lines[switch["line"]] = line | ({"conductors": conductors} if switch["loose"] else gone)
    return problem | {"nodes": nodes, "lines": lines}
