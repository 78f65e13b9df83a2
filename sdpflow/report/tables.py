"""A result's data as pandas tables, in full precision."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from sdpflow.report.settings import moving_kinds, setting_rows
from sdpflow.results.evaluation import EvaluateBatchResult, EvaluateResult
from sdpflow.results.hosting import HostResult
from sdpflow.results.inspection import LISTS, InspectResult
from sdpflow.results.plan import ReconfigureResult
from sdpflow.results.records import Operation, Part
from sdpflow.results.results import Answer, CompareResult, PowerFlowResult, Result, Row, SolveResult, SweepResult
from sdpflow.results.siting import SiteResult
from sdpflow.runtime.stored_steps import outlines, stored_steps

Record = dict[str, Any]
Named = Iterator[tuple[str, Iterable[Record]]]

_MOST_RECORDS = 50_000
"""A table is made from so many records at a time, since they take ten times its memory."""
_HEADING = ("case", "status", "summary")
_NOT_CELLS = {*Result.model_fields, "tie", "before", "predicted", "diagnosis", "marginal", "nearest", "solver"} - set(
    _HEADING
)


def _scalars(part: Part) -> Record:
    """The fields that fit in one cell."""
    return {key: value for key, value in part if key not in _NOT_CELLS and isinstance(value, str | int | float | None)}


def _terms(part: Operation | Row) -> Record:
    return {f"term_{name}": value for name, value in part.terms.items()}


def _figures(operation: Operation) -> Record:
    """Flatten an operating point's figures, and those before it, into one record."""
    record = _scalars(operation) | _terms(operation)
    record |= {f"head_current_{k}_a": amps for k, amps in enumerate(operation.head_current_a, start=1)}
    if proof := getattr(operation, "proof", None):
        record |= {f"proof_{key}": value for key, value in proof} | {"proof_domain": " ".join(proof.domain)}
    if before := getattr(operation, "before", None):
        record |= {f"before_{key}": value for key, value in _figures(before).items()}
    return record


def _by_node(**sources: Mapping[str, Mapping[str, Mapping[str, Any]]]) -> Iterator[Record]:
    """Yield one record for each bus and phase. Every source but the first lends its name to its columns."""
    records: dict[tuple[str, str], Record] = {}
    for number, (name, buses) in enumerate(sources.items()):
        for bus, phases in buses.items():
            for phase, values in phases.items():
                record = records.setdefault((bus, phase), {"bus": bus, "phase": phase})
                record |= {f"{name}_{key}" if number else key: value for key, value in values.items()}
    return iter(records.values())


def _tie(operation: Operation) -> Iterator[Record]:
    """Yield a record for each phase of the tie, before and after."""
    states = {
        "before": getattr(operation, "before", None),
        "after" if isinstance(operation, Answer) else "idle": operation,
    }
    for state, each in states.items():
        if each and each.tie:
            columns = each.tie.model_dump(exclude={"name", "phases"}, exclude_none=True)
            for k, phase in enumerate(each.tie.phases):
                yield {"tie": each.tie.name, "state": state, "phase": phase} | {key: v[k] for key, v in columns.items()}


def _details(operation: Operation, moving: list[str]) -> Named:
    """The tables of one instant. `moving` are the kinds of element whose settings are listed."""
    others = {name: getattr(operation, name, None) for name in ("before", "predicted")}
    yield "voltages", _by_node(ac=operation.voltages, **{name: each.voltages for name, each in others.items() if each})
    for name in ("dispatch", "violations", "lines", "stored"):
        yield name, map(dict, getattr(operation, name, ()))
    yield "settings", setting_rows(operation, moving)
    yield "tie", _tie(operation)
    if isinstance(operation, Answer):
        yield "prices", _by_node(prices=operation.prices)
        yield "history", ({"iteration": k} | dict(each) for k, each in enumerate(operation.history, start=1))
        if operation.marginal:
            yield "marginal_limits", map(dict, operation.marginal.limits)
            yield "marginal_prices", _by_node(prices=operation.marginal.prices)
        if operation.nearest:
            yield "nearest_dispatch", map(dict, operation.nearest.dispatch)
        if operation.diagnosis:
            yield "binding", map(dict, operation.diagnosis.binding)
            slack = operation.diagnosis.loss_cone_slack_kw
            yield "loss_cones", ({"device": device, "slack_kw": kw} for device, kw in slack.items())


def _tagged(tag: Record, tables: Named) -> Named:
    for name, records in tables:
        yield name, [tag | record | tag for record in records]


