"""What stands at one bus: external grids, loads, generators and shunts."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.pandapower.profiles import shape_of
from sdpflow.io.pandapower.tables import DELTA, WYE, Draft, Row, phase_matrix
from sdpflow.network.elements import LEAST_EFFICIENCY
from sdpflow.network.feeder import CONSTANT_POWER, Law

_VOLTAGE_FACTOR = 1.1
"""IEC 60909's c, with which `runpp_3ph` turns a short-circuit power into an impedance."""
_ROUNDING_MVAR = 1e-6
_MOST_STEPS = 1000
"""A shunt with more steps than this is no bank whose steps a study could choose."""


def _grid_impedance(draft: Draft, row: Row, kv: float) -> dict[str, Any]:
    """Return a grid's impedance. As in `runpp_3ph`, it has none in the positive sequence."""
    if not row.optional("s_sc_max_mva"):
        if draft.is_unbalanced:
            draft.remark(row, "with no s_sc_max_mva, the source holds its three voltages under any unbalance")
        return {}
    if not {"rx_max", "x0x_max", "r0x0_max"} <= row.cells.keys():
        draft.remark(row, "where they are missing, rx_max is taken as 0, x0x_max as 1 and r0x0_max as rx_max")
    r_over_x = row.number("rx_max", 0.0)
    x2 = _VOLTAGE_FACTOR * kv**2 / row.number("s_sc_max_mva") / math.hypot(r_over_x, 1)
    x0 = x2 * row.number("x0x_max", 1.0)
    ohms = phase_matrix(x0 * complex(row.number("r0x0_max", r_over_x), 1), 0j, x2 * complex(r_over_x, 1))
    return {"r_ohm": ohms.real.tolist(), "x_ohm": ohms.imag.tolist()}


def _source_angle(draft: Draft, row: Row) -> float:
    if draft.options.distributed_slack:
        draft.remark(row, "takes up every change from the shares that distributed_slack gives in runpp")
        return draft.settled(draft.buses[draft.bus(row)], "va_degree")
    return row.number("va_degree", 0.0) if draft.has_angles else 0.0


