"""Which points a sweep visits."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.arguments import conformed
from sdpflow.io.typed_values import parse_value, split_values
from sdpflow.network.caps import MAX_SWEEP_POINTS

Values = str | Sequence[Any]
Bounds = str | tuple[float, float]

_RANGE = re.compile(r"\s*(log|[-+.\de]*)\s*:(?![\\/])", re.IGNORECASE)
"""A colon after a number or "log". One in a path or a name makes no range."""


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    log: bool

    def at(self, share: float) -> float:
        """The value this far from `low` to `high`, to 12 digits so that 0.3 is not 0.30000000000000004."""
        if self.log:
            return float(f"{self.low * (self.high / self.low) ** share:.12g}")
        return float(f"{self.low + (self.high - self.low) * share:.12g}")


def _interval(key: str, spec: Bounds, count: int) -> tuple[Interval, list[float]]:
    """Read `[log:]LOW:HIGH`, and the `count` numbers that follow it."""
    parts: list[Any] = spec.split(":") if isinstance(spec, str) else list(spec)
    log = bool(parts) and str(parts[0]).strip().lower() == "log"
    try:
        numbers = [float(part) for part in parts[log:]]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != 2 + count or not all(map(math.isfinite, numbers)):
        forms = "1,2,5 or FROM:TO:COUNT or log:FROM:TO:COUNT" if count else "LOW:HIGH or log:LOW:HIGH"
        raise InputError(f'{key}: "{spec}" should look like {forms}')
    if log and min(numbers[:2]) <= 0:
        raise InputError(f'{key}: "{spec}" is logarithmic, so both ends must be above 0')
    return Interval(numbers[0], numbers[1], log), numbers[2:]


def _refuse_if_huge(points: float) -> None:
    if points > MAX_SWEEP_POINTS:
        raise InputError(f"sweep: {points:,.0f} points are asked for; the limit is {MAX_SWEEP_POINTS:,}")


def _spaced(key: str, spec: str) -> list[float]:
    interval, (count,) = _interval(key, spec, 1)
    if count < 1 or count != int(count):
        raise InputError(f'{key}: the count in "{spec}" should be a whole number above 0')
    _refuse_if_huge(count)
    return [interval.at(share) for share in np.linspace(0, 1, int(count))]


def _listed(key: str, spec: str) -> list[Any]:
    """Read a key's list of values. `[1,2],[3,4]` is two values. So is `[[1,2],[3,4]]`, but for the one key that takes a
    list of lists."""
    values = [parse_value(part) for part in split_values(spec)]
    only = values[0] if len(values) == 1 else None
    is_nested = isinstance(only, list) and only and all(isinstance(item, list) for item in only)
    return values[0] if is_nested and not key.endswith(".matrix") else values


def _plain(key: str, value: Any) -> Any:
    """Return a value as the journal and the result will hold it."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(key, item) for item in value]
    if isinstance(value, Mapping):
        return {name: _plain(key, item) for name, item in value.items()}
    if isinstance(value, Path):
        return str(value)
    if not isinstance(value, str | int | float | None):
        raise InputError(f"{key}: a sweep takes numbers, text, lists and tables, not {type(value).__name__}")
    return value


def _values(key: str, spec: Values) -> list[Any]:
    """Return the values of one axis, from a range, a list or text."""
    if isinstance(spec, str) and _RANGE.match(spec):
        return _spaced(key, spec)
    values = _plain(key, _listed(key, spec) if isinstance(spec, str) else list(spec))
    if not values or any(isinstance(value, float) and not math.isfinite(value) for value in values):
        raise InputError(f'{key}: "{spec}" should list at least one value, and no NaN or infinity')
    return values


@dataclass(frozen=True)
class SweepPlan:
    """Every combination of the grid, times every random scenario; at each, one solve or one bisection."""

    grid: dict[str, list[Any]]
    random: dict[str, Interval]
    samples: int
    seed: int
    bisect: tuple[str, Interval] | None

    def __len__(self) -> int:
        return math.prod(map(len, self.grid.values())) * max(self.samples, 1)

    @property
    def keys(self) -> list[str]:
        seeds = ["scale.seed"] if self.samples and "scale.seed" not in self.grid else []
        return [*self.grid, *self.random, *seeds, *([self.bisect[0]] if self.bisect else [])]

    def _scenario(self, sample: int) -> dict[str, Any]:
        random = np.random.default_rng([self.seed, sample])
        drawn: dict[str, Any] = {key: interval.at(random.random()) for key, interval in self.random.items()}
        return drawn | ({} if "scale.seed" in self.grid else {"scale.seed": int(random.integers(2**31))})

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for combination in product(*self.grid.values()):
            for sample in range(max(self.samples, 1)):
                yield dict(zip(self.grid, combination, strict=True)) | (self._scenario(sample) if self.samples else {})


def make_plan(
    vary: Mapping[str, Values], random: Mapping[str, Bounds], samples: int, seed: int, bisect: Mapping[str, Bounds]
) -> SweepPlan:
    """Check a sweep's arguments, and make the plan of its points."""
    keys = [*vary, *random, *bisect]
    if not keys and not samples:
        raise InputError("sweep: nothing to sweep; give --vary, --random with --samples, or --bisect")
    if len(set(keys)) < len(keys):
        raise InputError(f"sweep: {next(key for key in keys if keys.count(key) > 1)} is swept twice")
    if len(bisect) > 1:
        raise InputError("sweep: only one key can be bisected")
    if samples < 0 or seed < 0 or (random and not samples):
        raise InputError("sweep: --random needs --samples above 0, and --seed cannot be negative")
    grid = {key: _values(key, conformed(key, spec, Values)) for key, spec in vary.items()}
    _refuse_if_huge(math.prod(float(len(values)) for values in grid.values()) * max(samples, 1))
    intervals = {key: _interval(key, conformed(key, spec, Bounds), 0)[0] for key, spec in {**random, **bisect}.items()}
    searched = next(((key, intervals.pop(key)) for key in bisect), None)
    return SweepPlan(grid, intervals, samples, seed, searched)
