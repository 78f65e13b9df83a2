"""Plans replayed in the AC power flow on every step of a period, with the feeder's local controls acting."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from sdpflow.evaluation.violations import violation
from sdpflow.formulations.checks import Check
from sdpflow.formulations.limits import bands, check_limits
from sdpflow.formulations.measures import reference_voltages
from sdpflow.formulations.reconfiguration.dnr import Plan
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.network.cache import cached
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.powerflow.controls import hour_of, settle
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.relays import Relay, build_relays
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.plan import with_plan
from sdpflow.results.records import Violation
from sdpflow.study.controls import Positions, discrete_elements, with_positions
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study
from sdpflow.study.switching import operated

_BATCH = 32
"""So many steps are solved together. More would be wasted when a tap moves."""
_MOST_FLOWS = 64
"""So many factorisations are kept, one for each position of the taps."""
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
    checks: dict[int, list[Check]]
    """Each step that converged has checks on the network's limits."""
    positions: list[Positions]

    @cached_property
    def loss(self) -> float:
        """This is the mean over the steps. It is infinite, as is `violation`, if some step has no power flow."""
        return float(np.nan_to_num(self.step_loss.mean(), nan=np.inf))

    @cached_property
    def violation(self) -> float:
        """This is the worst excess over any limit, or 0."""
        return max((each.excess for each in self.violations()[0]), default=0.0) if self.loss < np.inf else np.inf

    @cached_property
    def excess(self) -> np.ndarray:
        """This is the worst excess over v_min, v_max and a current limit, as in a `Plan`."""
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


@cached
def _relays(problem: Problem) -> list[Relay]:
    """Return the relays of the local controls. In `reconfigure` a stated tap is only where its regulator starts."""
    elements = discrete_elements(problem.study, hold_stated=False)
    return build_relays(problem.grid, (element for element in elements if element.mode == "local"))


def replay(study: Study, steps: range) -> PeriodFlow:
    """Run a study through some steps. Its local controls start where it puts them, and settle in each step."""
    feeder = operated(study)

    @lru_cache(_MOST_FLOWS)
    def flow_at(positions: Positions) -> PowerFlow:
        return PowerFlow(build_problem(study, with_positions(feeder, positions)))

    @lru_cache(_MOST_FLOWS)
    def batch_at(positions: Positions, first: int) -> FlowSolution:
        flow = flow_at(positions)
        return flow.solve(flow.problem.demand.step(np.arange(first, min(first + _BATCH, steps.stop))))

    def state_at(step: int, positions: Positions) -> FlowSolution:
        row = (step - steps.start) % _BATCH
        batch = batch_at(positions, step - row)
        rows = {key: getattr(batch, key)[row] for key in ("V", "I", "dispatch", "converged")}
        return replace(batch, **rows)

    positions = Positions.of(each for each in discrete_elements(study, hold_stated=False) if each.mode == "local")
    problem = flow_at(positions).problem
    measured = reference_voltages(problem).rows
    result = PeriodFlow(
        problem, steps, np.full(len(steps), np.nan), np.full((len(steps), measured.shape[0]), np.nan), {}, []
    )
    for row, step in enumerate(steps):
        settled = settle(partial(state_at, step), positions, hour_of(study, step), _relays)
        positions, state = settled.positions, settled.state
        result.positions.append(positions)
        if state.converged:
            result.step_loss[row] = state.loss
            result.voltages[row] = np.abs(measured @ state.V)
            result.checks[step] = list(check_limits(bands(state.problem), state.V, state.I))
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
        """This says whether some plan meets every limit."""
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
        study = network.problem.study
        taps = {
            changer.name: tap if changer.mode == "remote" or study.settings.horizon else changer.position
            for changer, tap in zip(network.controlled, plan.taps, strict=True)
        }
        key = (plan.closed.tobytes(), *taps.values(), *plan.curves)
        if key not in self.made:
            curves = dict(zip(network.inverters, plan.curves, strict=True))
            flow = replay(with_plan(study, network.open_lines(plan.closed), taps, curves), self.steps)
            self.made[key] = Replayed(plan, flow)
            self.budget.spent += 1
            if self.best is None or flow.beats(self.best.flow):
                self.best = self.made[key]
        return self.made[key]
