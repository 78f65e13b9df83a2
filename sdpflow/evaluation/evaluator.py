"""The evaluator, which runs a decision through the AC power flow and judges it."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.evaluation.additions import UserAdditions
from sdpflow.evaluation.at_rest import check_rest
from sdpflow.evaluation.cache import ProblemCache
from sdpflow.evaluation.gap import GapScale
from sdpflow.evaluation.positions import OwnControls
from sdpflow.evaluation.radial import check_radial
from sdpflow.evaluation.replay import Replay
from sdpflow.evaluation.violations import count_unlisted, violations
from sdpflow.formulations import objective
from sdpflow.formulations.checks import Check
from sdpflow.formulations.devices import Devices, Plan, check_devices, completed_sizes, stored_energy
from sdpflow.formulations.limits import check_limits
from sdpflow.formulations.linear.phasors import PhasorView
from sdpflow.formulations.operations import OPERATIONS, check_shared_positions, count_operations
from sdpflow.formulations.view import Context, DeviceView
from sdpflow.network.cache import cached
from sdpflow.powerflow.controls import local_relays
from sdpflow.powerflow.flow import TOLERANCE
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Violation
from sdpflow.study.decision import AS_STUDIED, Configuration, Decision
from sdpflow.study.demand import Step
from sdpflow.study.device_phases import DevicePhases

_NO_VARIABLES = np.zeros(0)
_OF_THE_HORIZON = ("soc_min", "soc_max", "soc_end", "shared")
"""These limits of the devices join the steps."""
_LAW_ROUNDS = 30
"""Each round of an element's law gains a digit or so, since an element moves its own voltage by a tenth at most."""


