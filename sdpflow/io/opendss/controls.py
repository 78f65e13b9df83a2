"""Regulators' relays, and capacitors' steps and controls, as the engine holds them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sdpflow.io.opendss.branches import Fields, is_series, read_shunt, tidy
from sdpflow.io.opendss.commands import listed
from sdpflow.io.opendss.engine import Element, Engine, elements
from sdpflow.network.feeder import Transformer

_KINDS = {"voltage": "voltage", "current": "current", "kvar": "kvar", "powerfactor": "pf", "time": "time"}
_PROPORTIONAL = 1e-3
"""A step is a multiple of its bank if their admittances differ from that by less than this share."""
_WHOLE_MATRIX = 2


def _remote_probe(data: dict[str, Any], delta: bool) -> Fields:
    """Describe the probe of a regulator that watches another bus. A regulated bus is watched from its first node: to
    the ground, or to its second if the winding is a delta."""
    bus, *nodes = data["bus"].lower().split(".")
    first, second, *_ = [int(node) if node.isdigit() else 0 for node in nodes or ["1"]] + [0]
    return {"bus": bus, "ports": [(first, second if delta else 0)], "pt_ratio": data["remoteptratio"]}


def _relay(data: dict[str, Any], phases: int, delta: bool) -> Fields:
    """The settings of a RegControl beyond its set point and band."""
    phase = int(data["ptphase"]) if data["ptphase"].isdigit() else data["ptphase"].lower()
    ratios = [key for key in ("ptratio", "ctprim", "remoteptratio") if not data[key] > 0]
    if ratios:
        return {"unmodelled": [f"{key}={data[key]:g}" for key in ratios]}
    if data["bus"]:  # the engine then looks neither at the direction of the flow nor at a second phase
        unmodelled = [f"ptphase={phase} with a remote bus"] if phase not in (1, "max", "min") else []
    else:
        unmodelled = [key for key in ("reversible", "cogen") if data[key]]
    return {
        "watched_winding": data["winding"] if data["winding"] != data["tapwinding"] else None,
        "phase": phase if phase in ("max", "min") or phase <= phases else 1,
        "pt_ratio": data["ptratio"],
        "ct_amps": data["ctprim"],
        "ldc_r": data["r"],
        "ldc_x": data["x"],
        "ldc_z": data["ldc_z"],
        "remote": _remote_probe(data, delta) if data["bus"] else None,
        "v_limit": data["vlimit"] if data["vlimit"] > 0 else None,
        "delay_s": data["delay"],
        "inverse_time": data["inversetime"],
        "max_tap_change": max(data["maxtapchange"], 0),
        "unmodelled": unmodelled,
    }


def _activate(engine: Engine, name: str) -> Element:
    """Make the element `class.name` the active one."""
    engine.Circuit.SetActiveElement(name)
    kind, _, own_name = name.lower().partition(".")
    return Element(engine, kind, own_name)


def _enabled(engine: Engine, kind: str) -> dict[str, dict[str, Any]]:
    """The properties of each enabled element of a class, by its name."""
    return {element.name: element.properties() for element in elements(engine, kind) if element.enabled}


def read_regulators(engine: Engine, transformers: list[Transformer]) -> Iterator[Fields]:
    """The fields of a `Regulator` for each enabled RegControl."""
    by_name = {transformer.name: transformer for transformer in transformers}
    for name, data in _enabled(engine, "regcontrol").items():
        transformer = by_name.get((data.get("transformer") or "").lower())
        if transformer is None:
            continue
        watched = transformer.windings[data["winding"] - 1]
        connections = _activate(engine, f"transformer.{transformer.name}").properties()["conns"]
        per_volt = data["ptratio"] / (1e3 * watched.kv)
        yield {
            "name": name,
            "transformer": transformer.name,
            "winding": data["tapwinding"],
            "v_ref": tidy(data["vreg"] * per_volt),
            "bandwidth": tidy(data["band"] * per_volt),
            "compensated": any(data[key] for key in ("r", "x", "ldc_z", "bus")),
        } | _relay(data, len(watched.coils), connections[data["winding"] - 1] == "delta")


def _bank_probe(engine: Engine, data: dict[str, Any], bank: dict[str, Any]) -> Fields | None:
    """The voltage that a CapControl watches, or None if it names a phase that the watched element lacks."""
    watched = _activate(engine, data["element"])
    bus = watched.buses()[data["terminal"] - 1]
    nodes = watched.nodes()[data["terminal"] - 1]
    phases = engine.CktElement.NumPhases()
    if data["vbus"] and data["type"].lower() != "voltage":
        bus = data["vbus"].lower()
        engine.Circuit.SetActiveBus(bus)
        nodes = [int(node) for node in engine.Bus.Nodes()]
    probe = {"bus": bus, "pt_ratio": data["ptratio"]}
    if not data["ptphase"].isdigit():
        return probe | {"ports": [(node, 0) for node in nodes[:phases]], "reading": data["ptphase"].lower()}
    phase = int(data["ptphase"])
    following = phase % bank["phases"] + 1 if bank["conn"] == "delta" else phase
    if max(phase, following) > len(nodes):
        return None
    return probe | {"ports": [(nodes[phase - 1], nodes[following - 1] if bank["conn"] == "delta" else 0)]}


def _watched_flow(engine: Engine, data: dict[str, Any], bank: dict[str, Any]) -> Fields:
    """The branch and the phases whose current or power a CapControl watches."""
    watched = _activate(engine, data["element"])
    if watched.kind in ("line", "transformer"):
        name = str(watched)
    elif watched.kind == "vsource" and not watched.open_conductors():
        name = f"source.{watched.name}"
    elif watched.kind in ("reactor", "capacitor") and is_series(watched) and watched.admittance().any():
        name = f"line.{watched}"
    else:
        return {"unmodelled": [f"the flow into {watched}"]}
    fields = {"element": name, "terminal": data["terminal"], "ct_ratio": data["ctratio"]}
    if data["type"].lower() != "current":
        return fields
    if data["ctphase"].isdigit():  # for a single phase the engine reads the first terminal, whichever is named
        return fields | {"ct_phases": [int(data["ctphase"])], "terminal": 1}
    return fields | {"ct_phases": list(range(1, bank["phases"] + 1)), "ct_reading": data["ctphase"].lower()}


def _capacitor_control(engine: Engine, name: str, data: dict[str, Any], bank: dict[str, Any]) -> Fields:
    """Read a CapControl into the fields of a `CapacitorControl`."""
    kind = _KINDS.get(data["type"].lower())
    fields: Fields = {"name": name, "kind": kind or "time", "on": data["onsetting"], "off": data["offsetting"]}
    if kind is None or data["usermodel"]:
        return fields | {"unmodelled": ["usermodel" if data["usermodel"] else f"type={data['type'].lower()}"]}
    if ratios := [key for key in ("ptratio", "ctratio") if not data[key] > 0]:
        return fields | {"unmodelled": [f"{key}={data[key]:g}" for key in ratios]}
    if data["element"] and not _activate(engine, data["element"]).enabled:
        return fields | {"unmodelled": [f"watching the disabled {data['element'].lower()}"]}
    fields |= {"delay_s": data["delay"], "delay_off_s": data["delayoff"], "dead_time_s": data["deadtime"]}
    if kind in ("current", "kvar", "pf"):
        fields |= _watched_flow(engine, data, bank)
    if kind == "pf":
        kvar = sum(bank["kvar"])
        fields["min_kvar"] = (kvar * data["pctminkvar"] / 100, kvar / len(bank["states"]) / 2)
        fields |= {key: usual for key, usual in (("on", 0.95), ("off", -0.95)) if abs(fields[key]) > 1}  # not stated
    if kind != "voltage" and data["voltoverride"]:
        fields["override"] = (data["vmin"], data["vmax"])
    if kind == "voltage" or data["voltoverride"]:
        fields["probe"] = _bank_probe(engine, data, bank)
        if fields["probe"] is None:
            fields["unmodelled"] = [f"ptphase={data['ptphase']}, which {data['element'].lower()} lacks"]
    return fields


def _with_states(engine: Engine, name: str, states: list[int]) -> Fields | None:
    """Close a capacitor's terminals, switch its steps, and read it."""
    element = _activate(engine, name)
    for terminal, conductor in element.open_conductors():
        engine.CktElement.Close(terminal, conductor)
    engine.Text.Command(f"~ states={states}")
    engine.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
    return read_shunt(_activate(engine, name))


