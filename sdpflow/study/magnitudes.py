"""A study's numbers must lie within the range in which double precision can compute with them.

The models square their data and add large to small. So a rating of 1e300 overflows, and a store of 1e20 kWh loses every
kWh that it gives to round-off. These bounds are far outside real use, and hold for every key, whatever its table.
"""

import math
from collections.abc import Iterator
from typing import Any

from sdpflow.errors import InputError
from sdpflow.network.feeder import Feeder
from sdpflow.network.record import Record

LARGEST = 1e12
"""A kWh added to a number of this size is still right to four decimals."""
_SMALLEST = 1e-100
"""Any number but 0 is at least this in size, so that its square and the square of its reciprocal can be formed."""

_RANGES = {
    # These are never added to a figure of the feeder, so a huge value harmlessly stands for no limit.
    "i_max_a": (1e-9, math.inf),
    "line_amps": (1e-9, math.inf),
    "time_limit_s": (0.0, math.inf),
    "seed": (0.0, math.inf),
    # The solver is given the objective divided by its own size.
    "objective": (0.0, 1e100),
    # These divide other numbers.
    "vuf_max": (1e-9, LARGEST),
    "neutral_v_max": (1e-9, LARGEST),
    "charge_efficiency": (1e-3, 1.0),
    "discharge_efficiency": (1e-3, 1.0),
    "power_factor": (1e-6, LARGEST),
    "step_minutes": (1e-3, LARGEST),
    "minutes": (1e-6, LARGEST),
    "interval_minutes": (1e-3, LARGEST),
    # Tolerances are in per unit of this, and these are squared beside voltages near 1.
    "base_kva": (1e-6, 1e9),
    "v_min": (0.0, 1e6),
    "v_max": (1e-2, 1e6),
    # Solvers count in 32 bits.
    "solver_iterations": (0.0, 1e9),
    "samples_per_interval": (0.0, 1e9),
}
"""A key named here, and whatever lies within it, has this least and greatest magnitude in place of 0 and `LARGEST`."""
_SOURCE_PU = (1e-6, 1e6)
"""A source's voltage lies in this range, since the models divide by its square and raise it to the fourth power."""


def _faults(value: Any, place: str, least: float, most: float) -> Iterator[str]:
    if isinstance(value, Record):
        for key, inner in value:
            yield from _faults(inner, f"{place}: {key}" if place else key, *_RANGES.get(key, (least, most)))
    elif isinstance(value, dict):
        for name, inner in value.items():
            yield from _faults(inner, f'{place} "{name}"', least, most)
    elif isinstance(value, tuple):
        for inner in value:
            name = getattr(inner, "name", None)
            yield from _faults(inner, place if name is None else f'{place} "{name}"', least, most)
    elif isinstance(value, int | float) and abs(value) > most:
        yield f"{place}: is too large to compute with; its size should be at most {most:g}"
    elif isinstance(value, int | float) and 0 < abs(value) < max(least, _SMALLEST):
        yield f"{place}: is too small to compute with; its size should be at least {max(least, _SMALLEST):g}"


def check_magnitudes(settings: Record) -> None:
    """Raise a `ValueError` that names the first number that is out of range."""
    for fault in _faults(settings, "", 0.0, LARGEST):
        raise ValueError(fault)


def check_feeder_magnitudes(feeder: Feeder, origin: str) -> None:
    """Refuse a power or a source's voltage that would overflow."""
    for kind, elements in (("load", feeder.loads), ("generator", feeder.generators)):
        for element in elements:
            if max(abs(element.kw), abs(element.kvar)) > LARGEST:
                raise InputError(f'{origin}: {kind} "{element.name}": its power is too large to compute with')
    bases = {bus.name: bus.kv_ln for bus in feeder.buses}
    for source in feeder.sources:
        if not _SOURCE_PU[0] <= (pu := source.kv_ln / bases[source.bus]) <= _SOURCE_PU[1]:
            raise InputError(f'{origin}: source "{source.name}": {pu:g} pu is too far from 1 to compute with')
