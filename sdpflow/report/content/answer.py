"""The tables of a power flow and of a solve."""

from collections.abc import Iterator

from sdpflow.report.content import operation
from sdpflow.report.content.noise import without_noise
from sdpflow.report.page import Field, Table, across, down, numbered
from sdpflow.report.study_keys import has_stand_in, ratio_tolerance, sets_limits, step_hours
from sdpflow.report.text import cell
from sdpflow.results.evaluation import EvaluateResult
from sdpflow.results.records import Diagnosis, Marginal, Operation
from sdpflow.results.results import Answer, PowerFlowResult, SolveResult
from sdpflow.wording.gaps import gap_percent

_NOTABLE_KW = 5e-4
"""A slack that shows as more than 0.000."""
_RELAXATION = "Relaxation"
NO_LIMITS = "The study sets no limit on voltages or currents."
_NOT_STATIONARY = "These are only estimates: the dispatch is not a local optimum, or lies on a corner of a curve."
_NOT_UNIQUE = (
    "These figures are not unique: limits that bind together share their worth, and a price may differ between a rise "
    "and a fall."
)
_ERRORS = (
    Field("Magnitude error (pu)", "magnitude_error_pu", ".2e"),
    Field("Angle error (deg)", "angle_error_deg", ".2e"),
)


def figures(
    title: str, result: PowerFlowResult | SolveResult | EvaluateResult, operations: dict[str, Operation]
) -> Table:
    """Tabulate the main figures of a result's operating points, with a caption that explains them."""
    sentences = []
    if result.steps:
        sentences.append(
            f"Over {len(result.steps)} steps: the objective is a sum, loss, curtailment and the unbalance index are "
            "means, and voltages and the unbalance factor are "
            f"extremes. Source power and currents are those of step {result.peak_step}, which has the greatest loss."
        )
    if _RELAXATION in operations and not operations[_RELAXATION].feasible:
        sentences.append("The relaxation's own dispatch breaks a limit, so it may cost less than a bound.")
    if not sets_limits(result):
        sentences.append(NO_LIMITS)
    hours = len(result.steps) * step_hours(result) if result.steps else None
    return operation.figures(title, operations, hours, " ".join(sentences))


def at_peak(title: str, result: PowerFlowResult | SolveResult | EvaluateResult) -> str:
    return f"{title} in step {result.peak_step}, which has the greatest loss" if result.steps else title


def power_flow(result: PowerFlowResult) -> Iterator[Table]:
    """Yield the tables of a power flow."""
    yield figures("AC power flow", result, {"Value": result})
    yield operation.violations("Broken limits", result)
    yield from operation.tie({"Idle": result})
    if result.predicted:
        yield across(at_peak("Linear power flow", result), {"Worst": result.predicted}, _ERRORS)
    yield operation.sizes(result.sizes)
    yield operation.settings(at_peak("Settings", result), result)
    if any(row.p_kw or row.q_kvar for row in result.dispatch):
        yield operation.dispatch(at_peak("Devices", result), result.dispatch)
    yield operation.steps(result.steps)


def _before_and_after(answer: Answer) -> dict[str, Operation]:
    columns = {"Before": answer.before}
    if answer.diagnosis and answer.dispatch_from != "relaxation":
        columns[_RELAXATION] = answer.diagnosis.replay
    columns |= {"After": answer, "Nearest": answer.nearest}
    return {name: each for name, each in columns.items() if each and each.loss_kw is not None}


def _proof(result: SolveResult) -> Table:
    """Tabulate the proof, with whatever it assumes that the summary does not state."""
    proof = result.proof
    fields = [
        Field("Status", "status"),
        Field("Proven lower bound (pu)", "lower_bound", ".7g"),
        Field("Proven gap (%)", lambda _: gap_percent(proof.gap)),
        Field("Method", "method"),
        Field("Further solves", "solves"),
    ]
    unsaid = " ".join(sentence for sentence in proof.domain if sentence not in result.summary)
    if (written := result.certificate) is not None:
        unsaid += f" The certificate is {written.file}, with the SHA-256 {written.sha256}"
    return across("Proof", {"Value": proof}, fields if proof.status != "none" else [], caption=unsaid.strip())


def _lines(result: SolveResult) -> Table:
    """Tabulate the lines that are furthest from rank one."""
    fields = [Field("λ2/λ1", "ratio", ".2e")]
    if result.verdict != "exact":
        fields.append(Field("Fictitious loss (kW)", "fictitious_loss_kw", ".3f"))
    tolerance = ratio_tolerance(result)
    above = sum(line.ratio > tolerance for line in result.lines)
    caption = f"{above or 'None'} of {len(result.lines):,} above {tolerance:g}, "
    caption += f"on a base of {cell(result.study['base_kva'])} kVA a phase."
    worst = sorted(result.lines, key=lambda line: -line.ratio)
    brief = 10 if above else 5
    return down("Worst lines", worst, [Field("Line", "name")], fields, brief=brief, caption=caption, detail=True)


def _slack_cones(diagnosis: Diagnosis) -> Table:
    """The converters in which an inexact relaxation burns power."""
    slack = sorted(diagnosis.loss_cone_slack_kw.items(), key=lambda item: -item[1])
    rows = [[device, cell(kw, ".3f")] for device, kw in slack if kw >= _NOTABLE_KW]
    return Table("Slack loss cones", ["Device", "Burnt beyond its loss (kW)"], rows, brief=10, detail=True)


