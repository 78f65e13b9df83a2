"""The parts of a result that several figures start from."""

from sdpflow.io.records import Operation, Topology
from sdpflow.io.results import CompareResult, PowerFlowResult, Result, SolveResult
from sdpflow.report.plots.style import NothingToDrawError


def lacking(result: Result, what: str) -> NothingToDrawError:
    return NothingToDrawError(f"{result.case}: this {result.kind} result has no {what} to draw")


def single(result: Result, what: str, model: str | None = None) -> PowerFlowResult | SolveResult:
    """The result itself; of a comparison, that of one model, by default the trusted one."""
    chosen: Result | None = result
    if isinstance(result, CompareResult):
        trusted = (result.trusted or "").split(" ")[0]
        chosen = result.results.get(model or (trusted if trusted in result.results else "sdp"))
    if not isinstance(chosen, PowerFlowResult | SolveResult):
        raise lacking(result, what)
    return chosen


def topology(result: Result) -> Topology:
    if result.topology is None:
        raise lacking(result, "feeder")
    return result.topology


def states(result: PowerFlowResult | SolveResult) -> dict[str, Operation]:
    """The feeder before and after the dispatch, both in the same step of a horizon."""
    now = result.steps[result.peak_step - 1] if result.peak_step else result
    named = {"Before": getattr(now, "before", None), "After" if isinstance(result, SolveResult) else "Idle": now}
    return {name: operation for name, operation in named.items() if operation and operation.voltages}


def when(result: PowerFlowResult | SolveResult) -> str:
    """Which instant the top level of a result shows, if it has several."""
    if closings := getattr(result, "closings", ()):
        return f"Before the first of {len(closings)} closings" if len(closings) > 1 else ""
    return f"Step {result.peak_step}, which has the greatest loss" if len(result.steps) > 1 else ""
