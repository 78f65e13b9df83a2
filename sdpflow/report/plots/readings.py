"""The parts of a result that several figures start from."""

from sdpflow.report.plots.style import NothingToDrawError, model_name
from sdpflow.results.evaluation import EvaluateResult
from sdpflow.results.records import Operation, Topology
from sdpflow.results.results import CompareResult, PowerFlowResult, Result, SolveResult
from sdpflow.results.siting import SiteResult
from sdpflow.runtime.stored_steps import outlines
from sdpflow.workflows.solve.registry import SDP

Operated = PowerFlowResult | SolveResult | EvaluateResult
UNCHANGED = "Before and after, the same"
_STATE_NAMES = {"pf": "Devices idle", "solve": "After", "evaluate": "Given dispatch"}
_SUPERLATIVES = {
    "loss_kw": "the greatest loss",
    "worst_vuf": "the worst unbalance",
    "curtailed_kw": "the most curtailment",
}


def lacking(result: Result, what: str) -> NothingToDrawError:
    return NothingToDrawError(f"{result.case}: this {result.kind} result has no {what} to draw")


def single(result: Result, what: str, model: str | None = None) -> Operated:
    """The result itself; of a comparison, that of one model, by default the trusted one.

    Of a siting it is the answer at the best place.
    """
    chosen: Result | None = result
    if isinstance(result, CompareResult):
        trusted = (result.trusted or "").split(" ")[0]
        chosen = result.results.get(model or (trusted if trusted in result.results else SDP.name))
    if isinstance(result, SiteResult):
        chosen = result.best
    if not isinstance(chosen, Operated):
        raise lacking(result, what)
    return chosen


def topology(result: Result) -> Topology:
    if result.topology is None:
        raise lacking(result, "feeder")
    return result.topology


def _shown_step(answer: Operated, by: str) -> tuple[int | None, str]:
    """The step in which the figure `by` is greatest, and why it is shown.

    Where only a horizon's summary was kept, that is always the step with the greatest loss.
    """
    if by != "loss_kw" and answer.steps:
        values = [getattr(step, by) or 0.0 for step in outlines(answer.steps)]
        worst = values.index(max(values))
        if values[worst] and answer.steps[worst].voltages:
            return worst + 1, _SUPERLATIVES[by]
    return answer.peak_step, _SUPERLATIVES["loss_kw"]


def instant(answer: Operated, by: str = "loss_kw") -> Operation:
    """The answer itself; of a horizon, the step in which the figure `by` is greatest."""
    number, _ = _shown_step(answer, by)
    step = answer.steps[number - 1] if number else answer
    return step if step.voltages else answer  # the summary has the voltages of its peak


def states(answer: Operated, by: str = "loss_kw") -> dict[str, Operation]:
    """The feeder before and after the dispatch, both in the same step of a horizon."""
    now = instant(answer, by)
    before = getattr(now, "before", None)
    named = {"Before": before, _STATE_NAMES[answer.kind]: now}
    if before and before.voltages == now.voltages:
        named = {UNCHANGED: now}
    return {name: operation for name, operation in named.items() if operation and operation.voltages}


def title(result: Result, shown: Operated, *remarks: str, instant: bool = True, by: str = "loss_kw") -> str:
    """Say which model of a comparison a figure shows, and which instant of a result that has several."""
    parts = []
    if isinstance(result, SiteResult):
        parts.append("At the best place")
    elif result is not shown and isinstance(shown, SolveResult):
        recovered = shown.dispatch_from in ("penalty", "local", "joint")
        parts.append(f"{model_name(shown.model)} model{', recovered' if recovered else ''}")
    if instant and len(closings := getattr(shown, "closings", ())) > 1:
        parts.append(f"Before the first of {len(closings)} closings")
    if instant and len(shown.steps) > 1:
        number, reason = _shown_step(shown, by)
        parts.append(f"Step {number}, which has {reason}")
    return ". ".join(filter(None, [*parts, *remarks]))