def _doubts(marginal: Marginal) -> list[str]:
    return [_NOT_STATIONARY] * (not marginal.stationary) + [_NOT_UNIQUE] * (marginal.unique is False)


def binding_limits(marginal: Marginal) -> Table:
    """Tabulate the limits that bind at the returned decision, the dearest first."""
    meaning = "The objective falls by the multiplier for each per unit that the limit is eased."
    caption = " ".join([meaning, *_doubts(marginal)])
    multiplier = [Field("Multiplier", "multiplier", ".4g")]
    return down("Binding limits", marginal.limits, operation.LIMIT_PLACE, multiplier, brief=8, least=2, caption=caption)


def broken_limits(result: SolveResult) -> Table:
    return operation.violations("Broken limits" + " of the nearest dispatch" * (result.status != "solved"), result)


def _prices(result: SolveResult, marginal: Marginal) -> Table:
    """Tabulate the nodes at which load costs the most and the least."""
    prices = [(bus, phase, price) for bus, phases in marginal.prices.items() for phase, price in phases.items()]
    ends = {"Highest": max, "Lowest": min} if any(price["p"] for _, _, price in prices) else {}
    nodes = {name: pick(prices, key=lambda node: node[2]["p"]) for name, pick in ends.items()}
    rows = [[name, bus, phase, cell(s["p"], ".4g"), cell(s["q"], ".4g")] for name, (bus, phase, s) in nodes.items()]
    caption = "The objective's rise for each per unit of load."
    caption = " ".join([caption, *([] if marginal.limits else _doubts(marginal))])
    header = ["", "Bus", "Phase", "Active", "Reactive"]
    return Table(at_peak("Nodal prices", result), header, rows, labels=3, caption=caption)


def _predicted_objective(result: SolveResult) -> float | None:
    predicted = result.predicted.objective if result.predicted else None
    return without_noise(predicted, [result.true_objective, result.before.objective if result.before else None])


def _model(result: SolveResult) -> Table:
    """Tabulate what the model says of its own answer, and how well the solver did."""

    def of(part: object, field: Field) -> Field:
        return Field(field.label, lambda _: field.value(part), field.spec)

    stand_in = result.verdict is not None and has_stand_in(result)
    fields = [
        Field("Lower bound (pu)", "lower_bound", ".7g"),
        Field("SDP's gap (%)", lambda _: gap_percent(result.gap) if result.feasible else None),
        Field("Predicted objective (pu)", _predicted_objective, ".7g"),
        *([Field("Stand-in objective of the dispatch (pu)", "objective", ".7g")] if stand_in else ()),
        *(of(result.predicted, error) for error in _ERRORS),
        of(result.diagnosis, Field("Fictitious loss in all (kW)", "fictitious_loss_kw", ".3f")),
        of(result.diagnosis, Field("Angle mismatch round a loop (deg)", "loop_mismatch_deg", ".2e")),
        Field("Dispatch from", "dispatch_from"),
        of(result.solver, Field("Solver's status", "status")),
        of(result.solver, Field("Solver's iterations", "iterations")),
        of(result.solver, Field("Primal residual", "primal_residual", ".1e")),
        of(result.solver, Field("Dual residual", "dual_residual", ".1e")),
        of(result.solver, Field("Duality gap", "duality_gap", ".1e")),
    ]
    caption = "The bound, the gap and the objectives here are in the SDP's stand-in for the angles." if stand_in else ""
    return across("Model and solver", {"Value": result}, fields, caption=caption, detail=True)


def _history(answer: Answer, title: str = "Iterations") -> Table:
    """Tabulate the iterations of the iterative model."""
    fields = [
        Field("Objective (pu)", "objective", ".7g"),
        *_ERRORS,
        Field("Mismatch (pu)", "mismatch_pu", ".2e"),
        Field("Damping", "damping", ".3g"),
    ]
    return numbered(title, answer.history, "No.", fields, detail=True)


def closings(result: SolveResult) -> Table:
    """Tabulate a sequence of tie closings."""
    fields = [operation.OUTCOME, operation.RATIO, operation.OBJECTIVE, operation.LOSS, operation.WITHIN_LIMITS]
    caption = "Tables that name no tie belong to the first closing."
    return down("Closings", result.closings, [Field("Tie", "name")], fields, caption=caption)


def _each_closing(result: SolveResult) -> Iterator[Table]:
    for closing in result.closings:
        before = f'before closing "{closing.name}"'
        yield operation.dispatch(f"Dispatch {before}", closing.dispatch)
        yield from operation.tie(_before_and_after(closing))
        yield operation.violations(f"Broken limits {before}", closing)
        yield _history(closing, f"Iterations {before}")


def solve(result: SolveResult) -> Iterator[Table]:
    """Yield the tables of a solve, in the order of its first screen."""
    yield _proof(result)

    yield operation.sizes(result.sizes)
    yield operation.settings(at_peak("Settings", result), result)
    if result.closings:
        yield closings(result)
        yield from _each_closing(result)
    else:
        yield operation.dispatch(at_peak("Dispatch", result), result.dispatch)

    if operations := _before_and_after(result):
        yield figures("In the AC power flow", result, operations)
    yield operation.steps(result.steps)
    if not result.closings:
        yield from operation.tie(operations)
        yield broken_limits(result)

    if result.marginal:
        yield binding_limits(result.marginal)
        yield _prices(result, result.marginal)

    yield _lines(result)
    if result.diagnosis and result.verdict != "exact":
        yield _slack_cones(result.diagnosis)
    if not result.closings:
        yield _history(result, at_peak("Iterations", result))
    yield _model(result)
