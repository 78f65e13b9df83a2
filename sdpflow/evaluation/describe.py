"""From per-unit arrays to the records of a result, in engineering units."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sdpflow.errors import listing
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.evaluation.positions import configuration_of, settings_of, would_move
from sdpflow.evaluation.tie import TieDescriber
from sdpflow.evaluation.voltage_bands import outside_their_bands
from sdpflow.formulations.measures import reference_voltages
from sdpflow.network.feeder import node_name
from sdpflow.network.wiring import HIDDEN
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Injection, Operation, Prediction, Size, Stored, finite
from sdpflow.study.decision import Decision
from sdpflow.study.problem import Problem

_OUTSIDE_BANDS = (
    "These loads or generators are outside vminpu..vmaxpu, where OpenDSS would turn them into impedances; "
    "here their declared law holds"
)


def by_bus(labels: list[tuple[str, str]], **columns: np.ndarray) -> dict[str, dict[str, Any]]:
    """{bus: {phase: {column: value}}}, from columns with an entry for each (bus, phase) of `labels`."""
    table: dict[str, dict[str, Any]] = {}
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    for (bus, phase), values in zip(labels, rows, strict=True):
        table.setdefault(bus, {})[phase] = dict(zip(columns, values, strict=True))
    return table


def phasor_errors(predicted: np.ndarray, true: np.ndarray) -> tuple[float, float]:
    """Sankur et al.'s (32) and (33): the largest errors of magnitude, in per unit, and of angle, in degrees."""
    magnitude = np.abs(np.abs(predicted) - np.abs(true)).max()
    angle = np.abs(np.angle(predicted * true.conj(), deg=True)).max()
    return float(magnitude), float(angle)


