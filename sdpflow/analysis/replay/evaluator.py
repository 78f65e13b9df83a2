"""A dispatch in the AC power flow, with its true objective and the limits that it breaks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.acflow.solution import FlowSolution
from sdpflow.analysis.replay.cache import ModelCache
from sdpflow.analysis.replay.violations import violations
from sdpflow.conic.affine import Affine
from sdpflow.models import objective
from sdpflow.models.devices import Devices, check_devices, realise, stored_energy
from sdpflow.models.limits import check_limits
from sdpflow.models.linear.phasors import PhasorView
from sdpflow.models.view import Context
from sdpflow.network.demand import Step
from sdpflow.results.records import Violation

_NO_VARIABLES = np.zeros(0)


@dataclass(frozen=True)
class Replay:
    """Lists have one entry for each step; `terms` and `violations` are empty for a step that did not converge."""

    states: list[FlowSolution]
    terms: list[dict[str, float]]
    objectives: list[float]
    violations: list[list[Violation]]
    """The worst first."""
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
        self.cache = cache
        self.problem = cache.problem
        self.indices = indices
        self.steps: list[Step] = [self.problem.demand.step(index) for index in indices]
        self.amended: Callable[[Replay], Replay] | None = None
        """Adds a user's own terms and constraints."""

    @cached_property
    def idle(self) -> Replay:
        return self.replay(np.array([step.idle for step in self.steps]))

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

    def judge(self, states: list[FlowSolution]) -> Replay:
        """The objective and the violations of a power flow for each step."""
        terms = [self._terms(state) if state.converged else {} for state in states]
        objectives = [self._weighted(values) if values else np.inf for values in terms]
        replay = Replay(states, terms, objectives, *self._violations(states))
        return self.amended(replay) if self.amended else replay

    def stored(self, dispatch: np.ndarray) -> np.ndarray:
        """The energy in each device phase at the end of each step."""
        return stored_energy(self.problem, dispatch)

    def _weighted(self, terms: dict[str, float]) -> float:
        return sum(self.problem.weights[name] * value for name, value in terms.items())

    def _terms(self, state: FlowSolution) -> dict[str, float]:
        flat = self.cache.flow.flat.V if set(objective.ANGLE_TERMS) & set(self.problem.weights) else state.V
        power = Affine.constant(state.dispatch)
        apparent = Affine.constant(np.abs(state.dispatch))
        costs = objective.terms(Context(self.problem, state.step, flat, PhasorView.exact(state), power, apparent))
        return {name: cost.value(_NO_VARIABLES) for name, cost in costs.items()}

    def _violations(self, states: list[FlowSolution]) -> tuple[list[list[Violation]], float]:
        """Those of each step, and the excess of them all."""
        problem = self.problem
        idle = np.array([step.idle for step in self.steps])
        on_devices = list(check_devices(problem, idle, np.array([state.dispatch for state in states])))
        found: list[list[Violation]] = []
        excess = 0.0
        for k, state in enumerate(states):
            if not state.converged:
                found.append([])
                excess = np.inf
                continue
            checks = [*check_limits(self.cache.limits, state.V, state.I), *(check.at(k) for check in on_devices)]
            number = self.indices[k] + 1 if problem.study.settings.horizon else None
            found.append(violations(checks, problem.options.limit_tolerance, number))
            excess += max(check.worst for check in checks)
        return found, excess
