"""A result's dispatch written into a copy of the pandapower net that it came from."""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.pandapower.reader import feeder_from_net
from sdpflow.network.feeder import Feeder
from sdpflow.report.dispatch_scripts import problem_at
from sdpflow.results.records import Injection, Size
from sdpflow.results.results import Result
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study


def _nearly_equal(one: Any, other: Any) -> bool:
    """Compare plain data loosely, since a net's JSON file rounds its numbers."""
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_nearly_equal(one[key], other[key]) for key in one)
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(_nearly_equal, one, other))
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=1e-6, abs_tol=1e-9)
    return bool(one == other)


def _study_of(result: Result, net: Any) -> Study:
    """Return a result's study, and refuse a net on which it was not computed."""
    study = result._source
    if study is None:
        raise InputError(f"{result.case}: a loaded result has no feeder; solve the study again")
    labels = {"name", "notes"}
    if not _nearly_equal(study.feeder.model_dump(exclude=labels), feeder_from_net(net).model_dump(exclude=labels)):
        raise InputError(f"{result.case}: the result was not computed on this net as it stands")
    return study


def _operation_at(result: Any, step: int | None) -> tuple[int, Any]:
    """Return the step, counted from 0, and its operating point."""
    if not hasattr(result, "dispatch"):
        raise InputError(f"{result.case}: a {result.kind} result has no dispatch of its own; pass one of solve")
    operations = getattr(result, "steps", None) or [result]
    step = (getattr(result, "peak_step", None) or 1) if step is None else step
    if step not in range(1, len(operations) + 1):
        raise InputError(f"{result.case}: there is no step {step!r}; they run from 1 to {len(operations)}")
    if not operations[step - 1].voltages:
        raise InputError(f"{result.case}: there is no dispatch to write: the result is {result.status}")
    return step - 1, operations[step - 1]


def _freeze(net: Any, feeder: Feeder, factors: Mapping[str, np.ndarray]) -> None:
    """Replace each `gen` and `xward`, which would hold its voltage again, by the fixed powers that the result had."""
    import pandapower

    for generator in feeder.generators:
        table, index, *_ = generator.name.split(".")
        if table not in ("gen", "xward"):
            continue
        p, q = factors.get(generator.name, (1.0, 1.0))
        bus = int(generator.bus)
        pandapower.create_sgen(net, bus, p * generator.kw / 1e3, q * generator.kvar / 1e3, name=generator.name)
        if table == "xward":
            powers = net.xward.loc[int(index), ["ps_mw", "qs_mvar", "pz_mw", "qz_mvar"]]
            pandapower.create_ward(net, bus, *powers, name=f"xward.{index}")
        net[table].loc[int(index), "in_service"] = False


def _scale(net: Any, name: str, p: float, q: float) -> None:
    """Multiply an element's two powers. `name` is "load.3", or "asymmetric_load.3.a" for one phase."""
    table, index, *phase = name.split(".")
    if phase:
        columns = {f"p_{phase[0]}_mw": p, f"q_{phase[0]}_mvar": q}
    elif table in ("ward", "xward"):
        columns = {"ps_mw": p, "qs_mvar": q}
    else:
        columns = {"scaling": p} if p == q or table == "motor" else {"p_mw": p, "q_mvar": q}
    for column, factor in columns.items():
        net[table].loc[int(index), column] *= factor


def _write_powers(net: Any, problem: Problem, step: int) -> None:
    """Write the study's scale and profiles. A generator that a device has taken over is scaled to nothing."""
    demand = problem.demand
    feeder = problem.grid.feeder
    factors = {generator.name: np.zeros(2) for generator in feeder.generators if generator not in demand.unserved}
    factors |= {element.name: pair for element, pair in zip(demand.elements, demand.factors[step], strict=True)}
    for name, (p, q) in factors.items():
        if (p, q) != (1, 1) and not name.startswith("gen.") and not name.endswith(".source"):
            _scale(net, name, p, q)
    _freeze(net, feeder, factors)


