"""A pandapower net as a three-phase feeder. Buses, lines and two-winding transformers are named by their indices."""

import json
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import pandas as pd

from sdpflow.errors import InputError
from sdpflow.io.pandapower.injections import add_injections
from sdpflow.io.pandapower.lines import add_lines
from sdpflow.io.pandapower.tables import Draft, Row
from sdpflow.io.pandapower.transformers import add_transformers
from sdpflow.network.feeder import Feeder

_READ = {
    *("bus", "line", "impedance", "switch", "trafo", "trafo3w", "ext_grid", "gen", "shunt", "ward", "xward"),
    *("load", "motor", "sgen", "storage", "asymmetric_load", "asymmetric_sgen"),
}
_BUS_COLUMNS = {"bus", "from_bus", "hv_bus", "bus_dc", "from_bus_dc"}
"""A table with one of these and `in_service` holds network elements, whichever release of pandapower added it."""
_OPF_COLUMNS = {
    "bus": ("min_vm_pu", "max_vm_pu"),
    "gen": ("min_vm_pu", "max_vm_pu"),
    "ext_grid": ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"),
    "load": ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"),
}
"""The limits of pandapower's optimal power flow that a feeder has no place for."""


def _refuse_unmodelled(draft: Draft) -> None:
    for table, frame in draft.net.items():
        is_element = isinstance(frame, pd.DataFrame) and "in_service" in frame and _BUS_COLUMNS & set(frame.columns)
        if is_element and table not in _READ and not table.startswith(("_", "res_")):
            for row in draft.rows(table):
                if row.in_service:
                    row.refuse("sdpflow has no model of this kind of element; take it out of service to go without it")


def _left_out(draft: Draft) -> list[str]:
    """Return the notes on the net as a whole."""
    net = draft.net
    notes = []
    if len(net.get("controller", ())):
        notes.append("the net's controllers are not run: taps and powers stay as its tables have them")
    limited = (row for table in _OPF_COLUMNS for row in draft.rows(table))
    has_limits = any(column in row.cells for row in limited for column in _OPF_COLUMNS[row.table])
    if has_limits or len(net.get("poly_cost", ())) or len(net.get("pwl_cost", ())):
        notes.append(
            "the net's costs and its OPF limits on voltages, grids and loads are not read; a study states its own"
        )
    if len(net.get("loadcases", ())):
        notes.append("SimBench's loadcases are not applied: powers stay as the net's tables have them")
    if followed := [f"{name} = {value}" for name, value in draft.options.changed.items()]:
        notes.append(f"these user_pf_options are followed: {', '.join(followed)}")
    if draft.options.not_followed:
        notes.append(f"these user_pf_options are not followed: {', '.join(draft.options.not_followed)}")
    return notes


def _frequency(net: Mapping[str, Any], origin: str) -> float:
    hertz = net["f_hz"]
    if not isinstance(hertz, Real) or not 0 < float(hertz) < math.inf:
        raise InputError(f"{origin}: f_hz should be a number above 0, but is {hertz!r}")
    return float(hertz)


def _place(bus: Row) -> tuple[float, float] | None:
    """Read a bus's GeoJSON point. A map can do without one that is damaged."""
    try:
        geo = bus.cells["geo"]
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (KeyError, TypeError, ValueError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def feeder_from_net(net: Any, origin: str | None = None) -> Feeder:
    """Make a feeder from a net. `origin` is the file that it came from, for messages."""
    if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame) or "f_hz" not in net:
        raise InputError(f"from_pandapower: takes a pandapower net or its JSON file, not {type(net).__name__}")
    name = str(net.get("name") or "pandapower net")
    heading = {"name": name, "frequency_hz": _frequency(net, origin or name)}
    draft = Draft(net, origin or name)
    _refuse_unmodelled(draft)
    for bus, row in draft.buses.items():
        draft.parts["buses"].append({"name": bus, "kv_ln": draft.kv(bus) / math.sqrt(3), "xy": _place(row)})
        if bus in draft.cut_off:
            draft.remark(row, "out of service, or fed only through such a bus, so its elements are left out")
    add_lines(draft)
    add_transformers(draft)
    add_injections(draft)
    return Feeder.parse(heading | draft.parts | {"notes": draft.notes + _left_out(draft)}, draft.origin)
