"""The parts of a result that several figures start from."""

from sdpflow.analysis.registry import SDP
from sdpflow.report.plots.style import NothingToDrawError, model_name
from sdpflow.results.evaluation import EvaluateResult
from sdpflow.results.records import Operation, Topology
from sdpflow.results.results import CompareResult, PowerFlowResult, Result, SolveResult

Operated = PowerFlowResult | SolveResult | EvaluateResult
_STATE_NAMES = {"pf": "Devices idle", "solve": "After", "evaluate": "Given dispatch"}


def lacking(result: Result, what: str) -> NothingToDrawError:
    return NothingToDrawError(f"{result.case}: this {result.kind} result has no {what} to draw")


def single(result: Result, what: str, model: str | None = None) -> Operated:
    """The result itself; of a comparison, that of one model, by default the trusted one."""
    chosen: Result | None = result
    if isinstance(result, CompareResult):
        trusted = (result.trusted or "").split(" ")[0]
        chosen = result.results.get(model or (trusted if trusted in result.results else SDP.name))
    if not isinstance(chosen, Operated):
        raise lacking(result, what)
    return chosen


def topology(result: Result) -> Topology:
    if result.topology is None:
        raise lacking(result, "feeder")
    return result.topology


def states(result: Operated) -> dict[str, Operation]:
    """The feeder before and after the dispatch, both in the same step of a horizon."""
    now = result.steps[result.peak_step - 1] if result.peak_step else result
    if not now.voltages:  # only the summary was kept, and it has the voltages of this step
        now = result
    before = getattr(now, "before", None)
    named = {"Before": before, _STATE_NAMES[result.kind]: now}
    if before and before.voltages == now.voltages:
        named = {"Before and after, the same": now}
    return {name: operation for name, operation in named.items() if operation and operation.voltages}


def title(result: Result, shown: Operated, *remarks: str, instant: bool = True) -> str:
    """Which model of a comparison a figure shows, and which instant of a result that has several."""
    parts = []
    if result is not shown and isinstance(shown, SolveResult):
        parts.append(f"{model_name(shown.model)} model{', recovered' * (shown.dispatch_from in ('penalty', 'local'))}")
    if instant and len(closings := getattr(shown, "closings", ())) > 1:
        parts.append(f"Before the first of {len(closings)} closings")
    if instant and len(shown.steps) > 1:
        parts.append(f"Step {shown.peak_step}, which has the greatest loss")
    return ". ".join(filter(None, [*parts, *remarks]))
