"""What stands at one bus: external grids, loads, generators and shunts."""

import math
from collections import defaultdict
from typing import Any

from sdpflow.io.pandapower.tables import DELTA, WYE, Draft, Row, phase_matrix
from sdpflow.network.feeder import CONSTANT_POWER, Law

_VOLTAGE_FACTOR = 1.1
"""IEC 60909's c, with which `runpp_3ph` turns a short-circuit power into an impedance."""


def _grid_impedance(draft: Draft, row: Row, kv: float) -> dict[str, Any]:
    """`runpp_3ph` holds the positive sequence at the bus, and puts the grid's impedance in the other two."""
    if not draft.is_unbalanced or not row.optional("s_sc_max_mva"):
        return {}
    r_over_x = row.number("rx_max", 0.0)
    x2 = _VOLTAGE_FACTOR * kv**2 / row.number("s_sc_max_mva") / math.hypot(r_over_x, 1)
    x0 = x2 * row.number("x0x_max", 1.0)
    ohms = phase_matrix(x0 * complex(row.number("r0x0_max", r_over_x), 1), 0j, x2 * complex(r_over_x, 1))
    return {"r_ohm": ohms.real.tolist(), "x_ohm": ohms.imag.tolist()}


def _add_sources(draft: Draft) -> None:
    for row in draft.live("gen"):
        if not row.cells.get("slack"):
            row.refuse("holds its bus's voltage, which a feeder cannot; make it an sgen, or take it out of service")
    for row in (*draft.live("ext_grid"), *draft.live("gen")):
        bus = draft.bus(row)
        kv = draft.kv(bus)
        source = {
            "bus": bus,
            "kv_ln": row.positive("vm_pu") * kv / math.sqrt(3),
            "angles_deg": [row.number("va_degree", 0.0) + shift for shift in (0, -120, 120)],
        }
        twin = next((other for other in draft.parts["sources"] if other["bus"] == bus), None)
        if twin is None:
            draft.parts["sources"].append({"name": row.name} | source | _grid_impedance(draft, row, kv))
        elif all(twin[key] == value for key, value in source.items()):
            draft.remark(row, "left out, since another source holds the same bus")
        else:
            row.refuse(f"holds bus {bus} at another voltage than {twin['name']} does")


def _element(draft: Draft, row: Row, mva: complex, phase: int | None = None) -> dict[str, Any]:
    """On all three phases, or on one counted from 0. A delta's "a" lies between a and b."""
    bus = draft.bus(row)
    is_delta = row.text("type") == "delta"
    is_skipped = row.table in ("motor", "storage", "ward") or row.text("type") not in ("wye", "delta")
    if draft.is_unbalanced and is_skipped:
        draft.remark(row, "included, though runpp_3ph leaves out all but the loads and sgens of type wye or delta")
    ports = DELTA if is_delta else WYE
    kva = 1e3 * mva * row.number("scaling", 1.0)
    return {
        "name": row.name if phase is None else f"{row.name}.{'abc'[phase]}",
        "bus": bus,
        "ports": ports if phase is None else [ports[phase]],
        "kv": draft.kv(bus) if is_delta else draft.kv(bus) / math.sqrt(3),
        "kw": kva.real,
        "kvar": kva.imag,
    }


def _power(row: Row, p: str = "p_mw", q: str = "q_mvar") -> complex:
    return complex(row.number(p), row.number(q, 0.0))


def _rating(row: Row, column: str, factor: float = 1e3) -> float | None:
    value = row.optional(column)
    return value and factor * value


def _law(row: Row, power: str) -> Law:
    """Before pandapower 3.1 the active and the reactive power shared their percentages."""
    impedance = row.number(f"const_z_{power}_percent", row.number("const_z_percent", 0.0)) / 100
    current = row.number(f"const_i_{power}_percent", row.number("const_i_percent", 0.0)) / 100
    terms = ((1 - impedance - current, 0.0), (current, 1.0), (impedance, 2.0))
    return tuple(term for term in terms if term[0])


def _motor_power(row: Row) -> complex:
    mw = row.number("pn_mech_mw") * row.number("loading_percent", 100.0) / row.positive("efficiency_percent", 100.0)
    if row.positive("cos_phi") > 1:
        row.refuse("cos_phi is above 1")
    return mw * complex(1, math.tan(math.acos(row.number("cos_phi"))))


def _add_loads(draft: Draft) -> None:
    loads = draft.parts["loads"]
    for row in draft.live("load"):
        loads.append(_element(draft, row, _power(row)) | {"p_law": _law(row, "p"), "q_law": _law(row, "q")})
    loads += [_element(draft, row, _motor_power(row)) for row in draft.live("motor")]
    loads += [_element(draft, row, _power(row, "ps_mw", "qs_mvar")) for row in draft.live("ward")]


def _add_generators(draft: Draft) -> None:
    generators = draft.parts["generators"]
    for row in draft.live("sgen"):
        generators.append(_element(draft, row, _power(row)) | {"kva": _rating(row, "sn_mva")})
    for row in draft.live("storage"):  # positive power charges it
        ratings = {"kva": _rating(row, "sn_mva"), "kwh": _rating(row, "max_e_mwh")}
        generators.append(_element(draft, row, -_power(row)) | ratings)


def _add_single_phases(draft: Draft) -> None:
    for table, kind in (("asymmetric_load", "loads"), ("asymmetric_sgen", "generators")):
        for row in draft.live(table):
            for phase, letter in enumerate("abc"):
                if mva := _power(row, f"p_{letter}_mw", f"q_{letter}_mvar"):
                    draft.parts[kind].append(_element(draft, row, mva, phase))


def _add_shunts(draft: Draft) -> None:
    """A shunt consumes s at its rated voltage V, so y = conj(s) / V²."""
    for row in draft.live("shunt"):
        if row.cells.get("step_dependency_table"):
            row.refuse("its steps follow a characteristic table, which sdpflow has no model of")
        bus = draft.bus(row)
        mva = complex(row.number("p_mw", 0.0), row.number("q_mvar")) * row.number("step", 1)
        draft.add_shunt(row.name, bus, mva.conjugate() / row.positive("vn_kv", draft.kv(bus)) ** 2)
    for row in draft.live("ward"):
        bus = draft.bus(row)
        draft.add_shunt(row.name, bus, _power(row, "pz_mw", "qz_mvar").conjugate() / draft.kv(bus) ** 2)


def _remark_on_laws(draft: Draft) -> None:
    laws = defaultdict(set)
    for element in (*draft.parts["loads"], *draft.parts["generators"]):
        laws[element["bus"]].add((element.get("p_law", CONSTANT_POWER), element.get("q_law", CONSTANT_POWER)))
    for bus, found in laws.items():
        if len(found) > 1:
            draft.remark(
                draft.buses[bus], "each load keeps its own voltage law, where runpp uses one for the whole bus"
            )
        elif draft.is_unbalanced and found != {(CONSTANT_POWER, CONSTANT_POWER)}:
            draft.remark(draft.buses[bus], "loads keep their voltage laws, where runpp_3ph takes constant power")


def add_injections(draft: Draft) -> None:
    _add_sources(draft)
    _add_loads(draft)
    _add_generators(draft)
    _add_single_phases(draft)
    _add_shunts(draft)
    _remark_on_laws(draft)
