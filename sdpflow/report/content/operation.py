"""Tables of the feeder under a dispatch, from the AC power flow."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

from sdpflow.evaluation.violations import unit_of
from sdpflow.report.content.noise import without_noise
from sdpflow.report.page import Field, Table, across, down, numbered
from sdpflow.report.settings import POSITIONS, moving_kinds, setting_rows
from sdpflow.report.text import cell, percent
from sdpflow.results.plan import Period
from sdpflow.results.records import Injection, Operation, Size, Tie
from sdpflow.runtime.stored_steps import StoredSteps, outlines

OUTCOME = Field("Result", lambda record: getattr(record, "verdict", None) or record.status)
OBJECTIVE = Field("Objective (pu)", lambda record: getattr(record, "true_objective", record.objective), ".7g")
"""This is the objective in the AC power flow. An answer's own `objective` may hold the SDP's stand-in for the
angles."""
WITHIN_LIMITS = Field("Within limits", "feasible")
LOSS = Field("Loss (kW)", "loss_kw", ".3f")
ENERGY_LOSS = Field("Energy loss (kWh)", "energy_loss_kwh", ".2f")
UNBALANCE = Field("Unbalance index", "unbalance_index", ".3e")
WORST_VUF = Field("Worst VUF (%)", lambda record: percent(record.worst_vuf), ".3f")
CURTAILED = Field("Curtailed (kW)", "curtailed_kw", ".2f")
LOWEST = Field("Lowest V (pu)", "v_min_pu", ".4f")
HIGHEST = Field("Highest V (pu)", "v_max_pu", ".4f")
RATIO = Field("Worst λ2/λ1", "max_ratio", ".1e")
LIMIT_PLACE = (Field("Limit", "limit"), Field("At", "element"), Field("Phase", "phase"), Field("Step", "step"))
_LINE_STATES: dict[int | None, str] = {0: "open", 1: "closed"}


def _term(name: str) -> Field:
    return Field(f"  {name}, unweighted", lambda operation: operation.terms.get(name), ".7g")


def _head_current(index: int, label: str) -> Field:
    return Field(label, lambda operation: next(iter(operation.head_current_a[index:]), None), ".2f")


def _objective(operations: Iterable[Operation]) -> Field:
    objectives = [OBJECTIVE.value(operation) for operation in operations]
    return Field(OBJECTIVE.label, lambda each: without_noise(OBJECTIVE.value(each), objectives), OBJECTIVE.spec)


def curtailed(records: Iterable[Any]) -> list[Field]:
    """The curtailed power, if any record has some."""
    return [CURTAILED] if any(record.curtailed_kw for record in records) else []


def figures(title: str, operations: dict[str, Operation], hours: float | None = None, caption: str = "") -> Table:
    """Tabulate the main figures of some operating points. `hours` is the length of the horizon, if there is one."""
    terms = dict.fromkeys(name for operation in operations.values() for name in operation.terms)
    converters = any(operation.converter_loss_kw for operation in operations.values())
    phases = max(len(operation.head_current_a) for operation in operations.values())
    fields = [
        _objective(operations.values()),
        *(map(_term, terms) if len(terms) > 1 else ()),
        Field(ENERGY_LOSS.label, lambda o: o.loss_kw and hours and o.loss_kw * hours, ENERGY_LOSS.spec),
        LOSS,
        *([Field("  of it in converters", "converter_loss_kw", ".3f")] if converters else ()),
        *curtailed(operations.values()),
        UNBALANCE,
        WORST_VUF,
        LOWEST,
        HIGHEST,
        Field("Source power (kW)", "source_kw", ".2f"),
        Field("Source power (kvar)", "source_kvar", ".2f"),
        *(_head_current(k, f"Head current {'abc'[k] if phases == 3 else k + 1} (A)") for k in range(phases)),
        Field(WITHIN_LIMITS.label, lambda operation: None if operation.loss_kw is None else operation.feasible),
    ]
    return across(title, operations, fields, caption=caption)


def main_figures(title: str, operations: dict[str, Operation], hours: float | None, caption: str) -> Table:
    """Tabulate the few figures of a first screen. Over a horizon of so many `hours`, powers become energies."""

    def amount(label: str, key: str, spec: str) -> Field:
        def value(each: Operation) -> float | None:
            return getattr(each, key) and getattr(each, key) * (hours or 1.0)

        return Field(f"{label} ({'kWh' if hours else 'kW'})", value, spec)

    def widest(label: str, key: str, spec: str) -> Field:
        return Field(label, lambda each: each.tie and max(map(abs, getattr(each.tie, key)), default=None), spec)

    fields = [
        _objective(operations.values()),
        amount("Energy loss", "loss_kw", ENERGY_LOSS.spec) if hours else LOSS,
        *([amount("Curtailed", "curtailed_kw", CURTAILED.spec)] if curtailed(operations.values()) else ()),
        WORST_VUF,
        LOWEST,
        HIGHEST,
        widest("Worst mismatch (pu)", "magnitude_gap_pu", ".5f"),
        widest("Worst mismatch (deg)", "angle_gap_deg", ".4f"),
        WITHIN_LIMITS,
    ]
    return across(title, operations, fields, caption=caption)


def dispatch(title: str, injections: Sequence[Injection]) -> Table:
    """Tabulate the injections, with one row for each converter and its phases side by side."""
    converters: dict[tuple[str, str], dict[str, Injection]] = {}
    for injection in injections:
        converters.setdefault((injection.device, injection.bus), {})[injection.phase] = injection
    phases = sorted({injection.phase for injection in injections}, key=lambda phase: (len(phase), phase))
    columns = [(key, unit, phase) for key, unit in (("p_kw", "kW"), ("q_kvar", "kvar")) for phase in phases]
    rows = [
        [*names, *(cell(getattr(by_phase.get(phase), key, None), ".2f") for key, _, phase in columns)]
        for names, by_phase in converters.items()
    ]
    header = ["Device", "Bus", *(f"{unit} {phase}" for _, unit, phase in columns)]
    return Table(title, header, rows, labels=2, brief=30, least=2, caption="Injection into the network is positive.")


def sizes(chosen: Sequence[Size]) -> Table:
    """Tabulate the ratings that were chosen."""
    fields = [Field("kVA a phase", "kva", ",.2f")]
    fields += [Field("kWh", "kwh", ",.2f")] * any(size.kwh is not None for size in chosen)
    return down("Sizes", chosen, [Field("Device", "device")], fields, brief=30)


def settings(title: str, result: Any) -> Table:
    """Tabulate the taps, capacitors and open lines of the kinds that may move. A horizon adds how each has moved."""
    kinds = moving_kinds(result)
    rows = list(setting_rows(result, kinds))
    steps = [step for step in outlines(result.steps) if step.loss_kw is not None] if rows else []

    def position(label: str, key: str) -> Field:
        return Field(label, lambda row: _LINE_STATES.get(row.get(key)) if row["kind"] == "line" else row.get(key))

    def over_steps(label: str, figure: Callable[[list[int]], int]) -> Field:
        def value(row: dict[str, Any]) -> int | None:
            key = POSITIONS.get(row["kind"])
            return figure([getattr(step, key)[row["name"]] for step in steps]) if key and steps else None

        return Field(label, value)

    fields = [
        position("Before", "before_position"),
        position("After" if hasattr(result, "before") else "Position", "position"),
        over_steps("Least", min),
        over_steps("Most", max),
        over_steps("Moves", lambda positions: sum(abs(b - a) for a, b in pairwise(positions))),
    ]
    labels = [Field("Element", lambda row: row["kind"]), Field("Name", lambda row: row["name"])]
    caption = "Taps are OpenDSS's tap numbers, and a capacitor has so many steps on."
    caption += " The last three columns are over all the steps." * bool(steps)
    return down(title, rows, labels, fields, brief=30, caption=caption * (kinds != ["line"]))


def violations(title: str, record: Operation | Period) -> Table:
    """Tabulate the broken limits, the worst first."""
    fields = [Field("Value", "value", ".7g"), Field("Bound", "bound"), Field("Unit", lambda v: unit_of(v.limit))]
    return down(title, record.violations, LIMIT_PLACE, fields, brief=8, least=2, total=record.violation_count)


def tie(operations: dict[str, Operation]) -> list[Table]:
    """The gaps across the study's match, and the power on its tie."""
    ties: dict[str, Tie] = {name: operation.tie for name, operation in operations.items() if operation.tie}
    if not ties:
        return []
    places = [(name, each, k) for name, each in ties.items() for k in range(len(each.phases))]

    def part(label: str, key: str, spec: str) -> Field:
        return Field(label, lambda place: values[place[2]] if (values := getattr(place[1], key)) else None, spec)

    labels = [Field("", lambda place: place[0]), Field("Phase", lambda place: place[1].phases[place[2]])]
    fields = [
        part("Gap (pu)", "magnitude_gap_pu", ".5f"),
        part("Gap (deg)", "angle_gap_deg", ".4f"),
        part("Open kW", "open_kw", ".1f"),
        part("Open kvar", "open_kvar", ".1f"),
        part("Closed kW", "closed_kw", ".1f"),
        part("Closed kvar", "closed_kvar", ".1f"),
    ]
    name = next(iter(ties.values())).name
    caption = "Open: the power that the open tie's voltages would drive. Closed: what flows once it is closed."
    title = f'Across the tie "{name}"' if name else "Distance from the phasors to match"
    return [down(title, places, labels, fields, caption=caption if name else "")]


def steps(operations: Sequence[Any]) -> Table:
    """Tabulate the steps of a horizon."""
    rest = "steps.csv of --out" if isinstance(operations, StoredSteps) else "the JSON"
    operations = list(outlines(operations))
    fields = [
        *([Field("Result", "status")] if any(step.status != "solved" for step in operations) else ()),
        Field("SDP exact", lambda step: step.verdict == "exact" if getattr(step, "verdict", None) else None),
        RATIO,
        Field("Idle loss (kW)", lambda step: getattr(getattr(step, "before", None), "loss_kw", None), LOSS.spec),
        LOSS,
        *curtailed(operations),
        Field("VUF (%)", WORST_VUF.value, WORST_VUF.spec),
        LOWEST,
        HIGHEST,
        Field(
            "Stored (kWh)", lambda step: sum(s.kwh for s in step.stored) if getattr(step, "stored", ()) else None, ".1f"
        ),
        WITHIN_LIMITS,
    ]
    return numbered("Steps", operations, "Step", fields, brief=96, least=6, rest=rest)
