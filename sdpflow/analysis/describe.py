"""From per-unit arrays to the records of a result, in engineering units."""

from functools import cached_property
from typing import Any

import numpy as np

from sdpflow.acflow.flow import PowerFlow
from sdpflow.acflow.solution import FlowSolution
from sdpflow.analysis.replay import DispatchEvaluator, Replay
from sdpflow.analysis.run import finite
from sdpflow.models.measures import reference_voltages
from sdpflow.network.feeder import node_name
from sdpflow.network.problem import Problem, build_problem, listing
from sdpflow.network.switching import with_switches
from sdpflow.network.wiring import HIDDEN
from sdpflow.results.records import Injection, Operation, Prediction, Stored, Tie


def by_bus(labels: list[tuple[str, str]], **columns: np.ndarray) -> dict[str, dict[str, Any]]:
    table: dict[str, dict[str, Any]] = {}
    for (bus, phase), *values in zip(labels, *(column.tolist() for column in columns.values()), strict=True):
        table.setdefault(bus, {})[phase] = dict(zip(columns, values, strict=True))
    return table


def phasor_errors(predicted: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """Sankur et al.'s (32) and (33), in per unit and degrees."""
    return float(np.abs(np.abs(predicted) - np.abs(true)).max()), float(
        np.abs(np.angle(predicted * true.conj(), deg=True)).max()
    )


class Describer:
    def __init__(self, evaluator: DispatchEvaluator) -> None:
        self.evaluator, self.problem, self.grid = evaluator, evaluator.problem, evaluator.problem.grid
        named = sorted(
            (index for (_, number), index in self.grid.nodes.items() if number < HIDDEN), key=self._reading_order
        )
        self._nodes = np.array(named, np.intp)
        self._limited = reference_voltages(self.problem).rows
        self._labels = [(bus, node_name(number)) for bus, number in map(self.grid.terminals.__getitem__, named)]

    def _reading_order(self, node: int) -> tuple[int, int]:
        bus, number = self.grid.terminals[node]
        return next(iter(self.grid.bus_nodes[bus].values())), number

    def operation(self, replay: Replay, k: int) -> dict[str, Any]:
        """The fields of an `Operation` for step `k` of a replay."""
        state, kva = replay.states[k], self.grid.base_kva
        dispatch = [
            Injection(device=row.device, bus=row.bus, phase=row.phase, p_kw=s.real + 0.0, q_kvar=s.imag + 0.0)
            for row, s in zip(
                self.problem.demand.device_phases.rows, (np.nan_to_num(state.dispatch) * kva).tolist(), strict=True
            )
        ]
        if not state.converged:
            return {"dispatch": dispatch}
        V, monitored, source = state.V[self._nodes], np.abs(self._limited @ state.V), state.head_power.sum() * kva
        curtailable = self.problem.demand.device_phases.of("curtail")
        return {
            "objective": replay.objectives[k],
            "terms": replay.terms[k],
            "feasible": not replay.violations[k],
            "violations": replay.violations[k],
            "loss_kw": float(state.loss) * kva,
            "converter_loss_kw": float(state.converter_loss) * kva,
            "source_kw": source.real,
            "source_kvar": source.imag,
            "head_current_a": (np.abs(state.head_current) * self.grid.amps[: len(state.head_current)]).tolist(),
            "unbalance_index": finite(np.sum(state.unbalance**2)),
            "worst_vuf": finite(state.unbalance.max()) if len(state.unbalance) else None,
            "curtailed_kw": float((state.step.idle - state.dispatch).real[curtailable].clip(min=0.0).sum()) * kva,
            "v_min_pu": monitored.min(),
            "v_max_pu": monitored.max(),
            "tie": self._tie(state, k),
            "dispatch": dispatch,
            "voltages": by_bus(
                self._labels, pu=np.abs(V), volts=np.abs(V) * self.grid.volts[self._nodes], deg=np.angle(V, deg=True)
            ),
        }

    def before(self, k: int) -> Operation:
        return Operation(**self.operation(self.evaluator.before, k))

    def stored(self, replay: Replay, k: int) -> list[Stored]:
        device_phases = self.problem.demand.device_phases
        energy = self.evaluator.stored(replay.dispatch)[k] * self.grid.base_kva
        return [
            Stored(device=device_phases.rows[c].device, phase=device_phases.rows[c].phase, kwh=energy[c])
            for c in device_phases.of("ess")
        ]

    def prediction(
        self, objective: float | None, monitored: np.ndarray, currents: np.ndarray, state: FlowSolution
    ) -> Prediction:
        errors = phasor_errors(monitored, state.monitored) if state.converged else (None, None)
        amps, degrees = (np.abs(currents) * self.grid.amps).tolist(), np.angle(currents, deg=True).tolist()
        return Prediction(
            objective=finite(objective),
            magnitude_error_pu=errors[0],
            angle_error_deg=errors[1],
            voltages=by_bus(self.grid.monitored.labels, pu=np.abs(monitored), deg=np.angle(monitored, deg=True)),
            currents={
                branch.name: [{"amps": amps[k], "deg": degrees[k]} for k in branch.conductors]
                for branch in self.grid.branches
                if branch.kind == "line" and not np.isnan(amps[branch.conductors.start])
            },
        )

    def prices(self, prices: np.ndarray) -> dict[str, dict[str, Any]]:
        known = ~np.isnan(prices[self._nodes])
        labels = [label for label, keep in zip(self._labels, known, strict=True) if keep]
        return by_bus(labels, p=prices[self._nodes[known]].real, q=prices[self._nodes[known]].imag)

    @cached_property
    def _closed(self) -> PowerFlow:
        match = self.problem.matching
        assert match is not None and match.tie is not None
        return PowerFlow(build_problem(self.problem.study, with_switches(self.grid.feeder, (), [match.tie.name])))

    def _tie(self, state: FlowSolution, k: int) -> Tie | None:
        match, grid = self.problem.matching, self.grid
        if match is None:
            return None
        near, far = state.monitored[match.near], match.target if match.far is None else state.monitored[match.far]
        powers = {}
        line = match.tie
        ends = (
            [[grid.nodes.get((bus, n)) for n in nodes] for bus, nodes in zip(line.buses, line.nodes, strict=True)]
            if line
            else []
        )
        if line and all(node is not None for end in ends for node in end):
            V1, V2 = (state.V[end] * grid.volts[end] for end in map(np.array, ends))
            Z = np.array(line.r_ohm) + 1j * np.array(line.x_ohm)
            if np.linalg.matrix_rank(Z) == len(Z):
                powers["open"] = V1 * np.linalg.solve(Z, V1 - V2).conj() / 1e3
            closed = self._closed.solve(self._closed.problem.demand.step(self.evaluator.indices[k]), state.dispatch)
            branch = next(b for b in closed.problem.grid.branches if b.kind == "line" and b.name == line.name)
            if closed.converged:
                powers["closed"] = closed.V[branch.nodes[: len(Z)]] * closed.I[branch.conductors].conj() * grid.base_kva
        flows = {f"{key}_kw": s.real.tolist() for key, s in powers.items()} | {
            f"{key}_kvar": s.imag.tolist() for key, s in powers.items()
        }
        return Tie(
            name=line.name if line else None,
            phases=[grid.monitored.labels[meter][1] for meter in match.near],
            magnitude_gap_pu=(np.abs(near) - np.abs(far)).tolist(),
            angle_gap_deg=np.angle(near * far.conj(), deg=True).tolist(),
            **flows,
        )


def band_note(problem: Problem, states: list[FlowSolution]) -> list[str]:
    """OpenDSS turns a load outside its band into an impedance, so there it would differ from this result."""
    demand, grid = problem.demand, problem.grid
    owner, port = demand.element_ports.T
    bands = np.array([(*(element.band or (0.0, np.inf)), element.kv) for element in demand.elements]).reshape(-1, 3)[
        owner
    ]
    outside = np.zeros(len(port), bool)
    for state in states:
        if state.converged:
            u = np.abs(demand.across @ state.V)[port] * grid.volts[demand.ports[port, 0]] / (1e3 * bands[:, 2])
            outside |= (u < bands[:, 0]) | (u > bands[:, 1])
    names = [demand.elements[index].name for index in np.unique(owner[outside])]
    if not names:
        return []
    return [
        "These loads or generators are outside vminpu..vmaxpu, where OpenDSS would turn them into impedances; "
        f"here their declared law holds: {listing(names)}."
    ]
