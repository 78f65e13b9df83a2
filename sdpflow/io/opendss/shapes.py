"""Load shapes, as multipliers of each element's snapshot power at equal intervals.

That is exact for a plain load. For any other element the engine's own run, in `day.py`, overrules it.
"""

from typing import Any, NamedTuple

import numpy as np

from sdpflow.io.opendss.branches import Fields, tidy
from sdpflow.io.opendss.engine import Engine

_MAX_RESAMPLED = 600_000
"""A resampled shape has at most so many points. A year of minutes fits."""


class _Curve(NamedTuple):
    minutes: float
    p: np.ndarray
    q: np.ndarray | None
    actual: bool
    """Whether the values are kW and kvar."""


class ShapeLibrary:
    """Hands out shape names, and keeps the shapes that were asked for."""

    def __init__(self, engine: Engine) -> None:
        self.used: dict[str, Fields] = {}
        self._curves: dict[str, _Curve] = {}
        # Read at once: selecting a shape later would move the engine off the element being read.
        shapes = engine.LoadShape
        more = shapes.First()
        while more:
            if shapes.Npts() > 0:
                self._curves[shapes.Name().lower()] = _read_active(engine)
            more = shapes.Next()

    def name_for(self, data: dict[str, Any], kw: float, kvar: float) -> str | None:
        """The shape of an element with these properties and this power: its daily one, or else its yearly one."""
        name = (data["daily"] or data["yearly"] or "").lower()
        if name not in self._curves:
            return None
        minutes, p, q, actual = self._curves[name]
        if actual:  # each rating makes other multipliers of it, and so another shape
            if not kw:
                return None
            name += f"/{kw:.10g}"
            p = p / kw
            q = q / kvar if q is not None and kvar else None
            if q is not None:
                name += f"/{kvar:.10g}"
        if name not in self.used:
            self.used[name] = {"name": name, "minutes": minutes, "p": p.tolist(), "q": q if q is None else q.tolist()}
        return name


def _read_active(engine: Engine) -> _Curve:
    shapes = engine.LoadShape
    p = np.array(shapes.PMult())
    given = np.array(shapes.QMult())
    # A missing curve comes as a single zero, so for a shape of one point the property's own text must tell.
    has_q = len(given) == len(p) and (len(given) > 1 or bool(engine.Properties.Value("qmult")))
    q = given if has_q else None
    hours = shapes.HrInterval()
    if hours <= 0:
        hours, p, q = _at_equal_intervals(np.array(shapes.TimeArray()), p, q)
    return _Curve(tidy(60 * hours), p, q, bool(shapes.UseActual()))


def _at_equal_intervals(
    times: np.ndarray, p: np.ndarray, q: np.ndarray | None
) -> tuple[float, np.ndarray, np.ndarray | None]:
    """The longest step, in hours, on which every given time falls to the second, and the curves at that step."""
    gaps = np.diff(times, prepend=0.0)
    if len(times) != len(p) or not (gaps > 0).any():
        return 1.0, p, q
    seconds = np.gcd.reduce(np.round(3600 * gaps[gaps > 0]).astype(np.int64))
    hours = max(seconds / 3600, times.max() / _MAX_RESAMPLED)
    grid = hours * np.arange(1, round(times.max() / hours) + 1)
    return hours, np.interp(grid, times, p), None if q is None else np.interp(grid, times, q)
