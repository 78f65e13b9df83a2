"""Properties on which the engine crashes or stalls: valid ones are put another way, and slips are refused.

A crash that is not foreseen here is still caught, but it may come many lines after its cause.
"""

import re
from dataclasses import dataclass, field

from sdpflow.io.opendss.arithmetic import is_calculation, number
from sdpflow.io.opendss.syntax import Parameter, split

_RANGES = {
    **dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps"), (1, 100)),
    **dict.fromkeys(("wdg", "winding", "tapwinding", "cond", "terminal"), (1, 100)),
    **dict.fromkeys(("monitoredterm", "switchedterm"), (1, 100)),
    "seasons": (0, 100),
    "npts": (0, 10**7),
}
"""The engine does not check these counts."""
_THREE_PHASES_AT_MOST = {"load", "transformer", "xfmrcode", "generator", "pvsystem", "storage"}
_BUS_PROPERTIES = {"bus", "bus1", "bus2", "buses"}
_NEGATIVE_NODE = re.compile(r"\.\s*-")
_PER_CONDUCTOR = {"cond", "wire", "x", "h", "units", "cncable", "tscable", "wires", "cncables", "tscables"}
_FUSE_PHASES = 6
"""The most that a fuse can switch."""


def buses_in(item: Parameter) -> list[str]:
    """The buses, with their nodes, that a property connects to."""
    if item.name not in _BUS_PROPERTIES:
        return []
    return item.value.replace(",", " ").split() if item.name == "buses" else [item.value]


@dataclass
class PitfallFinder:
    _sized_geometries: set[str] = field(default_factory=set)

    def fault_in(self, kind: str, name: str, item: Parameter) -> str | None:
        """Say what is wrong with a property that the engine would not survive, if anything."""
        if item.name in _RANGES and (count := number(item.value)) is not None:
            least, most = (1, 3) if item.name == "phases" and kind in _THREE_PHASES_AT_MOST else _RANGES[item.name]
            if not least <= count <= most:
                return f"{item} should be from {least} to {most:,}"
        if item.name in _BUS_PROPERTIES and _NEGATIVE_NODE.search(item.value):
            return f"{item} has a negative node; the ground is 0 and the phases are 1, 2 and 3"
        if kind == "linegeometry":
            if item.name in ("nconds", "like"):
                self._sized_geometries.add(name)
            elif item.name in _PER_CONDUCTOR and name not in self._sized_geometries:
                return f"nconds must come before {item.name}"
        return None


def fuse_state(action: Parameter) -> Parameter:
    """A fuse's `action=open` as `state=[open open ...]`. For `action` the engine writes past the end of an array."""
    states = {"o": "open", "c": "closed"}
    state = states.get(action.value[0].lower())
    if state is None:
        raise ValueError(f"a fuse's {action} should be open or close")
    return Parameter("state", " ".join([state] * _FUSE_PHASES), quoted=True)


def curve_arrays(points: Parameter, npts: int) -> list[Parameter]:
    """An XYCurve's `points=[x1 y1 x2 y2 ...]` as `xarray` and `yarray`. The engine crashes on `points`."""
    values = []
    for entry in split(points.value):
        is_pair = entry.quoted and not is_calculation(entry.value)
        values += [str(value) for value in split(entry.value)] if is_pair else [str(entry)]
    if not values or len(values) % 2:
        raise ValueError(f"points has {len(values)} values; it needs an x and a y for each point")
    count = min(npts or len(values), len(values) // 2)
    return [
        Parameter("npts", str(count)),
        Parameter("xarray", " ".join(values[0::2][:count]), quoted=True),
        Parameter("yarray", " ".join(values[1::2][:count]), quoted=True),
    ]
