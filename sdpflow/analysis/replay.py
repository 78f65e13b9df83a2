"""The judge: a dispatch in the AC power flow, with its true objective and the limits that it breaks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.acflow.enclosure import Enclosure
from sdpflow.acflow.flow import PowerFlow
from sdpflow.acflow.solution import FlowSolution
from sdpflow.conic.affine import Affine
from sdpflow.models import objective
from sdpflow.models.blocks.twoports import TwoPorts, two_ports
from sdpflow.models.devices import Devices, realise
from sdpflow.models.linear.linearisation import Linearisation
from sdpflow.models.linear.phasors import PhasorView
from sdpflow.models.view import Context
from sdpflow.network.demand import Step
from sdpflow.network.problem import Problem
from sdpflow.results.records import Violation

MOST_VIOLATIONS = 50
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
    """Each step's largest violation, however small, summed; infinite without convergence."""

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


class ModelCache:
    """One problem with the factorisations and reductions that all its steps and models share."""

    def __init__(self, problem: Problem, keep: np.ndarray | None = None) -> None:
        """The SDP folds none of the nodes in `keep` away."""
        self.problem, self.flow, self.enclosure = problem, PowerFlow(problem), Enclosure(problem)
        self._keep = np.zeros(0, np.intp) if keep is None else keep

    @cached_property
    def sdp_network(self) -> TwoPorts:
        match, keep = self.problem.matching, self._keep
        if match is not None:
            monitored = np.concatenate([match.near, match.near if match.far is None else match.far])
            keep = np.union1d(keep, self.problem.grid.monitored.rows[monitored].indices)
        idle = (
            self.flow.solve(self.problem.demand.step(0)) if (self.problem.grid.ungrounded_section >= 0).any() else None
        )
        return two_ports(
            self.problem, self.flow.flat, simplify=True, keep=keep, idle=idle if idle and idle.converged else None
        )

    @cached_property
    def flat_model(self) -> Linearisation:
        return Linearisation(two_ports(self.problem, self.flow.flat, simplify=False), self.flow.flat, flat=True)


class DispatchEvaluator:
    """Replays dispatches for some steps of a problem: all of them if storage couples them, else one."""

    def __init__(self, cache: ModelCache, indices: list[int]) -> None:
        self.cache, self.problem, self.indices = cache, cache.problem, indices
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
        states = [self.cache.flow.solve(step, row) for step, row in zip(self.steps, dispatch, strict=True)]
        terms = [self._terms(state) if state.converged else {} for state in states]
        weights = self.problem.weights
        objectives = [sum(weights[name] * value for name, value in step.items()) if step else np.inf for step in terms]
        checked = [self._limits(*each) for each in zip(states, self.stored(dispatch), self.indices, strict=True)]
        replay = Replay(states, terms, objectives, [found for found, _ in checked], sum(e for _, e in checked))
        return self.amended(replay) if self.amended else replay

    def stored(self, dispatch: np.ndarray) -> np.ndarray:
        """Li et al.'s (34) and (37): the energy in each device phase at the end of each step."""
        device_phases = self.problem.demand.device_phases
        drain = (dispatch.real + device_phases.loss * np.abs(dispatch)) * self.problem.study.step_hours
        return np.asarray(device_phases.energy[:, 2] - np.cumsum(drain, axis=0))

    def _terms(self, state: FlowSolution) -> dict[str, float]:
        flat = self.cache.flow.flat.V if set(objective.ANGLE_TERMS) & set(self.problem.weights) else state.V
        power = Affine.constant(state.dispatch)
        apparent = Affine.constant(np.abs(state.dispatch))
        costs = objective.terms(Context(self.problem, state.step, flat, PhasorView.exact(state), power, apparent))
        return {name: cost.value(_NO_VARIABLES) for name, cost in costs.items()}

    def _limits(self, state: FlowSolution, stored: np.ndarray, index: int) -> tuple[list[Violation], float]:
        if not state.converged:
            return [], np.inf
        problem, device_phases, kva = self.problem, self.problem.demand.device_phases, self.problem.grid.base_kva
        volts, amps = np.abs(state.monitored[problem.limited]), problem.grid.amps[problem.limited_conductors]
        loading, units = np.abs(state.I[problem.limited_conductors]) / problem.i_max, device_phases.of("ess")
        energy, (least, most, start) = stored[units], device_phases.energy[units].T
        active = device_phases.dispatched
        q, q_min, q_max = state.dispatch.imag[active], device_phases.q_min[active], device_phases.q_max[active]

        def meter(i: int) -> tuple[str, str]:
            return problem.grid.monitored.labels[problem.limited[i]]

        def line(i: int) -> tuple[str, str]:
            return problem.grid.conductor_label(problem.limited_conductors[i])

        def unit(i: int) -> tuple[str, str]:
            return device_phases.rows[units[i]].device, device_phases.rows[units[i]].phase

        def converter(i: int) -> tuple[str, str]:
            return device_phases.rows[active[i]].device, device_phases.rows[active[i]].phase

        checks = [  # limit, excess, value and bound as reported, label
            ("v_min", problem.v_min - volts, volts, problem.v_min, meter),
            ("v_max", volts - problem.v_max, volts, problem.v_max, meter),
            ("i_max", loading - 1, loading * problem.i_max * amps, problem.i_max * amps, line),
            ("q_min", q_min - q, q * kva, q_min * kva, converter),
            ("q_max", q - q_max, q * kva, q_max * kva, converter),
            ("soc_min", least - energy, energy * kva, least * kva, unit),
            ("soc_max", energy - most, energy * kva, most * kva, unit),
            ("soc_end", np.abs(energy - start) * (index == self.indices[-1]), energy * kva, start * kva, unit),
        ]
        step, found = index + 1 if problem.study.settings.horizon else None, []
        for limit, excess, value, bound, label in checks:
            broken = np.flatnonzero(excess > problem.options.limit_tolerance)
            for i in broken[np.argsort(-excess[broken])[:MOST_VIOLATIONS]]:
                element, phase = label(i)
                at = np.broadcast_to(bound, value.shape)[i]
                found.append(
                    Violation(
                        limit=limit, element=element, phase=phase, value=value[i], bound=at, excess=excess[i], step=step
                    )
                )
        worst = max(float(check[1].max(initial=0.0)) for check in checks)
        return sorted(found, key=lambda violation: -violation.excess), worst
