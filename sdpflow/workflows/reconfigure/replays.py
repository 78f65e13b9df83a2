"""Plans replayed in the AC power flow on every step of a period, with the feeder's local controls acting."""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from sdpflow.evaluation.cache import ProblemCache
from sdpflow.evaluation.positions import would_move
from sdpflow.evaluation.violations import violation
from sdpflow.formulations.checks import Check
from sdpflow.formulations.limits import bands, check_limits
from sdpflow.formulations.measures import reference_voltages
from sdpflow.formulations.reconfiguration.dnr import Plan
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.powerflow.controls import hour_of, settle
from sdpflow.powerflow.relays import build_relays
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.plan import with_curves
from sdpflow.results.records import Violation
from sdpflow.study.controls import Positions
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem, build_problem

_BATCH = 32
"""So many steps are solved together. More would be wasted when a tap moves."""
_KEPT_BATCHES = 64
"""Controls come back to where they have been, so the latest so many batches are kept."""
_WORK = 1e6
"""One period's replays get this much work, in nodes × (steps / 10 + 10): a few seconds. Counted work repeats."""
_SAME_LOSS = 1e-9
"""Of two plans whose losses differ by less than this share, the one that was found first stays."""


@dataclass(frozen=True)
class PeriodFlow:
    """The AC power flow in each step of a period. Arrays have a row for each, which is NaN if it did not converge."""

    problem: Problem
    steps: range
    step_loss: np.ndarray
    voltages: np.ndarray
    """These are the magnitudes of every phase, as the limits measure them."""
    checks: dict[int, list[Check]] = field(default_factory=dict)
    """Each step that converged has checks on the network's limits."""
    positions: list[Positions] = field(default_factory=list)
    hunting: list[tuple[int, str]] = field(default_factory=list)
    """Each entry is a step, counted from 1, and a local control that never came to rest in it."""
    would_move: set[str] = field(default_factory=set)
    """These frozen controls would have moved in some step."""

    @cached_property
    def loss(self) -> float:
        """The mean loss over the steps. It is infinite, as is `violation`, if some step has no power flow."""
        return float(np.nan_to_num(self.step_loss.mean(), nan=np.inf))

    @cached_property
    def violation(self) -> float:
        """The worst excess over any limit, or 0."""
        return max((each.excess for each in self.violations()[0]), default=0.0) if self.loss < np.inf else np.inf

    @cached_property
    def excess(self) -> np.ndarray:
        """The worst excess over v_min, over v_max and over a current limit, as in a `Plan`."""
        worst = dict.fromkeys(("v_min", "v_max", "i_max"), -1.0)
        for check in (check for step in self.checks.values() for check in step if check.limit in worst):
            worst[check.limit] = check.excess.max(initial=worst[check.limit])
        return np.array(list(worst.values()))

    def violations(self) -> tuple[list[Violation], int]:
        """Return each limit's worst breach at each element, the worst first, and the number of steps that have any."""
        solved = list(self.checks)
        broken = np.zeros(len(solved), bool)
        found = []
        for over_time in zip(*self.checks.values(), strict=True):
            excess = np.array([check.excess for check in over_time])
            over = excess > self.problem.options.limit_tolerance
            broken |= over.any(axis=1)
            for place in np.flatnonzero(over.any(axis=0)).tolist():
                worst = int(excess[:, place].argmax())
                step = solved[worst] + 1 if self.problem.study.settings.horizon else None
                found.append(violation(over_time[worst], place, step))
        return sorted(found, key=lambda each: -each.excess), int(broken.sum())

    def beats(self, other: "PeriodFlow") -> bool:
        """Say whether this is the better operation. Limits come before loss."""
        if self.violation != other.violation:
            return self.violation < other.violation
        return self.loss < other.loss * (1 - _SAME_LOSS)


