"""A study's problem as a certificate states it: the live elements in engineering units. See
docs/certificate-format.md."""

from collections.abc import Iterator, Sequence

import numpy as np

from sdpflow.certificate.controls import controls, settings
from sdpflow.certificate.names import (
    branch_number,
    complex_pairs,
    live_phases,
    live_ports,
    node_at,
    node_names,
    pairs_of,
)
from sdpflow.checker.schema import Json
from sdpflow.formulations.devices.equal_powers import earlier_steps
from sdpflow.formulations.devices.kinds import kinds
from sdpflow.formulations.limits import bands
from sdpflow.formulations.objective import ANGLE_TERMS, nominal_angles
from sdpflow.formulations.operations import follows_on
from sdpflow.formulations.topologies.arcs import arcs_of
from sdpflow.network.cache import cached
from sdpflow.network.feeder import CONSTANT_POWER, Line, Load, Matrix, Transformer
from sdpflow.network.grid import Branch, Grid
from sdpflow.network.per_unit import OPEN_SHARE
from sdpflow.network.sparse import GROUND
from sdpflow.powerflow.circuit import held_shunts
from sdpflow.powerflow.compensation import free_elements, open_positions
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.study.controls import Bank
from sdpflow.study.decision import Configuration
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem


def _live_part(matrix: Matrix | None, places: list[int]) -> Json:
    return None if matrix is None else [[matrix[i][j] for j in places] for i in places]


def _branches(grid: Grid, kind: str) -> list[Branch]:
    return [branch for branch in grid.branches if branch.kind == kind]


