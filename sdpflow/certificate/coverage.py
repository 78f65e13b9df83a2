"""What a certificate can state. Anything else is refused by name, so nothing is ever left out of one in silence.

To cover a new feature, state it in `statement.py`, teach it to the checker, and only then list it here.
"""

import math
from collections.abc import Iterator
from dataclasses import fields
from itertools import islice

from pydantic import BaseModel

from sdpflow.certificate.controls import uncovered_part
from sdpflow.checker.model import TERMS
from sdpflow.checker.topologies import MOST_WORK
from sdpflow.errors import InputError
from sdpflow.formulations.topologies.arcs import arcs_of
from sdpflow.powerflow.controls import local_relays
from sdpflow.study.curve_notes import units_with_one_reading
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.problem import Problem

_CONVERTER = "name phases connection q_min_kvar q_max_kvar kva balanced kva_cost kva_min"
_KEYS = {
    "": "format feeder description base_kva limits objective scale match switches sop dg der ess volt_var regulator "
    "capacitor controls horizon reconfiguration options",
    "limits": "v_min v_max voltage i_max_a line_ratings line_amps reference vuf_max neutral_v_max transformer_ratings",
    "limits.voltage": "buses kv_ln v_min v_max",
    "objective": " ".join([*TERMS, "ahp"]),
    "scale": "load pv load_spread pv_spread seed",
    "match": "tie buses bus v_pu angle_deg",
    "switches": "open close sequence choose",
    "sop": f"{_CONVERTER} buses loss_coefficient idle_loss quadratic_loss dc_link",
    "dg": f"{_CONVERTER} bus element kw power_factor control profile kvar watt_var",
    "der": f"{_CONVERTER} bus element control",
    "ess": f"{_CONVERTER} bus element kwh soc_min soc_max soc_start soc_end loss_coefficient idle_loss "
    "quadratic_loss dc_link charge_efficiency discharge_efficiency kwh_cost",
    "volt_var": "name phases connection bus element kvar v_low v_high dead_band curve volt_watt",
    "regulator": "name tap control v_ref bandwidth",
    "capacitor": "name steps_on control",
    "controls": "regulators capacitors inverters",
    "horizon": "profiles step_minutes steps start_hour mode average load loads price seed weight shared cycle_steps",
}
"""The keys of each table of a study that a certificate covers."""
_WHOLE_TABLES = ("options", "reconfiguration", "objective.ahp", "horizon.profiles")
"""No key of these adds to the problem that `solve` proves things of."""
_DEVICE_FIELDS = (
    "device bus phase nodes control rating q_min q_max p_min p_max q_above_p loss power profile day element restated "
    "link energy final_energy capacity cycle_steps curve inverter idle_loss "
    "quadratic_loss efficiency balanced shared full_cost least_size"
)
"""A device may bring these from the feeder's own element, with no key in the study."""
_MOST_TOPOLOGIES = 200
"""Each takes a solve, and its multipliers take room in the file."""
_CONTROLS = ("fixed", "watt-var", "volt-var", "pq", "q", "curtail", "sop", "ess")


def _uncovered_keys(table: BaseModel, path: str = "") -> Iterator[str]:
    for key, declared in type(table).model_fields.items():
        value = getattr(table, key)
        whole_key = f"{path}.{key}".lstrip(".")
        if whole_key in _WHOLE_TABLES or value == declared.get_default(call_default_factory=True):
            continue
        if key not in _KEYS.get(path, "").split():
            yield f"the key {whole_key}"
        for inner in value if isinstance(value, tuple) else [value]:
            if isinstance(inner, BaseModel):
                yield from _uncovered_keys(inner, whole_key)


def _uncovered_switches(problem: Problem) -> Iterator[str]:
    arcs = arcs_of(problem)
    count = len(arcs.radial.switches)
    too_many = math.comb(count, count + 1 - arcs.zones) * len(arcs.meshed.grid.nodes) > MOST_WORK
    if too_many or next(islice(arcs.radial.topologies(), _MOST_TOPOLOGIES, None), None) is not None:
        yield f"so many switches as switches.choose sets free: it bounds each topology, and {_MOST_TOPOLOGIES} at most"
    watched = {getattr(relay.control, "element", None) for relay in local_relays(arcs.meshed)}
    for switch in arcs.radial.switches:
        if f"line.{switch.name}" in watched:
            yield f'a local control that watches the switch "{switch.name}"'


def _uncovered(problem: Problem) -> Iterator[str]:
    yield from _uncovered_keys(problem.study.settings)
    yield from (f"the term {name}" for name in problem.weights if name not in TERMS)
    later_fields = [each for each in fields(DevicePhase) if each.name not in _DEVICE_FIELDS.split()]
    for row in problem.demand.device_phases.rows:
        if row.control not in _CONTROLS:
            yield f'the control "{row.control}" of device "{row.device}"'
        if row.quadratic_loss and row.least_size[0] < 1:
            yield f'the quadratic_loss of device "{row.device}", whose rating is a decision'
        for each in later_fields:
            if getattr(row, each.name) != each.default:
                yield f'the {each.name} of device "{row.device}"'
    for name in units_with_one_reading(problem.demand):
        yield f'the inverter "{name}", whose phases all follow one reading of their voltages'
    if problem.study.settings.switches.choose:
        yield from _uncovered_switches(problem)
    for relay in local_relays(problem):
        if part := uncovered_part(relay):
            yield f'the {part} of the local control "{relay.control.name}"'


def refuse_uncovered(problem: Problem) -> None:
    """Raise an `InputError` that names the first thing in a problem that a certificate cannot state."""
    for thing in _uncovered(problem):
        raise InputError(f"{problem.study.name}: a certificate cannot state {thing}; solve without one")
