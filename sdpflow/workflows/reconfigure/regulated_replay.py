"""A run of steps in the AC power flow, with local regulators moving their taps as real ones do."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.evaluation.violations import violation
from sdpflow.formulations.checks import Check
from sdpflow.formulations.limits import bands, check_limits
from sdpflow.formulations.measures import reference_voltages
from sdpflow.formulations.reconfiguration.network import TapChanger
from sdpflow.formulations.reconfiguration.regulators import LAST_TAP
from sdpflow.formulations.view import Band
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Violation
from sdpflow.study.problem import Problem, build_problem
from sdpflow.study.study import Study
from sdpflow.study.switching import TAP_STEP, operated, with_taps

_BATCH = 32
"""Steps solved together. More would be wasted when a tap moves."""
_MOST_FLOWS = 64
"""Factorisations kept, one for each position of the taps."""

TapPositions = tuple[int, ...]


@dataclass(frozen=True)
class Trace:
    """Arrays have a row for each step, which is NaN where the power flow did not converge."""

    problem: Problem
    steps: range
    loss: np.ndarray
    voltages: np.ndarray
    """Of every phase, as the limits measure them."""
    checks: list[list[Check]]
    """Each step's checks on the network's limits; none where the power flow did not converge."""
    taps: np.ndarray

    def excess(self, limit: str) -> float:
        """The most by which one limit is broken in any step. It is negative within the limit, and −1 without one."""
        return max((check.excess.max() for step in self.checks for check in step if check.limit == limit), default=-1.0)

    def violations(self) -> tuple[list[Violation], int]:
        """Each limit's worst breach at each element, and how many steps have any."""
        solved = [k for k, checks in enumerate(self.checks) if checks]
        broken = np.zeros(len(solved), bool)
        found = []
        for over_time in zip(*(self.checks[k] for k in solved), strict=True):
            excess = np.array([check.excess for check in over_time])
            over = excess > self.problem.options.limit_tolerance
            broken |= over.any(axis=1)
            for place in np.flatnonzero(over.any(axis=0)).tolist():
                worst = int(excess[:, place].argmax())
                step = self.steps[solved[worst]] + 1 if self.problem.study.settings.horizon else None
                found.append(violation(over_time[worst], place, step))
        return sorted(found, key=lambda each: -each.excess), int(broken.sum())


class _Flows:
    """Taps seldom move, so steps are solved in batches for each position that comes up."""

    def __init__(self, study: Study, changers: list[TapChanger], stop: int) -> None:
        self.study = study
        self.feeder = operated(study)
        self.changers = changers
        self.stop = stop
        self.limits: dict[TapPositions, list[Band]] = {}
        self._flows: dict[TapPositions, PowerFlow] = {}
        self._batches: dict[TapPositions, tuple[int, FlowSolution]] = {}

    def at(self, taps: TapPositions, step: int) -> tuple[FlowSolution, int]:
        """A batch that holds the step, and its row there."""
        if taps not in self._flows:
            if len(self._flows) == _MOST_FLOWS:
                oldest = next(iter(self._flows))
                del self._flows[oldest], self._batches[oldest], self.limits[oldest]
            ratios = {changer.key: 1 + TAP_STEP * tap for changer, tap in zip(self.changers, taps, strict=True)}
            self._flows[taps] = PowerFlow(build_problem(self.study, with_taps(self.feeder, ratios)))
            self.limits[taps] = bands(self._flows[taps].problem)
        if taps not in self._batches or step >= self._batches[taps][0] + _BATCH:
            flow = self._flows[taps]
            steps = np.arange(step, min(step + _BATCH, self.stop))
            self._batches[taps] = step, flow.solve(flow.problem.demand.step(steps))
        first, state = self._batches[taps]
        return state, step - first


def _settled(flows: _Flows, watched: list[sp.csr_array], taps: TapPositions, step: int) -> TapPositions:
    """Move each regulator one tap at a time until its `watched` voltage is within half its bandwidth of v_ref."""
    v_ref = np.array([changer.v_ref for changer in flows.changers])
    half_band = np.array([changer.bandwidth / 2 for changer in flows.changers])
    tried = set()
    while True:
        tried.add(taps)
        state, k = flows.at(taps, step)
        error = np.array([abs((coil @ state.V[k])[0]) for coil in watched]) - v_ref
        moves = np.where(np.abs(error) > half_band, -np.sign(error), 0) * state.converged[k]
        moved = tuple(np.clip(taps + moves, -LAST_TAP, LAST_TAP).astype(int).tolist())
        if moved in tried:  # in band, at the last tap, or hunting across a band that is narrower than a tap
            return taps
        taps = moved


def replay(study: Study, changers: list[TapChanger], taps: TapPositions, steps: range) -> Trace:
    """`changers` start at `taps`, and settle afresh at each step."""
    flows = _Flows(study, changers, steps.stop)
    problem = flows.at(taps, steps.start)[0].problem
    measured = reference_voltages(problem).rows
    watched = [changer.coils(problem.grid)[1][[0]] for changer in changers]
    rows = []
    for step in steps:
        taps = _settled(flows, watched, taps, step)
        state, k = flows.at(taps, step)
        known = 1.0 if state.converged[k] else np.nan
        checks = list(check_limits(flows.limits[taps], state.V[k], state.I[k])) if state.converged[k] else []
        rows.append((state.loss[k] * known, np.abs(measured @ state.V[k]) * known, checks, taps))
    loss, voltages, every_check, positions = zip(*rows, strict=True)
    return Trace(problem, steps, np.array(loss), np.array(voltages), list(every_check), np.array(positions))