def _line(grid: Grid, branch: Branch, line: Line) -> Json:
    names = node_names(grid, branch.nodes)
    matrices = {key: _live_part(getattr(line, key), branch.places) for key in ("r_ohm", "x_ohm", "g_us", "b_us")}
    return {"name": line.name, "conductors": [names[k :: len(names) // 2] for k in branch.places], **matrices}


def _transformer(grid: Grid, branch: Branch, transformer: Transformer, free: dict[object, int]) -> Json:
    phases = len(transformer.windings[0].coils)
    coils = np.reshape(node_names(grid, branch.nodes[: 2 * phases * len(transformer.windings)]), (-1, phases, 2))
    windings = []
    for number, winding in enumerate(transformer.windings, start=1):
        setting = free.get((transformer.name, number))
        groundings = [(node_at(grid, winding.bus, n), [g, b]) for w, n, g, b in transformer.grounding_us if w == number]
        windings.append(
            {
                "coils": coils[number - 1, live_phases(branch, transformer)].tolist(),
                "kv": winding.kv,
                "r_pct": winding.r_pct,
                "tap": winding.ratio if setting is None else None,
                "setting": setting,
                "groundings_us": [[*node_names(grid, [node]), y] for node, y in groundings if node is not None],
            }
        )
    return {
        "name": transformer.name,
        "kva": transformer.kva / phases,
        "windings": windings,
        "x_pct": list(transformer.x_pct),
        "core_pct": [transformer.no_load_loss_pct, 0.0 - transformer.magnetising_pct],
    }


def _shunts(grid: Grid, free: dict[object, int]) -> Iterator[Json]:
    """The feeder's shunts, and the leak that holds a section with no admittance to ground."""

    def stated(name: str, ports: list[tuple[int, int, complex]], share: float, setting: int | None) -> Json:
        y_us = complex_pairs([share * y for *_, y in ports])
        return {"name": name, "ports": [node_names(grid, port[:2]) for port in ports], "y_us": y_us, "setting": setting}

    for shunt in grid.feeder.shunts:
        share = 1.0 if shunt.name in free else max(shunt.share_at(shunt.position), OPEN_SHARE)
        yield stated(shunt.name, live_ports(grid, shunt), share, free.get(shunt.name))
    leak = (held_shunts(grid) - grid.Y).diagonal() * 1e9 * grid.base_kva / grid.volts**2
    yield stated("leak", [(node, GROUND, leak[node]) for node in np.flatnonzero(leak).tolist()], 1.0, None)


def _network(problem: Problem) -> Json:
    grid = problem.grid
    keys = (each.shunt.name if isinstance(each, Bank) else each.key for each in free_elements(problem))
    free: dict[object, int] = {key: number for number, key in enumerate(keys)}
    feeder = grid.feeder
    lines = {line.name: line for line in feeder.lines}
    transformers = {transformer.name: transformer for transformer in feeder.transformers}
    kv = {bus.name: bus.kv_ln for bus in feeder.buses}
    nodes = range(len(grid.emf), len(grid.nodes))
    phases = pairs_of(grid, grid.monitored.rows)
    return {
        "nodes": {name: kv[grid.terminals[node][0]] for node, name in zip(nodes, node_names(grid, nodes), strict=True)},
        "buses": [
            {"name": bus, "phases": [phases[row] for row in rows.values()]}
            for bus, rows in grid.monitored.at_bus.items()
        ],
        "sources": [
            {"name": source.name, "nodes": [f"{source.bus}.{number}" for number in source.nodes]}
            | {key: _live_part(getattr(source, key), list(range(len(source.nodes)))) for key in ("r_ohm", "x_ohm")}
            for source in feeder.sources
        ],
        "lines": [_line(grid, branch, lines[branch.name]) for branch in _branches(grid, "line")],
        "transformers": [
            _transformer(grid, each, transformers[each.name], free) for each in _branches(grid, "transformer")
        ],
        "shunts": [shunt for shunt in _shunts(grid, free) if shunt["ports"]],
        "settings": list(settings(problem)),
        "controls": list(controls(problem)),
    }


def _given_phases(problem: Problem) -> np.ndarray:
    """The device phases that nobody dispatches. The certificate states them as loads."""
    phases = problem.demand.device_phases
    return np.setdiff1d(np.arange(len(phases)), phases.dispatched)


def _phase_name(problem: Problem, index: int) -> str:
    row = problem.demand.device_phases.rows[index]
    return f"{row.device} at {row.bus} {row.phase}"


def _loads(problem: Problem) -> Iterator[Json]:
    demand = problem.demand
    ports: list[list[int]] = [[] for _ in demand.elements]
    for element, port in demand.element_ports.tolist():
        ports[element].append(port)

    def load(name: str, ports: list[int], kv: float, *laws: Sequence[Sequence[float]]) -> Json:
        p_law, q_law = ([list(term) for term in law] for law in laws)
        return {"name": name, "ports": ports, "kv": kv, "p_law": p_law, "q_law": q_law}

    for each, own in zip(demand.elements, ports, strict=True):
        yield load(each.name, own, each.kv, each.p_law, each.q_law)
    for k in _given_phases(problem).tolist():
        yield load(_phase_name(problem, k), [int(demand.device_port[k])], 1.0, CONSTANT_POWER, CONSTANT_POWER)


def _or_none(number: int) -> int | None:
    return None if number < 0 else int(number)


def _store(problem: Problem, members: np.ndarray) -> Json:
    """The store on the link of some device phases, at its largest size."""
    phases, base_kva = problem.demand.device_phases, problem.grid.base_kva
    least, most, start = (phases.energy[members].sum(axis=0) * base_kva).tolist()
    end = float(phases.final_energy[members].sum() * base_kva)
    row = phases.rows[members[0]]
    return {
        "range": [least, most],
        "start": start,
        "end": end,
        "cycle": row.cycle_steps,
        "efficiency": list(row.efficiency),
    }


@cached
def _earlier_steps(problem: Problem) -> np.ndarray:
    return earlier_steps(problem.demand.device_phases, problem.demand.idle)


def _devices(problem: Problem) -> Json:
    phases, base_kva = problem.demand.device_phases, problem.grid.base_kva
    converters = [
        {
            "name": _phase_name(problem, k),
            "port": int(problem.demand.device_port[k]),
            "kva": phases.rows[k].rating * base_kva,
            "loss": phases.rows[k].loss,
            "idle_loss": phases.rows[k].idle_loss,
            "quadratic_loss": phases.rows[k].quadratic_loss,
            "curtailable": phases.rows[k].control == "curtail",
            "size": _or_none(phases.size_number[k]),
            "balanced_with": None
            if phases.first_phase[k] == k
            else int(np.searchsorted(phases.dispatched, phases.first_phase[k])),
        }
        for k in phases.dispatched.tolist()
    ]
    links = []
    for control in ("sop", "ess"):
        index = phases.of(control)
        for first in np.unique(phases.link[index]).tolist():
            members = index[phases.link[index] == first]
            links.append(
                {
                    "name": f"{phases.rows[first].device} link {phases.rows[first].link}",
                    "converters": np.searchsorted(phases.dispatched, members).tolist(),
                    "kwh": _store(problem, members) if control == "ess" else None,
                }
            )
    sizes = [
        {"name": row.device, "least": list(row.least_size), "cost": list(row.full_cost or ())}
        for row in map(phases.rows.__getitem__, phases.sized)
    ]
    return {"converters": converters, "links": links, "sizes": sizes}


def _converter_ranges(problem: Problem, step: Step, index: int) -> Json:
    phases, base_kva = problem.demand.device_phases, problem.grid.base_kva
    p = np.stack([phases.p_min, phases.p_max], axis=1).reshape(-1, 2)
    q = np.stack([np.maximum(phases.q_min, -phases.rating), np.minimum(phases.q_max, phases.rating)], axis=1)
    for kind in kinds(phases):
        low, high = kind.active_range(step.idle[kind.index])
        p[kind.index] = np.stack([np.maximum(p[kind.index, 0], low), np.minimum(p[kind.index, 1], high)], axis=1)
    q[step.idle.real <= phases.q_above_p] = 0.0
    return [
        {
            "kw": (p[k] * base_kva).tolist(),
            "kvar": (q[k] * base_kva).tolist(),
            "idle": complex_pairs(step.idle[k] * base_kva),
            "as_in_step": list(map(_or_none, earlier)),
        }
        for k, earlier in zip(phases.dispatched, _earlier_steps(problem)[index], strict=True)
    ]


def _step(problem: Problem, index: int) -> Json:
    demand, grid = problem.demand, problem.grid
    step = demand.step(index)
    live_ports = np.bincount(demand.element_ports[:, 0], minlength=len(demand.elements))
    drawn = [
        complex(each.kw * p, each.kvar * q) * (1 if isinstance(each, Load) else -1) * live / len(each.ports)
        for each, (p, q), live in zip(demand.elements, demand.factors[index], live_ports, strict=True)
    ]
    injected = step.idle.copy()
    hinges = []
    if (curves := step.curves) is not None:
        injected[demand.volt_var] += curves.base
        for phase, hinge in np.argwhere(curves.gains):
            gain = complex_pairs(-curves.gains[phase, hinge] * grid.base_kva)
            hinges.append([int(curves.readings.port[phase]), float(curves.knots[phase, hinge]), gain])
    emf_kv = problem.at(step).grid.emf * grid.volts[: len(grid.emf)] / 1e3
    starts = np.cumsum([len(source.nodes) for source in grid.feeder.sources])[:-1]
    return {
        "emf_kv": [complex_pairs(own) for own in np.split(emf_kv, starts)],
        "price": float(step.price),
        "weight": float(step.weight),
        "loads": complex_pairs([*drawn, *(-injected[_given_phases(problem)] * grid.base_kva)]),
        "follows_on": bool(follows_on(problem, [index])[0]),
        "hinges": hinges,
        "positions": open_positions(problem, index).tolist(),
        "converters": _converter_ranges(problem, step, index),
    }


def _limits(problem: Problem) -> Json:
    grid = problem.grid
    stated: Json = {"voltage": [], "unbalance": problem.study.settings.limits.vuf_max, "lines": [], "windings": []}
    for band in bands(problem):
        rows = band.quantity.rows
        if band.quantity.of == "voltage" and band.quantity.over is None:
            between = ~np.isclose(np.abs(rows.data[rows.indptr[:-1]]), 1.0)
            ends = zip(pairs_of(grid, rows), band.lower.tolist(), band.upper.tolist(), between.tolist(), strict=True)
            stated["voltage"] += [
                {"nodes": pair, "min": low or None, "max": high if high < np.inf else None, "line_to_line": scaled}
                for pair, low, high, scaled in ends
            ]
    amps = dict(
        zip(problem.limited_conductors.tolist(), problem.i_max * grid.amps[problem.limited_conductors], strict=True)
    )
    for number, branch in enumerate(_branches(grid, "line")):
        if branch.conductors[0] in amps:
            stated["lines"].append({"line": number, "amps": float(f"{amps[branch.conductors[0]]:.15g}")})
    transformers = {transformer.name: transformer for transformer in grid.feeder.transformers}
    for number, branch in enumerate(
        _branches(grid, "transformer") if problem.study.settings.limits.transformer_ratings else ()
    ):
        transformer = transformers[branch.name]
        for k, winding in enumerate(transformer.windings):
            kva = winding.rated_kva or transformer.windings[0].rated_kva or transformer.kva
            stated["windings"].append({"transformer": number, "winding": k, "kva": kva / len(winding.coils)})
    return stated


def _objective(problem: Problem) -> Json:
    """The references of the angles come from the voltages with no load."""
    grid, weights, matching = problem.grid, problem.weights, problem.matching
    flat = PowerFlow(problem).flat.V if weights.keys() & set(ANGLE_TERMS) else np.zeros(len(grid.nodes))
    phases = pairs_of(grid, grid.monitored.rows)
    match = []
    if matching is not None and weights.keys() & {"magnitude_match", "angle_match"}:
        references = matching.target if matching.far is None else (grid.monitored.rows @ flat)[matching.near]
        for k, (near, reference) in enumerate(zip(matching.near, references.tolist(), strict=True)):
            far = None if matching.far is None else phases[matching.far[k]]
            target = {"v_pu": 0.0 if far else abs(reference), "angle_deg": float(np.angle(reference, deg=True))}
            match.append({"near": phases[near], "far": far, **target})
    balance = np.round(np.degrees(nominal_angles(grid, flat))).tolist() if "angle_balance" in weights else []
    return {
        "objective": {name: float(weight) for name, weight in weights.items()},
        "balance_deg": balance,
        "match": match,
    }


def _switches(problem: Problem) -> Iterator[Json]:
    """A line that the feeder has open at one end stays charged from the other."""
    arcs = arcs_of(problem)
    lines = {line.name: line for line in problem.grid.feeder.lines}
    for branch in arcs.radial.switches:
        line = lines[branch.name]
        ends = sorted({(conductor - 1, end - 1) for end, conductor in line.open_at if conductor - 1 in branch.places})
        is_charged = line.enabled and line.is_open and (line.b_us or line.g_us) and len(ends) < 2 * len(branch.places)
        loose = [[branch.places.index(conductor), end] for conductor, end in ends] if is_charged else []
        yield {"line": branch_number(arcs.meshed.grid, branch), "loose": loose}


def open_switches(problem: Problem, configuration: Configuration) -> list[int]:
    """The numbers of the switches of a study's own problem that are open in a configuration."""
    if not problem.study.settings.switches.choose:
        return []
    return [int(number) for number in np.flatnonzero(~arcs_of(problem).closed_in(configuration))]


@cached
def statement(problem: Problem) -> Json:
    """The `problem` of a certificate, for a study's own problem. Any switches are stated closed."""
    switches = []
    if problem.study.settings.switches.choose:
        switches = list(_switches(problem))
        problem = arcs_of(problem).meshed
    grid = problem.grid
    return {
        "base_kva": grid.base_kva,
        "step_hours": problem.study.step_hours,
        "limit_tolerance": problem.options.limit_tolerance,
        "gap_tolerance": problem.options.gap_tolerance,
        **_network(problem),
        "switches": switches,
        "ports": [node_names(grid, pair) for pair in problem.demand.ports.tolist()],
        "loads": list(_loads(problem)),
        **_devices(problem),
        "limits": _limits(problem),
        **_objective(problem),
        "steps": [_step(problem, index) for index in range(problem.study.steps)],
    }