def _write_switches(net: Any, before: Feeder, after: Feeder) -> None:
    for old, line in zip(before.lines, after.lines, strict=True):
        if (old.enabled, old.open_at) == (line.enabled, line.open_at):
            continue
        table, _, index = line.name.rpartition(".")
        net[table or "line"].loc[int(index), "closed" if table == "switch" else "in_service"] = line.enabled
        if not table and line.enabled:
            net.switch.loc[(net.switch.et == "l") & (net.switch.element == int(index)), "closed"] = True


def _write_tap(net: Any, name: str, bus: str, change: float, has_changer: bool) -> None:
    """Multiply a winding's turns by `change`: with the net's own changer if it has one, else by its rated voltage."""
    table, index, *_ = name.split(".") if "." in name else ("trafo", name)
    row = net[table].loc[int(index)]
    if has_changer:
        step = row.tap_step_percent / 100
        ratio = change * (1 + (row.tap_pos - row.tap_neutral) * step)
        net[table].loc[int(index), "tap_pos"] = round(row.tap_neutral + (ratio - 1) / step)
    else:
        side = next(side for side in ("lv", "mv", "hv") if row.get(f"{side}_bus") == int(bus))
        net[table].loc[int(index), f"vn_{side}_kv"] *= change


def _write_taps(net: Any, before: Feeder, after: Feeder) -> None:
    changers = {(regulator.transformer, regulator.winding) for regulator in before.regulators}
    for old, transformer in zip(before.transformers, after.transformers, strict=True):
        for number, (was, winding) in enumerate(zip(old.windings, transformer.windings, strict=True), start=1):
            if winding.tap != was.tap:
                _write_tap(net, old.name, winding.bus, winding.tap / was.tap, (old.name, number) in changers)


def _write_shunts(net: Any, before: Feeder, after: Feeder) -> None:
    """Write the steps that are on. A bank that the study holds off is absent from `after`."""
    steps_on = {shunt.name: shunt.share_at(shunt.position) for shunt in after.shunts}
    for shunt in before.shunts:
        table, _, index = shunt.name.partition(".")
        if table == "shunt":
            as_read = net.shunt.at[int(index), "step"] or 1  # the shunt's admittance is that of so many steps
            net.shunt.loc[int(index), "step"] = round(as_read * steps_on.get(shunt.name, 0), 6)


def _name_connections(net: Any) -> None:
    """Type each element "wye" or "delta". `runpp_3ph` passes over any other, and an sgen has no type by default."""
    for table in ("load", "sgen", "asymmetric_load", "asymmetric_sgen"):
        net[table]["type"] = ["delta" if str(kind).lower() == "delta" else "wye" for kind in net[table]["type"]]


def _write_devices(net: Any, dispatch: list[Injection], sizes: list[Size]) -> None:
    """Add one `asymmetric_sgen` for each device and bus, rated if it is sized. `runpp` takes the sum of its phases."""
    import pandapower

    powers: dict[tuple[str, str, str], dict[str, float]] = defaultdict(dict)
    for row in dispatch:
        connection = "delta" if len(row.phase) == 2 else "wye"
        phase = row.phase[0]
        columns = powers[row.device, row.bus, connection]
        columns |= {f"p_{phase}_mw": row.p_kw / 1e3, f"q_{phase}_mvar": row.q_kvar / 1e3}
    kva = {size.device: size.kva for size in sizes}
    for (device, bus, connection), columns in powers.items():
        if device in kva:
            columns["sn_mva"] = kva[device] / 1e3 * sum(key.startswith("p_") for key in columns)
        pandapower.create_asymmetric_sgen(net, int(bus), name=device, type=connection, **columns)


def net_with_dispatch(result: Result, net: Any, step: int | None) -> Any:
    """Return a copy of the net in the state of one step of a result."""
    index, operation = _operation_at(result, step)
    study = _study_of(result, net)
    problem = problem_at(build_problem(study), operation)
    before = study.feeder
    after = problem.grid.feeder
    net = copy.deepcopy(net)
    _write_powers(net, problem, index)
    _write_switches(net, before, after)
    _write_taps(net, before, after)
    _write_shunts(net, before, after)
    _write_devices(net, operation.dispatch, operation.sizes)
    _name_connections(net)
    return net
