"""Which of OpenDSS's runs a horizon is, and which elements the engine must be asked about."""

import json
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sdpflow.io.opendss.commands import listed
from sdpflow.io.opendss.engine import Engine, elements
from sdpflow.io.opendss.generators import GENERATORS, IMPEDANCE_MODEL
from sdpflow.io.opendss.injections import CVR_MODEL, FIXED_KVAR_MODELS

Mode = Literal["daily", "yearly"]

DAY_SECONDS = 86_400
_INTERPOLATED_SECONDS = 900
"""A shape with an hour array is interpolated, so it has no interval. It is recorded at least this often."""
_TIME_CONTROLS = (
    *("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol"),
    "swtcontrol",
)


@dataclass(frozen=True)
class Timing:
    """The interval and the length of a load shape or a temperature shape, in seconds."""

    interval: float
    span: float
    actual: bool
    """Whether it holds powers rather than multipliers."""
    interpolated: bool
    """It has an hour array or `interpolation=edge`, so that its value between points is not the nearest one."""


@dataclass(frozen=True)
class Follower:
    """A source, load, generator, PV system or storage unit in service, with its properties."""

    kind: str
    name: str
    data: dict[str, Any]

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"

    @property
    def fixed(self) -> bool:
        return str(self.data.get("status")).lower() == "fixed"

    @property
    def remembers(self) -> bool:
        """Whether a step depends on earlier ones: through its charge, or through a cut-in above its cut-out."""
        return self.kind == "storage" or (self.kind == "pvsystem" and self.data["pctcutin"] != self.data["pctcutout"])

    def shape(self, mode: Mode, prefix: str = "") -> str:
        """The name of its shape in this run, or "". Only a Generator does not fall back on its daily shape."""
        name = self.data.get(prefix + mode)
        if not name and self.kind in ("pvsystem", "storage"):
            name = self.data.get(prefix + "daily")
        return "" if self.fixed else (name or "").lower()

    def shapes(self, mode: Mode) -> list[tuple[str, str]]:
        """The class and name of its load shape and its temperature shape, where it has them."""
        both = (("loadshape", self.shape(mode)), ("tshape", self.shape(mode, "t")))
        return [(kind, name) for kind, name in both if name]


def read_followers(engine: Engine) -> list[Follower]:
    return [
        Follower(element.kind, element.name, element.properties())
        for element in elements(engine, "vsource", "load", *GENERATORS)
        if element.enabled and not element.has_open_terminal()
    ]


def read_timings(engine: Engine) -> dict[tuple[str, str], Timing]:
    """Return the timing of each shape that has points, by its class and name."""
    timings = {}
    value = engine.Properties.Value
    for shape in elements(engine, "loadshape", "tshape"):
        points = int(value("npts"))
        seconds = round(3600 * float(value("interval")), 6)
        actual = shape.kind == "loadshape" and value("useactual")[:1].lower() in ("y", "t")
        if points and seconds > 0:
            holds = shape.kind == "loadshape" and value("interpolation").lower() == "edge"
            interval = math.gcd(1000 * _INTERPOLATED_SECONDS, round(1e3 * seconds)) / 1e3 if holds else seconds
            timings[shape.kind, shape.name] = Timing(interval, points * seconds, actual, interpolated=holds)
        elif points:
            hours = json.loads(engine.Element.ToJSON(1)).get("Hour") or [24]
            times = np.round(3600 * np.array(hours)).astype(int).tolist()
            interval = math.gcd(_INTERPOLATED_SECONDS, *times)
            timings[shape.kind, shape.name] = Timing(interval, max(*times, interval), actual, interpolated=True)
    return timings


def _ignored(followers: list[Follower], mode: Mode) -> list[str]:
    """List the elements that lack a shape in this run but have one in the other."""
    other: Mode = "yearly" if mode == "daily" else "daily"
    return [str(each) for each in followers if len(each.shapes(mode)) < len(each.shapes(other))]


def choose_mode(followers: list[Follower], end_s: float) -> Mode:
    """Choose the run that ignores nobody's shape. In a tie it is daily within the first day, and yearly beyond."""
    preferred: Mode = "daily" if end_s <= DAY_SECONDS else "yearly"
    other: Mode = "yearly" if preferred == "daily" else "daily"
    return other if _ignored(followers, preferred) and not _ignored(followers, other) else preferred


def needs_engine(follower: Follower, mode: Mode, timings: dict[tuple[str, str], Timing]) -> bool:
    """Say whether an element may be anything but its snapshot times the shape that the `Feeder` holds for it."""
    data = follower.data
    if follower.kind != "load":
        return follower.kind != "vsource" or bool(follower.shape(mode))
    if follower.fixed:
        return False
    if mode == "yearly" and data["status"].lower() == "exempt":  # only in this run does it follow the multiplier
        return True
    name = follower.shape(mode)
    if name != (follower.shape("daily") or follower.shape("yearly")):
        return True
    timing = timings.get(("loadshape", name))
    return timing is not None and (timing.actual or timing.interpolated or data["model"] in FIXED_KVAR_MODELS)


def with_two_shapes(followers: list[Follower]) -> list[str]:
    """List the elements whose yearly shape is another than their daily one."""
    return [
        str(each) for each in followers if each.shape("daily") and each.shape("yearly") not in ("", each.shape("daily"))
    ]


def unfollowed_notes(engine: Engine, followers: list[Follower], mode: Mode) -> list[str]:
    """Note what changes in time in the script, but not in the horizon."""
    notes = []
    if ignored := _ignored(followers, mode):
        notes.append(f"the horizon is OpenDSS's {mode} run, in which these have no shape: {listed(ignored)}")
    elif both := with_two_shapes(followers):
        notes.append(f"the horizon is OpenDSS's {mode} run, so these follow their {mode} shape: {listed(both)}")
    if duty := [str(each) for each in followers if each.data.get("duty") not in (None, "") and not each.shape(mode)]:
        notes.append(f"duty shapes are not followed: {listed(duty)}")
    curved = [str(each) for each in followers if each.data.get("cvrcurve") and each.data["model"] == CVR_MODEL]
    if curved and mode == "yearly":
        notes.append(f"a CVRcurve is not followed, so these keep their CVRwatts and CVRvars: {listed(curved)}")
    if storage := [str(each) for each in followers if each.kind == "storage" and each.data["model"] == IMPEDANCE_MODEL]:
        notes.append(
            "storage of model 2 fills and empties as it would at its rated voltage, so in OpenDSS it may stop at "
            f"another step: {listed(storage)}"
        )
    if controls := [kind for kind in _TIME_CONTROLS if any(each.enabled for each in elements(engine, kind))]:
        kinds = ", ".join(controls)
        fact = "these controls do not act during the horizon, as they would in OpenDSS"
        notes.append(f"unless the study lets them, {fact}: {kinds}")
    return notes
