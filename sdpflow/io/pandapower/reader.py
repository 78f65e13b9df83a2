"""A pandapower net as a three-phase feeder. Buses, lines and two-winding transformers are named by their indices."""

import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from sdpflow.errors import InputError
from sdpflow.io.pandapower.injections import add_injections
from sdpflow.io.pandapower.lines import add_lines
from sdpflow.io.pandapower.tables import Draft, Row
from sdpflow.io.pandapower.transformers import add_transformers
from sdpflow.network.feeder import Feeder

_READ = {
    *("bus", "line", "impedance", "switch", "trafo", "trafo3w", "ext_grid", "gen", "shunt", "ward"),
    *("load", "motor", "sgen", "storage", "asymmetric_load", "asymmetric_sgen"),
}
_BUS_COLUMNS = {"bus", "from_bus", "hv_bus", "bus_dc", "from_bus_dc"}
"""A table with one of these and `in_service` holds network elements, whichever release of pandapower added it."""
_OPF_COLUMNS = ("min_vm_pu", "max_vm_pu", "max_loading_percent", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
_OPTIONS_WITH_EFFECT = {
    "consider_line_temperature": True,
    "tdpf": True,
    "distributed_slack": True,
    "neglect_open_switch_branches": True,
    "enforce_p_lims": True,
    "enforce_q_lims": True,
    "voltage_depend_loads": False,
    "calculate_voltage_angles": False,
}
"""The values in `user_pf_options` with which `runpp` solves another network than this one."""


def _refuse_unmodelled(draft: Draft) -> None:
    for table, frame in draft.net.items():
        is_element = isinstance(frame, pd.DataFrame) and "in_service" in frame and _BUS_COLUMNS & set(frame.columns)
        if is_element and table not in _READ and not table.startswith(("_", "res_")):
            for row in draft.rows(table):
                if row.in_service:
                    row.refuse("sdpflow has no model of this kind of element; take it out of service to go without it")


def _left_out(net: Mapping[str, Any]) -> list[str]:
    notes = []
    if len(net.get("controller", ())):
        notes.append("the net's controllers are not run: taps and powers stay as its tables have them")
    frames = [net[table] for table in _READ if table in net]
    has_limits = any(frame[column].notna().any() for frame in frames for column in _OPF_COLUMNS if column in frame)
    if has_limits or len(net.get("poly_cost", ())) or len(net.get("pwl_cost", ())):
        notes.append("the net's costs and OPF limits are not read; a study states its own")
    options = net.get("user_pf_options", {})
    if ignored := [name for name, value in _OPTIONS_WITH_EFFECT.items() if options.get(name) == value]:
        notes.append(f"these user_pf_options are not followed: {', '.join(ignored)}")
    return notes


def _place(bus: Row) -> tuple[float, float] | None:
    """From a GeoJSON point. A map can do without one that is damaged."""
    try:
        geo = bus.cells["geo"]
        x, y = map(float, (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (KeyError, TypeError, ValueError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def feeder_from_net(net: Any, origin: str | None = None) -> Feeder:
    """`origin` is the file that the net came from, for messages."""
    if not isinstance(net, Mapping) or not isinstance(net.get("bus"), pd.DataFrame) or "f_hz" not in net:
        raise InputError(f"from_pandapower: takes a pandapower net or its JSON file, not {type(net).__name__}")
    name = str(net.get("name") or "pandapower net")
    draft = Draft(net, origin or name)
    _refuse_unmodelled(draft)
    for bus, row in draft.buses.items():
        draft.parts["buses"].append({"name": bus, "kv_ln": draft.kv(bus) / math.sqrt(3), "xy": _place(row)})
    add_lines(draft)
    add_transformers(draft)
    add_injections(draft)
    if not draft.parts["sources"]:
        raise InputError(f"{draft.origin}: has no ext_grid, and no slack gen, in service")
    heading = {"name": name, "frequency_hz": float(net["f_hz"]), "notes": draft.notes + _left_out(net)}
    return Feeder.parse(heading | draft.parts, draft.origin)