def _operated(result: PowerFlowResult | SolveResult | EvaluateResult) -> Named:
    """Yield the named tables of a result that has operating points."""
    yield "summary", [{key: getattr(result, key) for key in _HEADING} | _figures(result)]
    yield "sizes", map(dict, result.sizes)
    moving = moving_kinds(result)
    closings: Sequence[Any] = getattr(result, "closings", ())
    for number, step in enumerate(result.steps, start=1):
        yield "steps", [{"step": number} | _figures(step)]
        yield from _tagged({"step": number}, _details(step, moving))
    for number, closing in enumerate(closings, start=1):
        yield "closings", [{"closing": number, "name": closing.name} | _figures(closing)]
        yield from _tagged({"closing": number}, _details(closing, moving))
    if not result.steps and not closings:
        yield from _details(result, moving)


def _grades(result: EvaluateBatchResult) -> Named:
    yield "grades", map(dict, result.rows)


def _compare(result: CompareResult) -> Named:
    yield "compare", ({key: value for key, value in row if key != "terms"} | _terms(row) for row in result.rows)
    for model, each in result.results.items():
        yield from _tagged({"model": model}, (table for table in _operated(each) if table[0] != "summary"))


def _sweep(result: SweepResult) -> Named:
    yield "sweep", ({"point": row.point} | row.values | _scalars(row) | _terms(row) for row in result.rows)
    yield "boundaries", (boundary.values | _scalars(boundary) for boundary in result.boundaries)


def _reconfigure(result: ReconfigureResult) -> Named:
    """Yield the named tables of a reconfiguration."""
    yield "summary", [_scalars(result)]
    for period in result.periods:
        tag = {"period": period.number}
        yield "periods", [tag | {key: value for key, value in _scalars(period).items() if key != "number"}]
        if period.estimated_loss_kw is not None:
            states = [tag | {"line": name, "open": name in period.open} for name in result.switches]
            yield "switches", states
        yield from _tagged(
            tag, ((key, map(_scalars, getattr(period, key))) for key in ("taps", "curves", "violations"))
        )
        series = zip(period.step_loss_kw, period.step_v_min_pu, period.step_v_max_pu, strict=True)
        for step, (loss, lowest, highest) in enumerate(series, start=period.first_step):
            yield "steps", [tag | {"step": step, "loss_kw": loss, "v_min_pu": lowest, "v_max_pu": highest}]


def _inspected(entry: Part) -> Record:
    """Flatten an entry of `inspect` into a record. A list takes a column for each entry, as `buses_1` and `buses_2`."""
    record: Record = {}
    for key, value in entry:
        is_list = isinstance(value, list | tuple)
        record |= {f"{key}_{k}": item for k, item in enumerate(value, start=1)} if is_list else {key: value}
    return record


def _inspect(result: InspectResult) -> Named:
    for name in (*LISTS, "voltage_bases"):
        yield name, map(_inspected, getattr(result, name))


def _site(result: SiteResult) -> Named:
    """Yield the named tables of a siting."""
    yield "site", map(_inspected, result.rows)
    yield (
        "rankings",
        ({key: value for key, value in _inspected(each).items() if key != "buses"} for each in result.rankings),
    )
    if result.best is not None:
        yield from (
            table for table in _operated(result.best) if table[0] in ("dispatch", "settings", "voltages", "steps")
        )


def _host(result: HostResult) -> Named:
    scalars = [{key: value for key, value in row if not isinstance(value, list | dict)} for row in result.rows]
    yield "host", (each | {"phases": " ".join(row.phases)} for each, row in zip(scalars, result.rows, strict=True))
    yield "host_dispatch", ({"host_bus": row.bus} | dict(each) for row in result.rows for each in row.dispatch)


_KINDS: dict[str, Callable[[Any], Named]] = {
    "pf": _operated,
    "solve": _operated,
    "evaluate": _operated,
    "evaluate-batch": _grades,
    "compare": _compare,
    "sweep": _sweep,
    "inspect": _inspect,
    "site": _site,
    "host": _host,
    "reconfigure": _reconfigure,
}


def tables(result: Result) -> dict[str, pd.DataFrame]:
    """The tables by name. One with no rows is left out, and so is a `step` column with nothing in it."""
    records: dict[str, list[Record]] = {}
    pieces: dict[str, list[pd.DataFrame]] = {}
    for name, some in _KINDS[result.kind](result):
        records.setdefault(name, []).extend(some)
        pieces.setdefault(name, [])
        if len(records[name]) > _MOST_RECORDS:
            pieces[name].append(pd.DataFrame(records.pop(name)))
    for name, rows in records.items():
        pieces[name] += [pd.DataFrame(rows)] if rows else []
    frames = {name: pd.concat(some, ignore_index=True) for name, some in pieces.items() if some}
    return {
        name: frame.drop(columns="step") if "step" in frame and frame["step"].isna().all() else frame
        for name, frame in frames.items()
    }


def csv_tables(result: Result) -> dict[str, pd.DataFrame]:
    """Return the tables that are saved as CSV. What stored steps have for each node, line and limit is in their own
    files."""
    stored = stored_steps(result)
    return tables(result if stored is None else result.model_copy(update={"steps": outlines(stored, "dispatch")}))