def _add_sources(draft: Draft) -> None:
    holders: dict[str, dict[str, Any]] = {}
    for row in (*draft.live("ext_grid"), *(row for row in draft.live("gen") if row.flag("slack"))):
        bus = draft.bus(row)
        kv = draft.kv(bus)
        voltage = {
            "kv_ln": row.positive("vm_pu") * kv / math.sqrt(3),
            "angles_deg": [_source_angle(draft, row) + shift for shift in (0, -120, 120)],
        }
        if row.table == "gen" and {"min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "sn_mva"} & row.cells.keys():
            draft.remark(row, "a slack gen is a source, with no limit on its power")
        twin = holders.get(draft.fused[bus])
        if twin is None:
            holders[draft.fused[bus]] = {"name": row.name, "bus": bus} | voltage | _grid_impedance(draft, row, kv)
        elif all(twin[key] == value for key, value in voltage.items()):
            draft.remark(row, "left out, since another source holds the same bus")
        else:
            row.refuse(f"holds bus {bus} at another voltage than {twin['name']} does")
    draft.parts["sources"] += holders.values()


def _element(draft: Draft, row: Row, kva: complex, phase: int | None = None) -> dict[str, Any]:
    """Return a load or generator on all phases, or on one counted from 0. A delta's "a" lies between a and b."""
    bus = draft.bus(row)
    is_delta = row.text("type") == "delta"
    is_skipped = row.table in ("motor", "storage", "ward", "xward") or row.text("type") not in ("wye", "delta")
    if draft.is_unbalanced and is_skipped and row.table != "gen":
        draft.remark(row, "included, though runpp_3ph leaves out all but the loads and sgens of type wye or delta")
    ports = DELTA if is_delta else WYE
    return {
        "name": row.name if phase is None else f"{row.name}.{'abc'[phase]}",
        "bus": bus,
        "ports": ports if phase is None else [ports[phase]],
        "kv": draft.kv(bus) if is_delta else draft.kv(bus) / math.sqrt(3),
        "kw": kva.real,
        "kvar": kva.imag,
        "shape": shape_of(draft, row),
    }


def _scaled_kva(row: Row, mva: complex) -> complex:
    return 1e3 * mva * row.number("scaling", 1.0)


def _power(row: Row, p: str = "p_mw", q: str = "q_mvar") -> complex:
    """Return the power in two columns, in kVA and with the row's scaling."""
    return _scaled_kva(row, complex(row.number(p), row.number(q, 0.0)))


def _settled_power(draft: Draft, row: Row) -> complex:
    """Return an element's power in `runpp`, in kVA."""
    return 1e3 * complex(draft.settled(row, "p_mw"), draft.settled(row, "q_mvar"))


def _rating(row: Row, column: str) -> float | None:
    """Return a rating in kVA or kWh."""
    value = row.optional(column)
    return value and 1e3 * value


def _law(draft: Draft, row: Row, power: str) -> Law:
    """Return a load's ZIP shares. Before pandapower 3.1 the active and the reactive power had the same ones."""
    if not draft.options.voltage_depend_loads:
        return CONSTANT_POWER
    impedance = row.number(f"const_z_{power}_percent", row.number("const_z_percent", 0.0)) / 100
    current = row.number(f"const_i_{power}_percent", row.number("const_i_percent", 0.0)) / 100
    terms = ((1 - impedance - current, 0.0), (current, 1.0), (impedance, 2.0))
    return tuple(term for term in terms if term[0])


def _motor_power(row: Row) -> complex:
    mw = row.number("pn_mech_mw") * row.number("loading_percent", 100.0) / row.positive("efficiency_percent", 100.0)
    if row.positive("cos_phi") > 1:
        row.refuse("cos_phi is above 1")
    return _scaled_kva(row, mw * complex(1, math.tan(math.acos(row.number("cos_phi")))))


def _add_loads(draft: Draft) -> None:
    loads = draft.parts["loads"]
    for row in draft.live("load"):
        laws = {"p_law": _law(draft, row, "p"), "q_law": _law(draft, row, "q")}
        loads.append(_element(draft, row, _power(row)) | laws)
    loads += [_element(draft, row, _motor_power(row)) for row in draft.live("motor")]
    for row in (*draft.live("ward"), *draft.live("xward")):
        loads.append(_element(draft, row, _power(row, "ps_mw", "qs_mvar")))


def _range(row: Row, quantity: str) -> tuple[float, float]:
    """Return the least and the most of "p_mw" or "q_mvar", each infinite if the row has none."""
    least = row.limit(f"min_{quantity}", -math.inf)
    most = row.limit(f"max_{quantity}", math.inf)
    if least > most:
        row.refuse(f"min_{quantity} is above max_{quantity}")
    return least, most


def _dispatch_limits(draft: Draft, row: Row, sign: int = 1) -> dict[str, Any]:
    """Return what binds a device that takes the element over. `sign` is −1 if the table counts consumption."""
    kw_min, kw_max = sorted(sign * 1e3 * mw for mw in _range(row, "p_mw"))
    kvar_min, kvar_max = sorted(sign * 1e3 * mvar for mvar in _range(row, "q_mvar"))
    if kw_min > 0 or kw_max < 0:
        draft.remark(row, "a device that takes it over may go down to no active power, despite min_p_mw or max_p_mw")
    if row.flag("reactive_capability_curve"):
        draft.remark(row, "the reactive capability curve does not bind a device that takes it over")
    limits = {"kw_min": min(kw_min, 0.0), "kw_max": max(kw_max, 0.0), "kvar_min": kvar_min, "kvar_max": kvar_max}
    kva = _rating(row, "sn_mva")
    if kw_min == -math.inf and kw_max < math.inf:  # kw_max alone would bound both directions
        if kva:
            limits["kw_min"] = -kva
        elif row.table == "storage":
            draft.remark(
                row, "with no max_p_mw or sn_mva, a device that takes it over charges only as fast as it discharges"
            )
    if sign * _power(row).real > kw_max:
        draft.remark(row, "its active power is beyond its own limit, and a dg that takes it over keeps that power")
    return {key: value for key, value in limits.items() if math.isfinite(value)} | {"kva": kva}


def _sgen_power(draft: Draft, row: Row) -> complex:
    """Return an sgen's injection, within the limits that `user_pf_options` enforces."""
    p = row.number("p_mw")
    q = row.number("q_mvar", 0.0)
    if draft.options.enforce_p_lims:
        p = np.clip(p, *_range(row, "p_mw"))
    if draft.options.enforce_q_lims and row.flag("reactive_capability_curve"):
        return _settled_power(draft, row)
    if draft.options.enforce_q_lims:
        q = np.clip(q, *_range(row, "q_mvar"))
    return _scaled_kva(row, complex(p, q))


def _stored_energy(row: Row) -> dict[str, Any]:
    """Return a store's capacity, and its charge and its reserve as shares of that."""
    kwh = _rating(row, "max_e_mwh")
    reserve = 1e3 * row.number("min_e_mwh", 0.0)
    if kwh and not 0 <= reserve <= kwh:
        row.refuse(f"min_e_mwh should lie between 0 and max_e_mwh, but is {reserve / 1e3:g}")
    soc = row.number("soc_percent") / 100 if "soc_percent" in row.cells else None
    if soc is not None and not 0 <= soc <= 1:
        row.refuse(f"soc_percent should lie between 0 and 100, but is {100 * soc:g}")
    return {"kwh": kwh, "soc": soc, "soc_min": reserve / kwh if kwh and reserve else None}


def _efficiencies(draft: Draft, row: Row) -> dict[str, float]:
    """Return a store's efficiencies, from a column that SimBench's networks add. They give it as a fraction."""
    if "efficiency_percent" not in row.cells:
        return {}
    stated = row.number("efficiency_percent")
    efficiency = stated if stated <= 1 else stated / 100
    if not LEAST_EFFICIENCY <= efficiency <= 1:
        draft.remark(row, "efficiency_percent is no efficiency, so a device that takes it over has no loss")
        return {}
    draft.remark(row, "efficiency_percent holds in charging and again in discharging, and up to 1 it is a fraction")
    return {"charge_efficiency": efficiency, "discharge_efficiency": efficiency}


def _add_generators(draft: Draft) -> None:
    generators = draft.parts["generators"]
    for row in draft.live("sgen"):
        generators.append(_element(draft, row, _sgen_power(draft, row)) | _dispatch_limits(draft, row))
    for row in draft.live("storage"):  # positive power charges it
        store = _stored_energy(row) | _efficiencies(draft, row)
        generators.append(_element(draft, row, -_power(row)) | _dispatch_limits(draft, row, -1) | store)


def _is_fed(draft: Draft, row: Row) -> bool:
    return math.isfinite(draft.settled(draft.buses[draft.bus(row)], "vm_pu"))


def _add_gen(draft: Draft, row: Row) -> None:
    """Add a generator that holds its voltage, frozen at the power that it has in `runpp`."""
    held = {"holds_pu": row.positive("vm_pu")}
    kva = _settled_power(draft, row) if _is_fed(draft, row) else _power(row)
    draft.remark(row, "frozen at the reactive power with which it holds vm_pu in runpp, so it holds no voltage")
    if draft.is_unbalanced:
        draft.remark(row, "injects the same power on each phase, which is not the model of runpp_3ph")
    least, most = _range(row, "q_mvar")
    if not least - _ROUNDING_MVAR <= kva.imag / 1e3 <= most + _ROUNDING_MVAR:
        draft.remark(row, "beyond its reactive limits, as in runpp unless user_pf_options has enforce_q_lims")
    draft.parts["generators"].append(_element(draft, row, kva) | _dispatch_limits(draft, row) | held)


def _add_xward_source(draft: Draft, row: Row) -> None:
    """Add the inner source of an extended ward: its load and its shunt, less all that it draws in `runpp`."""
    load = _power(row, "ps_mw", "qs_mvar")
    shunt = _power(row, "pz_mw", "qz_mvar")
    kva = 0j
    vm_pu = None
    if _is_fed(draft, row):
        vm_pu = draft.settled(draft.buses[draft.bus(row)], "vm_pu")
        kva = load + shunt * vm_pu**2 - _settled_power(draft, row)
    draft.remark(row, "its inner source is frozen at the power that it gives in runpp, so it holds no voltage")
    draft.parts["generators"].append(_element(draft, row, kva) | {"name": f"{row.name}.source", "holds_pu": vm_pu})


def _add_voltage_holders(draft: Draft) -> None:
    for row in draft.live("gen"):
        if not row.flag("slack"):
            _add_gen(draft, row)
    for row in draft.live("xward"):
        _add_xward_source(draft, row)


def _phase_powers(row: Row) -> list[complex]:
    return [_power(row, f"p_{letter}_mw", f"q_{letter}_mvar") for letter in "abc"]


def _phase_ratings(draft: Draft, row: Row) -> list[float | None]:
    """Return each phase's own kVA, or else equal shares of `sn_mva` for the phases that have power."""
    own = [_rating(row, f"sn_{letter}_mva") for letter in "abc"]
    total = _rating(row, "sn_mva")
    if any(own) or not total:
        return own
    used = [bool(power) for power in _phase_powers(row)]
    if 0 < sum(used) < 3:
        draft.remark(row, "sn_mva is shared by the phases that have power; sn_a_mva and so on rate each phase")
        return [total / sum(used) if is_used else None for is_used in used]
    return [total / 3] * 3


def _add_single_phases(draft: Draft) -> None:
    for row in draft.live("asymmetric_load"):
        draft.parts["loads"] += [
            _element(draft, row, power, phase) for phase, power in enumerate(_phase_powers(row)) if power
        ]
    for row in draft.live("asymmetric_sgen"):
        for phase, (power, kva) in enumerate(zip(_phase_powers(row), _phase_ratings(draft, row), strict=True)):
            if power or kva:
                draft.parts["generators"].append(_element(draft, row, power, phase) | {"kva": kva})


def _steps(row: Row) -> tuple[float, dict[str, Any]]:
    """Return the multiple of a step's power that a shunt's admittance stands for, and the keys of its equal steps.

    The admittance is that of the steps that are on, or of one if none is. A `step` that is no count makes one step.
    """
    on = row.number("step", 1)
    if on < 0:
        row.refuse(f"step should not be negative, but is {on:g}")
    count = max(on, row.number("max_step", 1), 1)
    if on % 1 or count > _MOST_STEPS:
        return (on, {}) if on else (1, {"steps_on": 0})
    multiple = max(on, 1)
    return multiple, {"steps": [1 / multiple] * int(count), "steps_on": None if on == count else int(on)}


def _add_shunts(draft: Draft) -> None:
    """Add the shunts. One that consumes s at its rated voltage V has y = conj(s) / V²."""
    for row in draft.live("shunt"):
        if row.flag("step_dependency_table"):
            row.refuse("its steps follow a characteristic table, which sdpflow has no model of")
        bus = draft.bus(row)
        multiple, steps = _steps(row)
        mva = complex(row.number("p_mw", 0.0), row.number("q_mvar")) * multiple
        draft.add_shunt(row.name, bus, mva.conjugate() / row.positive("vn_kv", draft.kv(bus)) ** 2, **steps)
    for row in (*draft.live("ward"), *draft.live("xward")):
        bus = draft.bus(row)
        mva = complex(row.number("pz_mw"), row.number("qz_mvar", 0.0))
        draft.add_shunt(row.name, bus, mva.conjugate() / draft.kv(bus) ** 2)


def _remark_on_laws(draft: Draft) -> None:
    """Say where pandapower has other voltage laws. It takes the buses that closed switches fuse as one."""
    laws = defaultdict(set)
    for element in (*draft.parts["loads"], *draft.parts["generators"]):
        laws[draft.fused[element["bus"]]].add(
            (element.get("p_law", CONSTANT_POWER), element.get("q_law", CONSTANT_POWER))
        )
    for bus, found in laws.items():
        if len(found) > 1:
            theirs = "runpp uses one for a whole bus and those switched to it"
            draft.remark(draft.buses[bus], f"each load keeps its own voltage law, where {theirs}")
        elif draft.is_unbalanced and found != {(CONSTANT_POWER, CONSTANT_POWER)}:
            draft.remark(draft.buses[bus], "loads keep their voltage laws, where runpp_3ph takes constant power")


def add_injections(draft: Draft) -> None:
    _add_sources(draft)
    if not draft.parts["sources"]:
        raise InputError(f"{draft.origin}: has no ext_grid, and no slack gen, in service")
    _add_loads(draft)
    _add_generators(draft)
    _add_single_phases(draft)
    _add_shunts(draft)
    _add_voltage_holders(draft)
    _remark_on_laws(draft)
