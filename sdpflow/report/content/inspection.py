"""The tables of `inspect`, and the voltage bases that every result shows."""

import math
from collections.abc import Iterator
from typing import Any

from sdpflow.errors import listing
from sdpflow.report.page import Field, Table, down
from sdpflow.report.text import cell
from sdpflow.results.inspection import InspectResult
from sdpflow.results.records import VoltageBase
from sdpflow.results.results import Result
from sdpflow.study.study import Limits
from sdpflow.study.voltage_limits import limits_at

_BRIEF = 20
"""Rows in a terminal. A search, or `--out`, reaches the others."""

_NAME = Field("Name", "name")
_BUS = Field("Bus", "bus")
_PHASES = Field("Phases", "phases")


def _joined(attribute: str, spec: str = ".4g") -> Any:
    return lambda entry: " / ".join(cell(value, spec) for value in getattr(entry, attribute))


_LINE_LABELS = [_NAME, Field("From", lambda line: line.buses[0]), Field("To", lambda line: line.buses[1]), _PHASES]
_LINE_FIGURES = [
    Field("km", "length_km", ".4g"),
    Field("R (ohm)", "r_ohm", ".4g"),
    Field("X (ohm)", "x_ohm", ".4g"),
    Field("Rating (A)", "amps", ".5g"),
    Field("State", lambda line: "open" if line.open else "switch" if line.switch else None),
]
_POWER_FIGURES = [Field("kW", "kw"), Field("kvar", "kvar"), Field("kVA", "kva"), Field("Shape", "shape")]
_BUS_FIGURES = [
    Field("Base (kV)", "kv_ln", ".5g"),
    Field("Depth", lambda bus: bus.depth if bus.live else "dead"),
    Field("km", "distance_km", ".4g"),
    Field("Ohms", "distance_ohm", ".4g"),
    Field("Load (kW)", lambda bus: bus.load_kw or None),
    Field("Generation (kW)", lambda bus: bus.generation_kw or None),
]
_TRANSFORMER_LABELS = [_NAME, Field("Buses", _joined("buses")), Field("Windings", _joined("connections"))]
_TRANSFORMER_FIGURES = [
    Field("Coil kV", _joined("kv")),
    Field("kVA", "kva"),
    Field("State", lambda transformer: None if transformer.enabled else "off"),
]
_REGULATOR_FIGURES = [
    Field("Tap", "tap", ".4g"),
    Field("Set point (pu)", "v_ref", ".4f"),
    Field("Band (pu)", "bandwidth", ".4f"),
]


def inspection(result: InspectResult) -> Iterator[Table]:
    """Yield a table for each kind of element."""
    caption = "The base is phase to ground. Depth, km and ohms are counted from the source."
    labels = [_NAME, _PHASES, Field("Fed from", "parent")]
    yield down("Buses", result.buses, labels, _BUS_FIGURES, brief=2 * _BRIEF, caption=caption)
    at_bus = [_NAME, _BUS, _PHASES]
    for title, items, names, figures in (
        ("Sources", result.sources, at_bus, [Field("Voltage (pu)", "v_pu", ".4f")]),
        ("Lines", result.lines, _LINE_LABELS, _LINE_FIGURES),
        ("Open ties", result.open_ties, _LINE_LABELS, _LINE_FIGURES[:-1]),
        ("Transformers", result.transformers, _TRANSFORMER_LABELS, _TRANSFORMER_FIGURES),
        ("Regulators", result.regulators, [*at_bus, Field("Transformer", "transformer")], _REGULATOR_FIGURES),
        ("Shunts (injection)", result.shunts, at_bus, _POWER_FIGURES),
        ("Loads", result.loads, at_bus, _POWER_FIGURES),
        ("Generators", result.generators, at_bus, _POWER_FIGURES),
    ):
        yield down(title, items, names, figures, brief=_BRIEF)


def voltage_bases(result: Result) -> Table:
    """The voltage bases, with the study's limits in volts, since a wrongly inferred base shifts them unseen."""
    swept = getattr(result, "keys", ())
    limits = Limits.model_validate(result.study.get("limits", {}))

    def in_volts(key: str) -> Field:
        is_swept = any(each.startswith("limits.") and each.endswith((f".{key}", ".voltage")) for each in swept)

        def volts(base: VoltageBase) -> float | None:
            limit = limits_at(limits, base.kv_ln)[key == "v_max"]
            return 1e3 * base.kv_ln * limit if 0 < limit < math.inf and not is_swept else None

        return Field(f"{key} (V)", volts, ".1f")

    figures = [
        Field("Between phases (kV)", lambda base: base.kv_ln * 3**0.5, ".4g"),
        Field("Buses", "buses"),
        in_volts("v_min"),
        in_volts("v_max"),
    ]
    label = Field("1 pu to ground (V)", lambda base: 1e3 * base.kv_ln, ".1f")
    named = list(dict.fromkeys(bus for table in limits.voltage or () for bus in table.buses or ()))
    caption = f"The study sets other limits at bus {listing(named)}." if named else ""
    return down("Voltage bases", result.voltage_bases, [label], figures, brief=8, caption=caption)
