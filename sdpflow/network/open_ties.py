"""A feeder's open ties, however its file writes them."""

import re
from collections import Counter
from dataclasses import dataclass

from sdpflow.network.feeder import PHASE_NAMES, Feeder, Line

_DUMMY_NAME = re.compile(r"(.+?)[_-]?open|open[_-]?(.+)")
"""This matches a dummy bus's name, such as "300_open", which stands for bus 300."""


@dataclass(frozen=True)
class Tie:
    name: str
    buses: tuple[str, str]
    phases: frozenset[str]
    dummy: str | None = None
    """The bus at which the line really ends, if that only stands for the second of `buses`."""


def _phases(line: Line) -> frozenset[str]:
    return frozenset(PHASE_NAMES[node] for node in line.nodes[0] if node in PHASE_NAMES)


def _dummy_buses(feeder: Feeder) -> dict[str, str]:
    """The bus that each dummy stands for. A dummy is named after another bus, and has one line and nothing else."""
    names = {bus.name for bus in feeder.buses}
    if not any("open" in name for name in names):
        return {}
    line_ends = Counter(bus for line in feeder.lines for bus in line.buses)
    kinds = (feeder.sources, feeder.loads, feeder.generators, feeder.shunts)
    equipped = {element.bus for elements in kinds for element in elements}
    equipped |= {winding.bus for transformer in feeder.transformers for winding in transformer.windings}
    dummies = {}
    for bus, count in line_ends.items():
        match = _DUMMY_NAME.fullmatch(bus)
        if match and count == 1 and bus not in equipped and (real := match[1] or match[2]) in names:
            dummies[bus] = real
    return dummies


def dummy_ties(feeder: Feeder) -> list[Tie]:
    """The lines that end at a dummy bus, as in OpenDSS's script of IEEE 123."""
    dummies = _dummy_buses(feeder)
    if not dummies:
        return []
    ties = []
    for line in feeder.lines:
        near, far = sorted(line.buses, key=lambda bus: bus in dummies)
        if far in dummies and dummies[far] != near:
            ties.append(Tie(line.name, (near, dummies[far]), _phases(line), far))
    return ties


def open_ties(feeder: Feeder) -> list[Tie]:
    """The lines that are open, and those that end at a dummy bus, in the feeder's order."""
    ties = {line.name: Tie(line.name, line.buses, _phases(line)) for line in feeder.lines if line.is_open}
    ties |= {tie.name: tie for tie in dummy_ties(feeder)}
    return [ties[line.name] for line in feeder.lines if line.name in ties]


def unreached_note(tie: Tie, user: str) -> str:
    """Say that `user` takes a dummy tie as the feeder has it. A bus's name is too little to rewire a network on."""
    real = tie.buses[1]
    return (
        f'For {user}, line "{tie.name}" is no tie to bus "{real}": it ends at the empty bus "{tie.dummy}". '
        f'To make it one, end it at bus "{real}" in the feeder, and open it.'
    )


def dummy_notes(ties: list[Tie]) -> list[str]:
    return [
        f'Line "{tie.name}" ends at the empty bus "{tie.dummy}", so it is an open tie to bus "{tie.buses[1]}".'
        for tie in ties
        if tie.dummy
    ]
