"""A solved relaxation with its measures and its replay, and the voltage ranges that it is built on."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sdpflow.conic.solution import Solution
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.branch_flow.load_laws import Ranges
from sdpflow.formulations.branch_flow.model import SdpModel, relax
from sdpflow.formulations.branch_flow.network import sdp_network
from sdpflow.formulations.branch_flow.port_blocks import needs_block
from sdpflow.formulations.devices.losses import BURNING
from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.formulations.relaxation import RankReport, RelaxedModel
from sdpflow.results.records import Cause
from sdpflow.study.problem import Problem

if TYPE_CHECKING:
    from sdpflow.conic.from_cvxpy import Placed

_NEARLY_RANK_ONE = 1e-3
_LITTLE_FICTITIOUS_LOSS = 1e-2
"""This is a share of the true loss. On public feeders, lines that only make room for the loads' envelopes have λ2/λ1
and this share under 1e-4. Where current is invented the share is near 1 or above, though λ2/λ1 may be small on a large
power base."""


def ranged_ports(evaluator: Evaluator) -> np.ndarray:
    """Whether the SDP needs a voltage range for each port."""
    problem = evaluator.problem
    return needs_block(sdp_network(evaluator.cache.flow)) | (
        problem.demand.curved_ports & (problem.options.load_laws == "envelope")
    )


def _within_limits(problem: Problem, low: np.ndarray, high: np.ndarray, enclosed: bool) -> tuple[np.ndarray, ...]:
    """The ranges cut to the voltage limits, and whether each is then proven."""
    floor, ceiling = port_voltage_limits(problem)
    bounded = (floor > 0) & np.isfinite(ceiling)
    if not enclosed:  # the range is only a guess, so prefer the voltage limits
        low = np.where(bounded, floor, low)
        high = np.where(bounded, ceiling, high)
    overlap = np.maximum(low, floor) < np.minimum(high, ceiling)  # with none, the limits make the program infeasible
    low = np.where(overlap, np.maximum(low, floor), low)
    high = np.where(overlap, np.minimum(high, ceiling), high)
    return low, high, bounded | enclosed


def port_ranges(evaluator: Evaluator) -> tuple[list[Ranges], bool]:
    """The range of each port's voltage at each step, and whether every range that the model uses is proven."""
    demand = evaluator.problem.demand
    used = ranged_ports(evaluator)
    ranges = []
    all_proven = True
    for cache, state in zip(evaluator.caches, evaluator.idle.states, strict=True):
        at = np.abs(demand.across @ state.V) if state.converged else demand.nominal_voltage
        if not used.any():  # any range will do
            ranges.append(Ranges(at, 0.9 * at, 1.1 * at))
            continue
        low, high, proven = _within_limits(evaluator.problem, *cache.enclosure.ranges(state, cache.flow.flat))
        ranges.append(Ranges(at, low, high))
        all_proven &= bool(proven[used].all())
    return ranges, all_proven


Builder = Callable[[Evaluator, list[Ranges]], SdpModel]
"""A function that makes a relaxation of an evaluator's steps, from each step's ranges of the load voltages."""


def branch_flow_model(evaluator: Evaluator, ranges: list[Ranges]) -> SdpModel:
    """Li's branch-flow SDP of an evaluator's steps."""
    flows = [cache.flow for cache in evaluator.caches]
    return relax([sdp_network(flow) for flow in flows], flows, evaluator.idle.states, ranges)


def bounded_objectives(relaxation: RelaxedModel, replay: Replay) -> list[float]:
    """Each step's objective as the bound knows it: with the SDP's stand-ins in the place of true angles."""
    problem = replay.states[0].problem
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

    evaluator: Evaluator
    relaxation: RelaxedModel
    solution: Solution
    placed: "Placed | None" = None
    """Where the user's own constraints lie in the program."""

    def hand_to_user(self) -> None:
        """Make this the solution that the user's own expressions and constraints take their values from."""
        if self.evaluator.additions is not None and self.placed is not None and self.solved:
            self.evaluator.additions.solved = self.relaxation.steps, self.placed, self.solution

    @property
    def solved(self) -> bool:
        return self.solution.answer.outcome == "solved"

    @cached_property
    def measures(self) -> list[RankReport]:
        return [step.measure(self.solution.x) for step in self.relaxation.steps]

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
        if self.max_ratio > _NEARLY_RANK_ONE or not self.replay.converged or not ranged_ports(self.evaluator).any():
            return False
        fictitious_kw = sum(abs(line.fictitious_loss_kw) for step in self.measures for line in step.lines)
        loss_kw = sum(float(state.loss) for state in self.replay.states) * self.evaluator.problem.grid.base_kva
        return fictitious_kw < _LITTLE_FICTITIOUS_LOSS * loss_kw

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

    @cached_property
    def cause(self) -> Cause | None:
        """The first test of exactness that the solution fails."""
        if not self.rank_one:
            return "envelope" if self.slack_envelopes else "rank"
        if not self.loops_close:
            return "loop"
        if not self.cones_tight:
            return "loss_cone"
        if self.mismatch <= self.evaluator.problem.options.replay_tolerance:
            return None
        return "envelope" if self.slack_envelopes else "replay"