class Evaluator:
    """Replays decisions for some steps of a problem: all of them if something couples them, else one.

    An evaluator stands at one configuration of the network for each step, and models are built on that. `at` gives
    one that stands elsewhere.
    """

    is_detached = False
    """Whether it judges one step of a coupled horizon by itself, with prices in the place of the coupling."""
    position_prices: np.ndarray | float = 0.0
    """A detached step pays these for each position of its free taps and capacitors."""

    def __init__(self, cache: ProblemCache, indices: list[int], additions: UserAdditions | None = None) -> None:
        """`cache` holds the study's own problem. `additions` are a user's own constraints and objective term."""
        self.indices = indices
        self.additions = additions
        self.steps: list[Step] = [cache.problem.demand.step(index) for index in indices]
        self.study_cache = cache
        self._origin: Self | None = None
        self.configurations = (AS_STUDIED,) * len(indices)
        self._stand_at(self.configurations)

    def _stand_at(self, configurations: tuple[Configuration, ...]) -> None:
        if any(each.switches_lines for each in (*configurations, *self.configurations)):  # other loads may be served
            demands = (self.study_cache.configured(each).problem.demand for each in configurations)
            self.steps = [demand.step(index) for demand, index in zip(demands, self.indices, strict=True)]
        pairs = zip(configurations, self.steps, strict=True)
        self.configurations = configurations
        self.caches = [self.study_cache.configured(configuration).at(step) for configuration, step in pairs]
        """Each step's model is built from its own, which has that step's network and sources."""
        self.cache = self.caches[0]
        """The first step's serves for what all the steps share."""
        self.problem = self.cache.problem
        self._idle: Replay | None = None
        if OPERATIONS in self.problem.weights and len(configurations) > 1:
            counts = zip(self.steps, count_operations(self.problem, self.indices, configurations), strict=True)
            self.steps = [replace(step, operations=count) for step, count in counts]

    @property
    def origin(self) -> Self:
        """The evaluator of the same steps that stands at the study's own network."""
        return self._origin or self

    def at(self, configurations: tuple[Configuration, ...]) -> Self:
        """The evaluator of the same steps with the network in these configurations."""
        for known in (self, self.origin):
            if configurations == known.configurations:
                return known
        moved = copy.copy(self)
        moved._origin = self.origin
        moved._stand_at(configurations)
        return moved

    @property
    def idle(self) -> Replay:
        """The network as it stands here, with no device dispatched."""
        if self._idle is None:
            shared = self.additions is None and self._origin is None
            known = self.study_cache.latest_idle if shared else {}
            key = tuple(self.indices)
            if key not in known:
                known.clear()
                known[key] = self.dispatched(np.array([step.idle for step in self.steps]))
            self._idle = known[key]
        return self._idle

    @cached_property
    def gap_scale(self) -> GapScale:
        return GapScale.of(self.problem.study.settings, self.origin.idle.total_terms)

    @cached_property
    def before(self) -> Replay:
        """The user's own feeder, with its local controls settled.

        The devices are idle, and each element that one takes over runs as it would alone.
        """
        if self._origin is not None:
            return self._origin.before
        at_rest = self
        if local_relays(self.problem):
            controls = _controls_left_alone(self.study_cache)
            at_rest = self.at(tuple(Configuration(controls.settled(index).positions) for index in self.indices))
        return at_rest.left_alone(np.ones(len(self.problem.demand.device_phases), bool))

    def left_alone(self, chosen: np.ndarray) -> Replay:
        """The idle dispatch, but with the elements' own injections on the chosen device phases that stand for one.

        Those injections are no dispatch, so neither the devices' limits nor their converters' loss apply to them.
        """
        demand = self.problem.demand
        phases = np.intersect1d(demand.taken_over.phases, np.flatnonzero(chosen))
        if not len(phases):
            own = demand.device_phases
            must_move = (own.shared | (own.final_energy != own.energy[:, 2])).any()
            return self.judge(self.idle.states, checked=self.idle.dispatch) if must_move else self.idle
        rows = list(demand.device_phases.rows)
        for phase in phases:
            rows[phase] = replace(rows[phase], loss=0.0, idle_loss=0.0, quadratic_loss=0.0)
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
            state = self.caches[k].flow.solve(self.steps[k], dispatch)
            magnitude = np.abs(demand.across @ state.V)[demand.device_port[taken.phases]]
            own = taken.injection(self.indices[k], magnitude)[mine]
            if not state.converged or np.allclose(own, dispatch[phases], rtol=TOLERANCE, atol=0):
                break
            dispatch[phases] = own
        return state

    def follow(self, devices: list[Devices], x: np.ndarray) -> tuple[Replay, np.ndarray]:
        """Replay a model's solution. Also returns the power that it burns, (steps, device phases)."""
        plan = Plan.of(self.problem.demand.device_phases, devices, x)
        return self.dispatched(*plan.realised(np.array([step.idle for step in self.steps]))), plan.burnt.sum(axis=0)

    def replay(self, decision: Decision) -> Replay:
        """Judge any decision."""
        return self.at(decision.configurations).dispatched(decision.dispatch, decision.sizes)

    def dispatched(self, dispatch: np.ndarray, sizes: np.ndarray | None = None) -> Replay:
        """Judge a dispatch, (steps, device phases), on the network as it stands here."""
        rows = zip(self.caches, self.steps, dispatch, strict=True)
        return self.judge([cache.flow.solve(step, row) for cache, step, row in rows], sizes=sizes)

    def judge(
        self, states: list[FlowSolution], checked: np.ndarray | None = None, sizes: np.ndarray | None = None
    ) -> Replay:
        """The objective and the violations of a power flow for each step.

        `checked` is the dispatch that is held against the devices' own limits; by default that of the power flows.
        If it is given, nobody operates the devices, so none need reach a `soc_end` or hold a shared setting.
        """
        is_dispatch = checked is None
        if checked is None:
            checked = np.array([state.dispatch for state in states])
        if (sizes := self._completed(checked, states[0].sizes if sizes is None else sizes)) is not None:
            states = [replace(state, sizes=sizes) for state in states]
        on_devices = check_devices(self.problem, np.array([step.idle for step in self.steps]), checked, sizes)
        checks = [check for check in on_devices if is_dispatch or check.limit not in ("soc_end", "shared")]
        checks += check_shared_positions(self.problem, [state.problem.configuration for state in states])
        if self.is_detached:
            checks = [check for check in checks if check.limit not in _OF_THE_HORIZON]
        terms = [self._terms(state) if state.converged else {} for state in states]
        objectives = [self._weighted(values) if values else np.inf for values in terms]
        replay = Replay(states, terms, objectives, *self._violations(states, checks))
        return replay if self.additions is None else self.additions.amend(replay)

    def _completed(self, dispatch: np.ndarray, sizes: np.ndarray | None) -> np.ndarray | None:
        """The sizes of a dispatch. If it covers only some of the steps, the devices are idle in the others."""
        demand = self.problem.demand
        if len(demand.device_phases.sized) and len(dispatch) < len(demand.idle):
            own = dispatch
            dispatch = demand.idle.copy()
            dispatch[self.indices] = own
        return completed_sizes(self.problem, np.nan_to_num(dispatch), sizes)

    def stored(self, replay: Replay) -> np.ndarray:
        """The energy in each device phase at the end of each step."""
        return stored_energy(self.problem, replay.dispatch, replay.sizes)

    def _weighted(self, terms: dict[str, float]) -> float:
        return sum(self.problem.weights[name] * value for name, value in terms.items())

    def _terms(self, state: FlowSolution) -> dict[str, float]:
        flat = self.cache.flow.flat.V if set(objective.ANGLE_TERMS) & set(self.problem.weights) else state.V
        phases = state.problem.demand.device_phases
        figures = (state.dispatch, phases.converter_loss(state.dispatch, state.sizes), phases.capital(state.sizes))
        devices = DeviceView(*map(Affine.constant, figures))
        costs = objective.terms(Context(state.problem, state.step, flat, PhasorView.exact(state), devices))
        return {name: cost.value(_NO_VARIABLES) for name, cost in costs.items()}

    def _violations(
        self, states: list[FlowSolution], on_devices: list[Check]
    ) -> tuple[list[list[Violation]], list[int], float]:
        """Return each step's violations, how many more it has, and the excess of them all."""
        problem = self.problem
        found: list[list[Violation]] = []
        unlisted = [0] * len(states)
        excess = 0.0
        for k, state in enumerate(states):
            if not state.converged:
                found.append([])
                excess = np.inf
                continue
            checks = [*check_limits(self.caches[k].limits, state.V, state.I), *(check.at(k) for check in on_devices)]
            worst = max(check.worst for check in checks)
            if local_relays(state.problem):
                at_rest, restless = check_rest(state, self.indices[k])
                checks.append(at_rest)
                worst = max(worst, restless)
            if problem.study.settings.switches.choose:
                checks.append(check_radial(self.study_cache.problem, state.problem.configuration))
            number = self.indices[k] + 1 if problem.study.settings.horizon else None
            found.append(violations(checks, problem.options.limit_tolerance, number))
            unlisted[k] = count_unlisted(checks, problem.options.limit_tolerance)
            excess += worst
        return found, unlisted, excess


def _flow_left_alone(cache: ProblemCache, index: int) -> FlowSolution:
    return Evaluator(cache, [index]).left_alone(np.ones(len(cache.problem.demand.device_phases), bool)).states[0]


@cached
def _controls_left_alone(cache: ProblemCache) -> OwnControls:
    """The steps of a study share these, since each step's controls start from where the step before left them."""
    return OwnControls(cache, _flow_left_alone)