def _admittances(shunt: Fields | None) -> dict[tuple[int, int], complex]:
    if shunt is None:
        return {}
    return dict(zip(shunt["ports"], np.add(shunt["g_us"] or 0.0, 1j * np.array(shunt["b_us"])), strict=True))


def _multiple(step: Fields | None, bank: Fields) -> float | None:
    """The real number that gives a step's admittances from the bank's, if there is one."""
    own, whole = _admittances(step), _admittances(bank)
    y_step, y_bank = np.array([[each.get(port, 0) for port in own | whole] for each in (own, whole)])
    multiple = np.vdot(y_bank, y_step).real / np.vdot(y_bank, y_bank).real
    fits = np.linalg.norm(y_step - multiple * y_bank) <= _PROPORTIONAL * np.linalg.norm(y_step)
    return float(multiple) if fits and multiple >= 0 else None


def _with_steps(engine: Engine, name: str, present: Fields | None, states: list[int]) -> Fields | None:
    """A capacitor with its steps, those that are on first. It is None if they are not multiples of one another."""
    count = len(states)
    if present is not None and count == 1:
        return present
    order = sorted(range(count), key=lambda step: not states[step])
    bank = present or _with_states(engine, name, [1] * count)
    if bank is None:
        return None
    steps = [_multiple(_with_states(engine, name, [int(i == step) for i in range(count)]), bank) for step in order]
    sizes = [size for size in steps if size is not None]
    steps_on = sum(map(bool, states)) if present else 0
    total = sum(sizes[: steps_on or count])
    if len(sizes) < count or abs(total - 1) > _PROPORTIONAL:
        return None
    numbers = None if order == sorted(order) else [step + 1 for step in order]
    return bank | {"steps": [size / total for size in sizes], "steps_on": steps_on, "step_numbers": numbers}