class Describer:
    """Below, k counts the evaluator's own steps from 0."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.problem = problem = evaluator.problem
        self.grid = problem.grid
        self._lists = not evaluator.cache.figures_only
        named = [node for (_, number), node in self.grid.nodes.items() if self._lists and number < HIDDEN]
        named.sort(key=self._reading_order)
        self._nodes = np.array(named, np.intp)
        self._labels = [(bus, node_name(number)) for bus, number in map(self.grid.terminals.__getitem__, named)]
        self._limited = reference_voltages(problem).rows
        self._tie = None if problem.matching is None else TieDescriber(problem, problem.matching)
        self._energy: tuple[Replay, np.ndarray] | None = None

    def _reading_order(self, node: int) -> tuple[int, int]:
        """Bus by bus, and within a bus by phase."""
        bus, number = self.grid.terminals[node]
        return next(iter(self.grid.bus_nodes[bus].values())), number

    def _injections(self, state: FlowSolution) -> list[Injection]:
        powers = np.nan_to_num(state.dispatch) * self.grid.base_kva + 0.0  # adding 0 turns −0 into 0
        return [
            Injection(device=row.device, bus=row.bus, phase=row.phase, p_kw=s.real, q_kvar=s.imag)
            for row, s in zip(self.problem.demand.device_phases.rows, powers.tolist(), strict=True)
        ]

    def _sizes(self, state: FlowSolution) -> list[Size]:
        phases = self.problem.demand.device_phases
        kva = phases.installed(state.sizes) * self.grid.base_kva
        kwh = phases.capacity * phases.size_shares(state.sizes)[:, 1] * self.grid.base_kva
        return [
            Size(
                device=phases.rows[first].device,
                kva=kva[first],
                kwh=kwh[phases.size_number == number].sum() if phases.rows[first].control == "ess" else None,
            )
            for number, first in enumerate(phases.sized)
        ]

    def _powers(self, state: FlowSolution) -> dict[str, Any]:
        kva = self.grid.base_kva
        source = state.head_power.sum() * kva
        curtailable = self.problem.demand.device_phases.of("curtail")
        curtailed = (state.step.idle - state.dispatch).real[curtailable].clip(min=0.0)
        return {
            "loss_kw": float(state.loss) * kva,
            "converter_loss_kw": float(state.converter_loss) * kva,
            "source_kw": source.real,
            "source_kvar": source.imag,
            "curtailed_kw": float(curtailed.sum()) * kva,
            "head_current_a": (np.abs(state.head_current) * self.grid.amps[: len(state.head_current)]).tolist(),
        }

    def _voltages(self, state: FlowSolution) -> dict[str, Any]:
        V = state.V[self._nodes]
        volts = np.abs(V) * self.grid.volts[self._nodes]
        limited = np.abs(self._limited @ state.V)
        unbalance = state.unbalance
        return {
            "unbalance_index": finite(np.sum(unbalance**2)),
            "worst_vuf": finite(unbalance.max()) if len(unbalance) else None,
            "v_min_pu": limited.min(),
            "v_max_pu": limited.max(),
            "voltages": by_bus(self._labels, pu=np.abs(V), volts=volts, deg=np.angle(V, deg=True)),
        }

    def _loading(self, state: FlowSolution) -> dict[str, float]:
        cache = self.evaluator.study_cache.configured(state.problem.configuration)
        return cache.loading.by_branch(state.V, state.I)

    def operation(self, replay: Replay, k: int) -> dict[str, Any]:
        """The fields of an `Operation` for one step of a replay."""
        state = replay.states[k]
        if not state.converged:
            return {"dispatch": self._injections(state)}
        with_loading = self._lists and self.problem.study.settings.horizon is None
        return {
            "objective": replay.objectives[k],
            "terms": replay.terms[k],
            "feasible": not replay.violations[k],
            "violations": replay.violations[k],
            "violation_count": len(replay.violations[k]) + replay.unlisted[k],
            "tie": None if self._tie is None else self._tie.at(state, self.evaluator.indices[k]),
            "dispatch": self._injections(state),
            "sizes": self._sizes(state),
            "loading": self._loading(state) if with_loading else {},
            "would_move": would_move(state, self.evaluator.indices[k]),
            **settings_of(state.problem),
            **self._powers(state),
            **self._voltages(state),
        }

    def before(self, k: int) -> Operation:
        """The study's own operation, which may have other nodes if lines have been switched since."""
        own = self._of_own_network if self.problem.configuration.switches_lines else self
        return Operation(**own.operation(self.evaluator.before, k))

    @cached_property
    def _of_own_network(self) -> "Describer":
        return Describer(self.evaluator.origin)

    def stored(self, replay: Replay, k: int) -> list[Stored]:
        device_phases = self.problem.demand.device_phases
        if self._energy is None or self._energy[0] is not replay:  # it is worked out for all the steps at once
            self._energy = (replay, self.evaluator.stored(replay))
        energy = self._energy[1][k] * self.grid.base_kva
        return [
            Stored(device=device_phases.rows[c].device, phase=device_phases.rows[c].phase, kwh=energy[c])
            for c in device_phases.of("ess")
        ]

    def prediction(
        self, objective: float | None, monitored: np.ndarray, currents: np.ndarray, state: FlowSolution
    ) -> Prediction:
        """What a model expects of the monitored voltages and the currents, against the power flow `state`."""
        errors = phasor_errors(monitored, state.monitored) if state.converged else (None, None)
        figures = Prediction(objective=finite(objective), magnitude_error_pu=errors[0], angle_error_deg=errors[1])
        if not self._lists:
            return figures
        amps = (np.abs(currents) * self.grid.amps).tolist()
        degrees = np.angle(currents, deg=True).tolist()
        return Prediction(
            **figures.model_dump(exclude_unset=True),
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


def sizes_of(problem: Problem, sizes: Sequence[Size]) -> np.ndarray:
    """The array of a `Decision` for the sizes of a result. It has NaN for what they leave out and is not fixed."""
    phases = problem.demand.device_phases
    by_device = {size.device: (size.kva, np.nan if size.kwh is None else size.kwh) for size in sizes}
    shares = np.full((len(phases.sized), 2), np.nan)
    for number, first in enumerate(phases.sized):
        largest = np.array([phases.rating[first], phases.capacity[phases.size_number == number].sum()])
        given = np.array(by_device.get(phases.rows[first].device, np.nan)) / problem.grid.base_kva
        shares[number] = given / np.where(largest > 0, largest, np.nan)
    least = phases.least_size[phases.sized]
    return np.where(least < 1, np.clip(shares, least, 1.0), 1.0)


def decision_of(problem: Problem, steps: Sequence[Operation]) -> Decision:
    """The decision that some operating points of a study's own problem describe: the inverse of `Describer`."""
    kva = np.array([[each.p_kw + 1j * each.q_kvar for each in step.dispatch] for step in steps])
    configurations = tuple(configuration_of(problem, step) for step in steps)
    return Decision(kva / problem.grid.base_kva, configurations, sizes_of(problem, steps[0].sizes))


def band_note(states: list[FlowSolution]) -> list[str]:
    return note_on_bands(outside_their_bands(states))


def note_on_bands(names: list[str]) -> list[str]:
    """OpenDSS turns a load outside its band into an impedance, so there it would differ from this result."""
    if not names:
        return []
    return [f"{_OUTSIDE_BANDS}: {listing(names)}."]


def each_note_once(notes: list[str]) -> list[str]:
    """Every step of a horizon may list other loads outside their bands. The first list stands for all."""
    distinct = list(dict.fromkeys(notes))
    on_bands = [note for note in distinct if note.startswith(_OUTSIDE_BANDS)]
    if len(on_bands) > 1:
        distinct[distinct.index(on_bands[0])] += " The list differs from step to step."
    return [note for note in distinct if note not in on_bands[1:]]