def replay(
    network: Network, configuration: Configuration, curves: list[tuple[float, float]], steps: range
) -> PeriodFlow:
    """Run the feeder through some steps. Its local controls start as configured, and settle in each step."""
    study = with_curves(network.problem.study, dict(zip(network.inverters, curves, strict=False)))
    at_start = ProblemCache(build_problem(study, configuration.applied_to(network.feeder)))
    local = [element for element in network.elements if element.mode == "local"]
    start = Positions({}, {}).moved((element, configuration.positions[element]) for element in local)
    relays = cache(lambda problem: build_relays(problem.grid, local))
    decided = {f"regulator.{changer.name}" for changer in network.controlled}

    @lru_cache(_KEPT_BATCHES)
    def batch_at(positions: Positions, first: int) -> FlowSolution:
        flow = (at_start if positions == start else at_start.configured(Configuration(positions))).flow
        return flow.solve(flow.problem.demand.step(np.arange(first, min(first + _BATCH, steps.stop))))

    def state_at(step: int, positions: Positions) -> FlowSolution:
        row = (step - steps.start) % _BATCH
        batch = batch_at(positions, step - row)
        return replace(batch, **{key: getattr(batch, key)[row] for key in ("V", "I", "dispatch", "converged")})

    measured = reference_voltages(at_start.problem).rows
    unknown = np.full((len(steps), measured.shape[0]), np.nan)
    result = PeriodFlow(at_start.problem, steps, step_loss=unknown[:, 0].copy(), voltages=unknown)
    for row, step in enumerate(steps):
        settled = settle(partial(state_at, step), result.positions[-1] if row else start, hour_of(study, step), relays)
        state = settled.state
        result.positions.append(settled.positions)
        result.hunting.extend((step + 1, f"{element.kind}.{element.name}") for element in settled.hunting)
        if state.converged:
            result.step_loss[row] = state.loss
            result.voltages[row] = np.abs(measured @ state.V)
            result.checks[step] = list(check_limits(bands(state.problem), state.V, state.I))
            result.would_move.update(set(would_move(state, step)) - decided)
    return result


@dataclass(frozen=True)
class Replayed:
    """A plan, and how the feeder runs under it."""

    plan: Plan
    flow: PeriodFlow


class Replays:
    """Replays each plan of one period once, and keeps the best."""

    def __init__(self, network: Network, steps: range, budget: Budget) -> None:
        self.network = network
        self.steps = steps
        self.budget = budget
        self.best: Replayed | None = None
        self.made: dict[tuple, Replayed] = {}

    def allow(self, fewest: int, most: int) -> None:
        """Set the budget to a few seconds' worth of replays in all, but within these counts."""
        work = (
            len(self.network.problem.grid.nodes) * (len(self.steps) / 10 + 10) * (1 + 4 * len(self.network.controlled))
        )
        self.budget.solves = np.clip(_WORK / work, fewest, most)

    @property
    def feasible(self) -> bool:
        """Whether some plan meets every limit."""
        return self.best is not None and self.best.flow.violation == 0

    def loss_to_beat(self, margin: float) -> float:
        """Return the linear loss above which a plan is unlikely to win, given the least ratio of AC to linear loss."""
        if self.best is None or not self.feasible:
            return np.inf
        ratios = [each.flow.loss / each.plan.loss for each in self.made.values() if each.plan.loss > 0]
        return self.best.flow.loss / max(min(ratios, default=1.0), 1e-9) * (1 + margin)

    def run(self, plan: Plan) -> Replayed:
        """Replay a plan. Over a horizon a local regulator starts at the plan's tap, and otherwise where it stands."""
        network = self.network
        taps = [
            tap if changer.mode == "remote" or network.problem.study.settings.horizon else changer.position
            for changer, tap in zip(network.controlled, plan.taps, strict=True)
        ]
        configuration = network.configuration(plan.closed, taps)
        key = (configuration, *plan.curves)
        if key not in self.made:
            self.made[key] = Replayed(plan, replay(network, configuration, plan.curves, self.steps))
            self.budget.spent += 1
            if self.best is None or self.made[key].flow.beats(self.best.flow):
                self.best = self.made[key]
        return self.made[key]