def read_banks(engine: Engine, shunts: dict[str, Fields | None], notes: list[str]) -> list[Fields]:
    """The shunts as they were read, each capacitor with its steps and controls. This switches the capacitors.

    `shunts` holds None for one that is off. Such a capacitor is kept, with no step on.
    """
    controls = _enabled(engine, "capcontrol")
    banks = dict(shunts)
    for name, data in _enabled(engine, "capacitor").items():
        key = f"capacitor.{name}"
        own = {its_name: each for its_name, each in controls.items() if (each["capacitor"] or "").lower() == name}
        if key not in shunts:
            notes += [f"capcontrol.{each} switches the series {key}, which always stays as it is" for each in own]
        elif (bank := _with_steps(engine, key, shunts[key], data["states"])) is not None:
            banks[key] = bank | {"controls": [_capacitor_control(engine, *each, data) for each in own.items()]}
        elif len(data["states"]) > 1 or own:
            notes.append(f"the steps of {key} are not multiples of one another: it is one fixed step, with no control")
    if off := [name for name, bank in banks.items() if bank is not None and shunts[name] is None]:
        notes.append(f"switched off, unless the study or its controls close them: {listed(off)}")
    if lost := [name for name, bank in banks.items() if bank is None]:
        notes.append(f"left out because they are switched off: {listed(lost)}")
    return list(filter(None, banks.values()))


def unmodelled_notes(regulators: list[Fields], shunts: list[Fields]) -> Iterator[str]:
    """Name each control that cannot act by itself here, with the settings that prevent it."""
    bank_controls = [control for shunt in shunts for control in shunt.get("controls", ())]
    for kind, controls in (("regcontrol", regulators), ("capcontrol", bank_controls)):
        if named := [f"{kind}.{c['name']} ({', '.join(c['unmodelled'])})" for c in controls if c.get("unmodelled")]:
            yield f"sdpflow has no model of these settings, so it cannot tell when the control moves: {listed(named)}"
