"""The voltage limits of each bus, from a study's `v_min` and `v_max` and its `[[limits.voltage]]` tables.

Each side is settled on its own. A table that names the bus overrides one for its voltage level, and that overrides the
study's own limit. Where two tables of one kind set the same side, the tighter holds.
"""

import math

from sdpflow.errors import InputError, listing, suggestion
from sdpflow.study.study import Limits, Study, VoltageLimit

_SAME_LEVEL = 0.02
"""`kv_ln` selects the buses whose base is within this share of it, so that 0.23 finds 0.2309 but 0.24 does not."""


def _is_at_level(kv_ln: float, level: float | None) -> bool:
    return level is not None and abs(kv_ln - level) <= _SAME_LEVEL * kv_ln


def limits_at(limits: Limits, kv_ln: float, bus: str | None = None) -> tuple[float, float]:
    """Return v_min and v_max at a bus, or else at a voltage level. They are 0 and infinity where there is no limit."""
    v_min = limits.v_min or 0.0
    v_max = limits.v_max or math.inf
    if not limits.voltage:
        return v_min, v_max
    for_level = [table for table in limits.voltage if _is_at_level(kv_ln, table.kv_ln)]
    for_bus = [table for table in limits.voltage if bus in table.named_buses]
    for tables in (for_level, for_bus):
        v_min = max((table.v_min for table in tables if table.v_min is not None), default=v_min)
        v_max = min((table.v_max for table in tables if table.v_max is not None), default=v_max)
    return v_min, v_max


def _check_table(table: VoltageLimit, bases: dict[str, float], where: str) -> None:
    for bus in table.buses or ():
        if bus not in bases:
            raise InputError(f'{where}: bus "{bus}" is unknown{suggestion(bus, bases)}')
    if table.kv_ln is not None and not any(_is_at_level(base, table.kv_ln) for base in bases.values()):
        levels = listing(list(dict.fromkeys(f"{base:.4g}" for base in sorted(bases.values()))))
        raise InputError(f"{where}: no bus has kv_ln = {table.kv_ln:g}; phase to ground, the bases are {levels} kV")


def check_voltage_limits(study: Study) -> list[str]:
    """Refuse a table that names nothing in the feeder, and limits that cross. Returns a note on idle limits."""
    limits = study.settings.limits
    if not limits.voltage:
        return []
    bases = {bus.name: bus.kv_ln for bus in study.feeder.buses}
    for number, table in enumerate(limits.voltage, start=1):
        _check_table(table, bases, f"{study.name}: limits: voltage number {number}")
    for bus, kv_ln in bases.items():
        v_min, v_max = limits_at(limits, kv_ln, bus)
        if v_min >= v_max:
            cause = f'at bus "{bus}", v_min ({v_min:g}) must be below v_max ({v_max:g})'
            raise InputError(f"{study.name}: limits: voltage: {cause}")

    sources = {source.bus for source in study.feeder.sources}
    idle = {bus for table in limits.voltage for bus in table.named_buses & sources}
    for table in limits.voltage:
        at_level = {bus for bus, base in bases.items() if _is_at_level(base, table.kv_ln)}
        if at_level <= sources:
            idle |= at_level
    if not idle:
        return []
    return [f"limits.voltage has no effect at bus {listing(sorted(idle))}: a source's bus has no limits."]
