"""Improve a plan with taps or curves against the AC power flow.

Where the replay breaks a limit, the program is solved again with that limit drawn in by the excess. Where the
program has no plan, the limits are let out a little. The nearest rival topologies get the same. Remote taps are also
moved one at a time, since the linear loss does not fall as the voltage rises.
"""

import time
from dataclasses import replace

import numpy as np

from sdpflow.formulations.reconfiguration.condensed import Margins
from sdpflow.formulations.reconfiguration.dnr import Configuration
from sdpflow.formulations.reconfiguration.regulators import LAST_TAP
from sdpflow.workflows.reconfigure.search import Search
from sdpflow.workflows.reconfigure.trials import Trial, Trials

_MOST_PROGRAMS = 8
"""For one period. Each costs as much as one topology did in the search."""
_ROUNDS = 3
"""Of drawing in the limits for one topology. Each leaves only the change in the linear model's error."""
_OVERSHOOT = 1.1
"""The limits are drawn in by a little more than the excess, so that the rounds do not creep up on them from outside."""
_LET_OUT = np.array([0.005, 0.01, 0.05])
"""For v_min, v_max and the currents, where the program has no plan. The linear voltages are mostly too high."""
_LOSS_MARGIN = 0.01
"""By this share the ratio of AC to linear loss may fall below the least that has been seen."""


class Repair:
    def __init__(self, trials: Trials, search: Search) -> None:
        self.trials = trials
        self.search = search
        self._programs = 0

    def _plan(self, closed: np.ndarray, margins: np.ndarray) -> Configuration | None:
        if self._programs == _MOST_PROGRAMS or self.trials.spent:
            return None
        before = self.search.programs
        plan = self.search.plan_for(closed, Margins(*margins), self.trials.deadline - time.monotonic())
        self._programs += self.search.programs - before
        return plan

    def _move_taps(self, trial: Trial) -> Trial:
        """Move each remote tap up, and then down, for as long as that does better."""
        remote = [k for k, changer in enumerate(self.trials.network.controlled) if changer.control == "remote"]
        start = None
        while trial is not start:
            start = trial
            for regulator in remote:
                for direction in (1, -1):
                    trial = self._move_tap(trial, regulator, direction)
        return trial

    def _move_tap(self, trial: Trial, regulator: int, direction: int) -> Trial:
        while abs(trial.plan.taps[regulator] + direction) <= LAST_TAP and not self.trials.spent:
            taps = list(trial.plan.taps)
            taps[regulator] += direction
            moved = self.trials.run(replace(trial.plan, taps=taps))
            if not moved.beats(trial):
                break
            trial = moved
        return trial

    def _mend(self, closed: np.ndarray, plan: Configuration | None) -> None:
        """Do the best for one topology. `plan` is the program's own for it, if that is known."""
        margins = np.zeros(3)
        plan = plan or self._plan(closed, margins)
        if plan is None:
            margins = -_LET_OUT
            plan = self._plan(closed, margins)
        for rounds_left in range(_ROUNDS, -1, -1):
            if plan is None:
                return
            trial = self.trials.run(plan)
            excess = trial.excess
            if self._move_taps(trial).violation == 0 or not (excess > 0).any() or not rounds_left:
                return
            margins = np.where(excess > 0, np.maximum(margins, -plan.excess) + _OVERSHOOT * excess, margins)
            plan = self._plan(closed, margins)

    def run(self) -> None:
        best = self.search.best
        if best is not None:
            self._mend(best.closed, best)
        for least_loss, closed in self.search.rivals():
            if self._programs == _MOST_PROGRAMS or self.trials.spent:
                return
            if least_loss < self.trials.loss_to_beat(_LOSS_MARGIN):
                self._mend(closed, self.search.plans.get(closed.tobytes()))
