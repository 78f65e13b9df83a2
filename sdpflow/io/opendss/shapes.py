"""Load shapes, as multipliers of each element's own power at equal intervals."""

from typing import Any

import numpy as np

from sdpflow.io.opendss.branches import Fields, tidy
from sdpflow.io.opendss.engine import Engine

_MAX_RESAMPLED = 600_000


class ShapeLibrary:
    """Hands out shape names, and keeps the shapes that were asked for."""

    def __init__(self, engine: Engine) -> None:
        self.used: dict[str, Fields] = {}
        self._shapes = {}
        # Read at once: selecting a shape later would move the engine off the element being read.
        source = engine.LoadShape
        more = source.First()
        while more:
            if source.Npts() > 0:
                self._shapes[source.Name().lower()] = _read(source)
            more = source.Next()

    def name_for(self, data: dict[str, Any], kw: float, kvar: float) -> str | None:
        """The shape of an element with these properties and this power: its daily one, or else its yearly one."""
        name = (data["daily"] or data["yearly"] or "").lower()
        if name not in self._shapes:
            return None
        minutes, p, q, actual = self._shapes[name]
        if actual:
            if not kw:
                return None
            name, p, q = f"{name}/{kw:.10g}", p / kw, q / kvar if q is not None and kvar else None
            name += "" if q is None else f"/{kvar:.10g}"
        if name not in self.used:
            self.used[name] = {
                "name": name,
                "minutes": minutes,
                "p": p.tolist(),
                "q": None if q is None else q.tolist(),
            }
        return name


def _read(source: Any) -> tuple[float, np.ndarray, np.ndarray | None, bool]:
    p, q = np.array(source.PMult()), np.array(source.QMult())
    has_q = len(q) == len(p) and (len(q) > 1 or q.any())
    hours = source.HrInterval()
    if hours <= 0:
        times = np.array(source.TimeArray())
        gaps = np.diff(times, prepend=0.0)
        hours = 1.0
        if len(times) == len(p) and (gaps > 0).any():
            # The longest step, in whole seconds, on which every given time falls.
            seconds = np.gcd.reduce(np.round(3600 * gaps[gaps > 0]).astype(np.int64))
            hours = max(seconds / 3600, times.max() / _MAX_RESAMPLED)
            grid = hours * np.arange(1, round(times.max() / hours) + 1)
            p, q = np.interp(grid, times, p), np.interp(grid, times, q) if has_q else q
    return tidy(60 * hours), p, q if has_q else None, bool(source.UseActual())
