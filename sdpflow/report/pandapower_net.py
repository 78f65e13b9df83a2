"""A result's dispatch written into a copy of the pandapower net that it came from."""

import copy
import math
from collections import defaultdict
from typing import Any

from sdpflow.errors import InputError
from sdpflow.io.pandapower.reader import feeder_from_net
from sdpflow.network.feeder import Feeder
from sdpflow.results.records import Injection
from sdpflow.results.results import Result
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study


def _nearly_equal(one: Any, other: Any) -> bool:
    """Of plain data. A net's JSON file rounds its numbers."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_nearly_equal(one[key], other[key]) for key in one)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_nearly_equal, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-9)
    return bool(one == other)


def _study_of(result: Result, net: Any) -> Study:
    study = result._source
    if study is None:
        raise InputError(f"{result.case}: a loaded result has no feeder; solve the study again")
    labels = {"name", "notes"}
    if not _nearly_equal(study.feeder.model_dump(exclude=labels), feeder_from_net(net).model_dump(exclude=labels)):
        raise InputError(f"{result.case}: the result was not computed on this net as it stands")
    return study


def _dispatch_at(result: Any, step: int | None) -> tuple[int, list[Injection]]:
    """The step, counted from 0, and its dispatch."""
    if not hasattr(result, "dispatch"):
        raise InputError(f"{result.case}: a {result.kind} result has no dispatch of its own; pass one of solve")
    operations = getattr(result, "steps", None) or [result]
    step = (getattr(result, "peak_step", None) or 1) if step is None else step
    if step not in range(1, len(operations) + 1):
        raise InputError(f"{result.case}: there is no step {step!r}; they run from 1 to {len(operations)}")
    if not operations[step - 1].voltages:
        raise InputError(f"{result.case}: there is no dispatch to write: the result is {result.status}")
    return step - 1, operations[step - 1].dispatch


def _scale(net: Any, name: str, factor: float) -> None:
    """`name` is "load.3", or "asymmetric_load.3.a" for one phase."""
    table, index, *phase = name.split(".")
    if phase:
        columns = [f"p_{phase[0]}_mw", f"q_{phase[0]}_mvar"]
    else:
        columns = ["ps_mw", "qs_mvar"] if table == "ward" else ["scaling"]
    for column in columns:
        net[table].loc[int(index), column] *= factor


def _write_powers(net: Any, problem: Problem, step: int) -> None:
    """The study's scale and profiles. A generator that a device has taken over is scaled to nothing."""
    demand = problem.demand
    factors = {generator.name: 0.0 for generator in problem.grid.feeder.generators if generator not in demand.unserved}
    factors |= {element.name: p for element, (p, _) in zip(demand.elements, demand.factors[step], strict=True)}
    for name, factor in factors.items():
        if factor != 1:
            _scale(net, name, factor)


def _write_switches(net: Any, before: Feeder, after: Feeder) -> None:
    for old, line in zip(before.lines, after.lines, strict=True):
        if (old.enabled, old.open_at) == (line.enabled, line.open_at):
            continue
        table, _, index = line.name.rpartition(".")
        net[table or "line"].loc[int(index), "closed" if table == "switch" else "in_service"] = line.enabled
        if not table and line.enabled:
            net.switch.loc[(net.switch.et == "l") & (net.switch.element == int(index)), "closed"] = True


def _write_taps(net: Any, before: Feeder, after: Feeder) -> None:
    """A study's taps are steps of 0.625 %, which a net's own changer need not have, so the rated voltage moves."""
    for old, transformer in zip(before.transformers, after.transformers, strict=True):
        table, _, index = transformer.name.rpartition(".")
        if (ratio := transformer.windings[1].tap / old.windings[1].tap) != 1:
            net[table or "trafo"].loc[int(index), "vn_mv_kv" if table else "vn_lv_kv"] *= ratio


def _name_connections(net: Any) -> None:
    """`runpp_3ph` passes over an element of any other `type`, and an sgen has none by default."""
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        net[table]["type"] = ["delta" if str(kind).lower() == "delta" else "wye" for kind in net[table]["type"]]


def _write_devices(net: Any, dispatch: list[Injection]) -> None:
    """One `asymmetric_sgen` for each device and bus. `runpp` takes the sum of its phases."""
    import pandapower

    powers: dict[tuple[str, str, str], dict[str, float]] = defaultdict(dict)
    for row in dispatch:
        connection = "delta" if len(row.phase) == 2 else "wye"
        phase = row.phase[0]
        columns = powers[row.device, row.bus, connection]
        columns |= {f"p_{phase}_mw": row.p_kw / 1e3, f"q_{phase}_mvar": row.q_kvar / 1e3}
    for (device, bus, connection), columns in powers.items():
        pandapower.create_asymmetric_sgen(net, int(bus), name=device, type=connection, **columns)


def net_with_dispatch(result: Result, net: Any, step: int | None) -> Any:
    index, dispatch = _dispatch_at(result, step)
    study = _study_of(result, net)
    problem = build_problem(study)
    net = copy.deepcopy(net)
    _write_powers(net, problem, index)
    _write_switches(net, study.feeder, problem.grid.feeder)
    _write_taps(net, study.feeder, problem.grid.feeder)
    _write_devices(net, dispatch)
    _name_connections(net)
    return net
