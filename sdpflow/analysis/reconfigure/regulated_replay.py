"""A run of steps in the AC power flow, with local regulators moving their taps as real ones do."""

from dataclasses import dataclass

import numpy as np

from sdpflow.acflow.flow import PowerFlow
from sdpflow.acflow.solution import FlowSolution
from sdpflow.analysis.replay import MOST_VIOLATIONS
from sdpflow.models.reconfiguration.network import TapChanger
from sdpflow.models.reconfiguration.regulators import LAST_TAP
from sdpflow.network.problem import Problem, build_problem
from sdpflow.network.study import Study
from sdpflow.network.switching import TAP_STEP, operated, with_taps
from sdpflow.results.records import Violation

_BATCH = 32
_MOST_FLOWS = 64

BlockTerminals = tuple[int, ...]


@dataclass(frozen=True)
class Trace:
    """Arrays have a row for each step, which is NaN where the power flow did not converge."""

    problem: Problem
    steps: range
    loss: np.ndarray
    voltages: np.ndarray
    """At every meter."""
    loading: np.ndarray
    """Of the conductors with a limit, as a share of it."""
    taps: np.ndarray

    def violations(self) -> tuple[list[Violation], int]:
        """Each limit's worst breach at each element, and how many steps have any."""
        problem, grid = self.problem, self.problem.grid
        volts, amps = self.voltages[:, problem.limited], problem.i_max * grid.amps[problem.limited_conductors]

        def meter(i: int) -> tuple[str, str]:
            return grid.monitored.labels[problem.limited[i]]

        def line(i: int) -> tuple[str, str]:
            return grid.conductor_label(problem.limited_conductors[i])

        found, broken = [], np.zeros(len(self.steps), bool)
        for limit, excess, value, bound, label in (
            ("v_min", problem.v_min - volts, volts, np.full(len(problem.limited), problem.v_min), meter),
            ("v_max", volts - problem.v_max, volts, np.full(len(problem.limited), problem.v_max), meter),
            ("i_max", self.loading - 1, self.loading * amps, amps, line),
        ):
            over = excess > problem.options.limit_tolerance
            broken |= over.any(axis=1)
            for i in np.flatnonzero(over.any(axis=0)).tolist():
                k = np.nanargmax(excess[:, i])
                element, phase = label(i)
                found.append(
                    Violation(
                        limit=limit,
                        element=element,
                        phase=phase,
                        value=value[k, i],
                        bound=bound[i],
                        excess=excess[k, i],
                        step=self.steps[k] + 1 if problem.study.settings.horizon else None,
                    )
                )
        return sorted(found, key=lambda violation: -violation.excess)[:MOST_VIOLATIONS], int(broken.sum())


class _Flows:
    """Taps seldom move, so steps are solved in batches for each position that comes up."""

    def __init__(self, study: Study, changers: list[TapChanger], stop: int) -> None:
        self.study, self.feeder, self.changers, self.stop = study, operated(study), changers, stop
        self._flows: dict[BlockTerminals, PowerFlow] = {}
        self._batches: dict[BlockTerminals, tuple[int, FlowSolution]] = {}

    def at(self, taps: BlockTerminals, step: int) -> tuple[FlowSolution, int]:
        """A batch that holds the step, and its row there."""
        if taps not in self._flows:
            if len(self._flows) == _MOST_FLOWS:
                oldest = next(iter(self._flows))
                del self._flows[oldest], self._batches[oldest]
            ratios = {changer.key: 1 + TAP_STEP * tap for changer, tap in zip(self.changers, taps, strict=True)}
            self._flows[taps] = PowerFlow(build_problem(self.study, with_taps(self.feeder, ratios)))
        if taps not in self._batches or step >= self._batches[taps][0] + _BATCH:
            flow, steps = self._flows[taps], np.arange(step, min(step + _BATCH, self.stop))
            self._batches[taps] = step, flow.solve(flow.problem.demand.step(steps))
        first, state = self._batches[taps]
        return state, step - first


def replay(study: Study, changers: list[TapChanger], taps: BlockTerminals, steps: range) -> Trace:
    """`changers` start at `taps`. At each step they move one tap at a time until their voltages are in band."""
    flows = _Flows(study, changers, steps.stop)
    problem = flows.at(taps, steps.start)[0].problem
    watched = [changer.coils(problem.grid)[1][[0]] for changer in changers]
    v_ref, band = np.array([(changer.v_ref, changer.bandwidth / 2) for changer in changers]).reshape(-1, 2).T
    rows = []
    for step in steps:
        tried = set()
        while True:
            tried.add(taps)
            state, k = flows.at(taps, step)
            error = np.array([abs((coil @ state.V[k])[0]) for coil in watched]) - v_ref
            moves = np.where(np.abs(error) > band, -np.sign(error), 0) * state.converged[k]
            moved = tuple(np.clip(taps + moves, -LAST_TAP, LAST_TAP).astype(int).tolist())
            if moved in tried:  # in band, at the last tap, or hunting across a band that is narrower than a tap
                break
            taps = moved
        known = 1.0 if state.converged[k] else np.nan
        loading = np.abs(state.I[k, problem.limited_conductors]) / state.problem.i_max
        rows.append((state.loss[k] * known, np.abs(state.monitored[k]) * known, loading * known, taps))
    return Trace(problem, steps, *map(np.array, zip(*rows, strict=True)))
