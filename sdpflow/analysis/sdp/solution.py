"""Build and solve the relaxation for a judge's steps, and replay what it says."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdpflow.analysis.recovery.proposals import BURNING
from sdpflow.analysis.replay import DispatchEvaluator, Replay
from sdpflow.conic.solution import Solution
from sdpflow.models.objective import ANGLE_TERMS
from sdpflow.models.relaxation import RankReport
from sdpflow.models.sdp.load_laws import Ranges
from sdpflow.models.sdp.model import SdpModel
from sdpflow.models.sdp.port_blocks import needs_block
from sdpflow.models.sdp.ranks import measure
from sdpflow.network.problem import Problem
from sdpflow.network.sparse import GROUND

_NEARLY_RANK_ONE = 1e-2
"""A line that invents current has a λ2/λ1 above this. One that only makes room for a load's envelope stays below."""


def _limited_ports(problem: Problem) -> np.ndarray:
    """For each port that a voltage limit applies to, its voltage over the meter's; NaN for the others."""
    rows = problem.grid.monitored.rows[problem.limited]
    pairs = {frozenset(rows.indices[a:b].tolist()) for a, b in zip(rows.indptr, rows.indptr[1:], strict=False)}
    ends = [frozenset(port) - {GROUND} for port in problem.demand.ports.tolist()]
    return np.array([(1.0, 3**0.5)[len(nodes) - 1] if nodes in pairs else np.nan for nodes in ends])


def ranged_ports(evaluator: DispatchEvaluator) -> np.ndarray:
    """Whether the SDP needs a voltage range for each port."""
    problem = evaluator.problem
    return needs_block(evaluator.cache.sdp_network) | (
        problem.demand.curved_ports & (problem.options.load_laws == "envelope")
    )


def port_ranges(evaluator: DispatchEvaluator) -> tuple[list[Ranges], bool]:
    """The range of each port's voltage at each step, and whether every range that the model uses is proven."""
    problem, demand = evaluator.problem, evaluator.problem.demand
    used = ranged_ports(evaluator)
    ranges, proven = [], True
    gain = _limited_ports(problem) if used.any() else np.zeros(0)
    for state in evaluator.idle.states:
        at = np.abs(demand.across @ state.V) if state.converged else demand.nominal_voltage
        if not used.any():
            ranges.append(Ranges(at, 0.9 * at, 1.1 * at))
            continue
        low, high, enclosed = evaluator.cache.enclosure.ranges(state)
        floor, ceiling = problem.v_min * gain, problem.v_max * gain
        bounded = (floor > 0) & np.isfinite(ceiling)
        low, high = (np.where(bounded & (not enclosed), limit, side) for limit, side in ((floor, low), (ceiling, high)))
        inner = np.fmax(low, floor), np.fmin(high, ceiling)
        low, high = (np.where(inner[0] < inner[1], new, old) for new, old in zip(inner, (low, high), strict=True))
        ranges.append(Ranges(at, low, high))
        proven &= enclosed or bool(bounded[used].all())
    return ranges, proven


def bounded_objectives(relaxation: SdpModel, replay: Replay) -> list[float]:
    """Each step's objective as the bound knows it: with the SDP's stand-ins in the place of true angles."""
    problem = relaxation.steps[0].net.problem
    names = [name for name in ANGLE_TERMS if name in problem.weights]
    if not names or not replay.converged:
        return replay.objectives
    x = relaxation.lift(replay.states)
    return [
        value + sum(problem.weights[name] * (step.terms[name].value(x) - terms[name]) for name in names)
        for step, terms, value in zip(relaxation.steps, replay.terms, replay.objectives, strict=True)
    ]


@dataclass(frozen=True)
class SdpSolution:
    """A solved relaxation, with or without a penalty."""

    evaluator: DispatchEvaluator
    relaxation: SdpModel
    solution: Solution

    @property
    def solved(self) -> bool:
        return self.solution.answer.outcome == "solved"

    @cached_property
    def measures(self) -> list[RankReport]:
        return [measure(step, self.solution.x) for step in self.relaxation.steps]

    @cached_property
    def _followed(self) -> tuple[Replay, np.ndarray]:
        return self.evaluator.follow([step.devices for step in self.relaxation.steps], self.solution.x)

    @property
    def replay(self) -> Replay:
        return self._followed[0]

    @property
    def cone_slack_loss(self) -> np.ndarray:
        return self._followed[1]

    @property
    def max_ratio(self) -> float:
        return max(step.max_ratio for step in self.measures)

    @property
    def rank_one(self) -> bool:
        return self.max_ratio <= self.evaluator.problem.options.ratio_tolerance

    @property
    def slack_envelopes(self) -> bool:
        """Whether the loads' envelopes, and no true loss of rank, are what keeps the solution from being physical."""
        return self.max_ratio < _NEARLY_RANK_ONE and bool(ranged_ports(self.evaluator).any())

    @property
    def loops_close(self) -> bool:
        return all(
            (step.loop_mismatch or 0.0) <= self.evaluator.problem.options.replay_tolerance for step in self.measures
        )

    @property
    def cones_tight(self) -> bool:
        return bool(self.cone_slack_loss.max(initial=0.0) <= BURNING)

    @property
    def mismatch(self) -> float:
        """The largest distance between a recovered voltage phasor and its replay."""
        if not self.replay.converged:
            return np.inf
        pairs = zip(self.measures, self.replay.states, strict=True)
        return max(float(np.abs(step.monitored - state.monitored).max()) for step, state in pairs)
