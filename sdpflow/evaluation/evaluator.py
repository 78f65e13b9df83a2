"""A dispatch in the AC power flow, with its true objective and the limits that it breaks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.evaluation.cache import ModelCache
from sdpflow.evaluation.violations import count_unlisted, violations
from sdpflow.formulations import objective
from sdpflow.formulations.devices import Devices, check_devices, realise, stored_energy
from sdpflow.formulations.limits import check_limits
from sdpflow.formulations.linear.phasors import PhasorView
from sdpflow.formulations.view import Context
from sdpflow.powerflow.flow import TOLERANCE
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Violation
from sdpflow.study.demand import Step
from sdpflow.study.device_phases import DevicePhases

if TYPE_CHECKING:
    from sdpflow.workflows.custom.additions import Additions

_NO_VARIABLES = np.zeros(0)
_LAW_ROUNDS = 30
"""Each gains a digit or so, since an element moves its own voltage by a tenth at most."""


@dataclass(frozen=True)
class Replay:
    """Lists have one entry for each step; `terms` and `violations` are empty for a step that did not converge."""

    states: list[FlowSolution]
    terms: list[dict[str, float]]
    objectives: list[float]
    violations: list[list[Violation]]
    """The worst first."""
    unlisted: list[int]
    """Each step has so many more violations than are listed."""
    excess: float
    """Each step's largest violation, however small, summed; infinite without convergence.

    A voltage counts in per unit, and anything else as a share of its limit or rating, whatever the power base.
    """

    @property
    def converged(self) -> bool:
        return all(state.converged for state in self.states)

    @property
    def feasible(self) -> bool:
        return self.converged and not any(self.violations)

    @property
    def objective(self) -> float:
        return sum(self.objectives)

    @property
    def dispatch(self) -> np.ndarray:
        return np.array([state.dispatch for state in self.states])


class DispatchEvaluator:
    """Replays dispatches for some steps of a problem: all of them if storage couples them, else one."""

    def __init__(self, cache: ModelCache, indices: list[int]) -> None:
        self.indices = indices
        self.steps: list[Step] = [cache.problem.demand.step(index) for index in indices]
        self.caches = [cache.at(step) for step in self.steps]
        """Each step's model is built from its own, which has the sources at that step's voltages."""
        self.cache = self.caches[0]
        """For what all the steps share."""
        self.problem = self.cache.problem
        self.additions: Additions | None = None
        """A user's own constraints and objective term."""

    @cached_property
    def idle(self) -> Replay:
        known = self.cache.latest_idle if self.additions is None else {}
        key = tuple(self.indices)
        if key not in known:
            known.clear()
            known[key] = self.replay(np.array([step.idle for step in self.steps]))
        return known[key]

    @cached_property
    def before(self) -> Replay:
        """The user's own feeder: the devices are idle, and each element that one takes over runs as it would alone."""
        return self.left_alone(np.ones(len(self.problem.demand.device_phases), bool))

    def left_alone(self, chosen: np.ndarray) -> Replay:
        """The idle dispatch, but with the elements' own injections on the chosen device phases that stand for one.

        Those injections are no dispatch, so neither the devices' limits nor their converters' loss apply to them.
        """
        demand = self.problem.demand
        phases = np.intersect1d(demand.taken_over.phases, np.flatnonzero(chosen))
        if not len(phases):
            return self.idle
        rows = list(demand.device_phases.rows)
        for phase in phases:
            rows[phase] = replace(rows[phase], loss=0.0)
        lossless = replace(demand, device_phases=DevicePhases(rows))
        states = [self._own_flow(k, phases) for k in range(len(self.steps))]
        states = [replace(state, problem=replace(state.problem, demand=lossless)) for state in states]
        return self.judge(states, checked=np.array([step.idle for step in self.steps]))

    def _own_flow(self, k: int, phases: np.ndarray) -> FlowSolution:
        """An element that is not of constant power is brought to its law by iteration."""
        demand = self.problem.demand
        taken = demand.taken_over
        mine = np.isin(taken.phases, phases)
        dispatch = self.steps[k].idle.copy()
        dispatch[phases] = taken.injection(self.indices[k], taken.rated_voltage)[mine]
        for _ in range(_LAW_ROUNDS):
            state = self.cache.flow.solve(self.steps[k], dispatch)
            magnitude = np.abs(demand.across @ state.V)[demand.device_port[taken.phases]]
            own = taken.injection(self.indices[k], magnitude)[mine]
            if not state.converged or np.allclose(own, dispatch[phases], rtol=TOLERANCE, atol=0):
                break
            dispatch[phases] = own
        return state

    def follow(self, devices: list[Devices], x: np.ndarray) -> tuple[Replay, np.ndarray]:
        """Replay a model's solution. Also returns the slack in each loss cone as power, (steps, device phases)."""
        device_phases = self.problem.demand.device_phases
        power = np.array([step.power.value(x) for step in devices])
        apparent = np.array([step.apparent.value(x) for step in devices])
        dispatch = [
            realise(device_phases, step.idle, *plan) for step, *plan in zip(self.steps, power, apparent, strict=True)
        ]
        return self.replay(np.array(dispatch)), np.maximum(apparent - np.abs(power), 0.0) * device_phases.loss

    def replay(self, dispatch: np.ndarray) -> Replay:
        """Judge any dispatch, (steps, device phases)."""
        return self.judge([self.cache.flow.solve(step, row) for step, row in zip(self.steps, dispatch, strict=True)])

    def judge(self, states: list[FlowSolution], checked: np.ndarray | None = None) -> Replay:
        """The objective and the violations of a power flow for each step.

        `checked` is the dispatch that is held against the devices' own limits; by default that of the power flows.
        """
        if checked is None:
            checked = np.array([state.dispatch for state in states])
        terms = [self._terms(state) if state.converged else {} for state in states]
        objectives = [self._weighted(values) if values else np.inf for values in terms]
        replay = Replay(states, terms, objectives, *self._violations(states, checked))
        return replay if self.additions is None else self.additions.amend(replay)

    def stored(self, dispatch: np.ndarray) -> np.ndarray:
        """The energy in each device phase at the end of each step."""
        return stored_energy(self.problem, dispatch)

    def _weighted(self, terms: dict[str, float]) -> float:
        return sum(self.problem.weights[name] * value for name, value in terms.items())

    def _terms(self, state: FlowSolution) -> dict[str, float]:
        flat = self.cache.flow.flat.V if set(objective.ANGLE_TERMS) & set(self.problem.weights) else state.V
        power = Affine.constant(state.dispatch)
        apparent = Affine.constant(np.abs(state.dispatch))
        costs = objective.terms(Context(state.problem, state.step, flat, PhasorView.exact(state), power, apparent))
        return {name: cost.value(_NO_VARIABLES) for name, cost in costs.items()}

    def _violations(
        self, states: list[FlowSolution], dispatch: np.ndarray
    ) -> tuple[list[list[Violation]], list[int], float]:
        """Return each step's violations, how many more it has, and the excess of them all."""
        problem = self.problem
        idle = np.array([step.idle for step in self.steps])
        on_devices = list(check_devices(problem, idle, dispatch))
        found: list[list[Violation]] = []
        unlisted = [0] * len(states)
        excess = 0.0
        for k, state in enumerate(states):
            if not state.converged:
                found.append([])
                excess = np.inf
                continue
            checks = [*check_limits(self.cache.limits, state.V, state.I), *(check.at(k) for check in on_devices)]
            number = self.indices[k] + 1 if problem.study.settings.horizon else None
            found.append(violations(checks, problem.options.limit_tolerance, number))
            unlisted[k] = count_unlisted(checks, problem.options.limit_tolerance)
            excess += max(check.worst for check in checks)
        return found, unlisted, excess
