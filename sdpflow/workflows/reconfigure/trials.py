"""Plans replayed in the AC power flow on every step of a period, and the best of them."""

import time
from dataclasses import dataclass

import numpy as np

from sdpflow.formulations.reconfiguration.dnr import Configuration
from sdpflow.formulations.reconfiguration.network import Network
from sdpflow.results.plan import with_plan
from sdpflow.workflows.reconfigure.regulated_replay import Trace, replay

_WORK = 1e6
"""For one period's replays, in nodes × (steps / 10 + 10): a few seconds. It is counted so that results repeat."""
_FEWEST_REPLAYS = 12
_MOST_REPLAYS = 400
_SAME_LOSS = 1e-9
"""Relative. Of two plans this close, the one that the linear model found first stays."""


@dataclass(frozen=True)
class Trial:
    plan: Configuration
    trace: Trace
    loss: float
    """The mean over the steps. It is infinite, as is `violation`, if some step has no power flow."""
    violation: float
    """The worst excess over any limit, or 0."""

    @property
    def excess(self) -> np.ndarray:
        """As the linear model's: over v_min, v_max and a current limit, and negative within them."""
        return np.array([self.trace.excess(limit) for limit in ("v_min", "v_max", "i_max")])

    def beats(self, other: "Trial") -> bool:
        """Limits come before loss."""
        if self.violation != other.violation:
            return self.violation < other.violation
        return self.loss < other.loss * (1 - _SAME_LOSS)


class Trials:
    """Replays each plan once, within a budget."""

    def __init__(self, network: Network, steps: range, deadline: float) -> None:
        self.network = network
        self.steps = steps
        self.deadline = deadline
        """On the clock of `time.monotonic`."""
        self.best: Trial | None = None
        self._made: dict[tuple, Trial] = {}
        work = len(network.problem.grid.nodes) * (len(steps) / 10 + 10)
        self._budget = np.clip(_WORK / work / (1 + 4 * len(network.controlled)), _FEWEST_REPLAYS, _MOST_REPLAYS)

    @property
    def made(self) -> list[Trial]:
        return list(self._made.values())

    @property
    def spent(self) -> bool:
        return len(self._made) >= self._budget or time.monotonic() > self.deadline

    @property
    def feasible(self) -> bool:
        """Whether some plan meets every limit."""
        return self.best is not None and self.best.violation == 0

    def loss_to_beat(self, margin: float) -> float:
        """The linear estimate above which a plan is unlikely to win: AC loss over the least ratio of the two so far."""
        ratios = [trial.loss / trial.plan.loss for trial in self.made if trial.plan.loss > 0]
        if self.best is None or not self.feasible:
            return np.inf
        return self.best.loss / max(min(ratios, default=1.0), 1e-9) * (1 + margin)

    def run(self, plan: Configuration) -> Trial:
        key = (plan.closed.tobytes(), *plan.taps, *plan.curves)
        if key not in self._made:
            trial = self._made[key] = self._replayed(plan)
            if self.best is None or trial.beats(self.best):
                self.best = trial
        return self._made[key]

    def _replayed(self, plan: Configuration) -> Trial:
        network = self.network
        taps = {changer.name: tap for changer, tap in zip(network.controlled, plan.taps, strict=True)}
        curves = {inverter.name: curve for inverter, curve in zip(network.inverters, plan.curves, strict=True)}
        planned = with_plan(network.problem.study, network.open_lines(plan.closed), taps, curves)
        local = [changer for changer in network.controlled if changer.control == "local"]
        trace = replay(planned, local, tuple(taps[changer.name] for changer in local), self.steps)
        if np.isnan(trace.loss).any():
            return Trial(plan, trace, np.inf, np.inf)
        violation = max((broken.excess for broken in trace.violations()[0]), default=0.0)
        return Trial(plan, trace, float(trace.loss.mean()), violation)
