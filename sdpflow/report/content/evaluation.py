"""The tables of `evaluate`."""

from collections.abc import Iterator

from sdpflow.report.content import operation
from sdpflow.report.content.answer import at_peak, figures
from sdpflow.report.page import Field, Table, across, down
from sdpflow.results.evaluation import EvaluateBatchResult, EvaluateResult
from sdpflow.wording.gaps import gap_percent

_GAP = Field("Gap (%)", lambda record: gap_percent(record.gap))
_BENCHMARK = (
    Field("Proven lower bound (pu)", "lower_bound", ".7g"),
    Field("Objective that solve reaches (pu)", "best_objective", ".7g"),
)


def single(result: EvaluateResult) -> Iterator[Table]:
    """Yield the tables of one evaluated dispatch."""
    yield figures("In the AC power flow", result, {"Value": result})
    yield operation.violations("Broken limits", result)
    yield across("Against the study's optimum", {"Value": result}, [*_BENCHMARK, _GAP])
    yield operation.sizes(result.sizes)
    yield operation.settings(at_peak("Settings", result), result)
    yield operation.dispatch(at_peak("Dispatch", result), result.dispatch)
    yield from operation.tie({"Given": result})
    yield operation.steps(result.steps)


def batch(result: EvaluateBatchResult) -> Iterator[Table]:
    """Yield the tables of a batch of evaluated dispatches."""
    best_first = sorted(result.rows, key=lambda row: (not row.feasible, row.objective is None, row.objective))
    fields = [operation.OBJECTIVE, _GAP, operation.LOSS, operation.LOWEST, operation.HIGHEST, operation.WITHIN_LIMITS]
    yield down("Dispatches, the best first", best_first, [Field("Name", "name")], fields, brief=20)
    failing = [row for row in result.rows if not row.feasible]
    yield down("Not feasible", failing, [Field("Name", "name"), Field("Fault", "message")], (), brief=8)
    yield across("The study's optimum", {"Value": result}, _BENCHMARK)
