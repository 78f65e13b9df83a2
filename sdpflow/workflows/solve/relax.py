"""The stages of a run of the relaxation: solve it, weigh the evidence, recover a dispatch and tighten the bound."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.conic.floor import cost_floor
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.evaluation import DispatchEvaluator, Replay
from sdpflow.exactness.assumptions import (
    MODEL_ALLOWANCE,
    STAND_IN,
    UNKNOWN_SIZE,
    assumptions,
    has_ungrounded_loop,
    may_hide_a_better_dispatch,
    takes_tangents,
)
from sdpflow.exactness.solution import SdpSolution, port_ranges, ranged_ports
from sdpflow.exactness.verdict import Evidence
from sdpflow.formulations.branch_flow.load_laws import Ranges
from sdpflow.formulations.branch_flow.model import SdpModel, relax
from sdpflow.optimize.obbt import tightened
from sdpflow.workflows.solve.recover import recover
from sdpflow.workflows.solve.run import Stopwatch, solver_options

logger = logging.getLogger(__name__)

_ROUNDING_ALLOWANCE = 1e-8
"""The share by which every bound is lowered, for rounding in the model's coefficients."""
_NOTHING_TO_GAIN = 1e-6
"""A dispatch with a gap below this needs no polish."""
_TANGENT_MOVES = 3
"""Moving the tangents is Newton's method, which needs two or three moves."""
_TANGENT_STILL = 1e-4
"""A tangent that touches this near, in per unit, errs by about the square of it."""

Builder = Callable[[list[Ranges]], SdpModel]
"""Makes a relaxation from each step's ranges of the load voltages."""


def builder(evaluator: DispatchEvaluator) -> Builder:
    """Of Li's relaxation."""

    def build(ranges: list[Ranges]) -> SdpModel:
        networks = [cache.sdp_network for cache in evaluator.caches]
        flows = [cache.flow for cache in evaluator.caches]
        return relax(networks, flows, evaluator.idle.states, ranges)

    return build


class Certifier:
    def __init__(self, evaluator: DispatchEvaluator, solver: str, build: Builder) -> None:
        self.evaluator = evaluator
        self.solver = solver
        self.build = build
        self.watch = Stopwatch()
        with self.watch("build_s"):
            self.ranges, self._enclosed = port_ranges(evaluator)
            self._allowance = MODEL_ALLOWANCE if evaluator.cache.sdp_network.approximations else _ROUNDING_ALLOWANCE

    def run(self, *, recovering: bool) -> Evidence:
        evidence = self.evidence(self.relax())
        if recovering:
            with self.watch("recover_s"):
                evidence = self.recovered(evidence)
        evidence = self.tightened(self.retouched(evidence))
        evidence.raw.hand_to_user()
        return evidence

    def notes(self, evidence: Evidence) -> list[str]:
        raw = evidence.raw
        notes = evidence.guesses
        if raw.solution.note:
            notes.append(raw.solution.note)
        if evidence.verdict == "inexact" and raw.slack_envelopes:
            notes.append(
                "Delta and voltage-dependent loads loosen the bound; more rounds of options.tighten narrow it."
            )
        return notes

    def solve(self, program: Program, cost: Cost) -> Solution:
        return solvers.solve(program, cost, self.solver, solver_options(self.evaluator.problem.options))

    def _relax_once(self) -> SdpSolution:
        with self.watch("build_s"):
            relaxation = self.build(self.ranges)
            additions = self.evaluator.additions
            placed = None if additions is None else additions.place(relaxation.program, relaxation.steps)
            if placed is not None:
                relaxation = replace(relaxation, cost=relaxation.cost + placed.cost)
        logger.info("Solving the relaxation, of %d variables", relaxation.program.size)
        with self.watch("solve_s"):
            solution = self.solve(relaxation.program, relaxation.cost)
        logger.info("The %s solver ended %s, at %.9g", solution.solver, solution.answer.status, solution.objective)
        return SdpSolution(self.evaluator, relaxation, solution, placed)

    def _move_tangents(self, replay: Replay) -> bool:
        """Make the load laws' tangents touch at a replay's voltages. Returns False if they already do."""
        across = self.evaluator.problem.demand.across
        moved = [
            replace(old, at=np.abs(across @ state.V)) for old, state in zip(self.ranges, replay.states, strict=True)
        ]
        if max(np.abs(new.at - old.at).max() for new, old in zip(moved, self.ranges, strict=True)) < _TANGENT_STILL:
            return False
        self.ranges = moved
        return True

    def relax(self) -> SdpSolution:
        """Tangents of load laws are moved to the replayed voltages until they stay where they are."""
        raw = self._relax_once()
        for _ in range(_TANGENT_MOVES if takes_tangents(self.evaluator.problem) else 0):
            with self.watch("check_s"):
                physical = raw.solved and raw.rank_one and raw.replay.converged
            if not (physical and self._move_tangents(raw.replay)):
                break
            raw = self._relax_once()
        return raw

    def bound(self, raw: SdpSolution) -> float:
        """The solver's bound less an allowance, but no less than the cost can be at all."""
        if not raw.solved or has_ungrounded_loop(self.evaluator.cache.sdp_network):
            return -np.inf
        bound = raw.solution.bound - self._allowance * abs(raw.solution.bound)
        if bound >= 0:
            return bound
        return max(bound, min(cost_floor(raw.relaxation.program, raw.relaxation.cost), 0.0))

    def evidence(self, raw: SdpSolution) -> Evidence:
        assumed = assumptions(self.evaluator, self._enclosed)
        if raw.solution.answer.outcome == "infeasible" and not raw.solution.rigorous:
            assumed.append(UNKNOWN_SIZE)
        if not raw.solved:
            return Evidence(raw, -np.inf, self.evaluator.idle, "local", searched=False, assumptions=assumed)
        logger.info("Replaying the relaxation's dispatch in the AC power flow")
        with self.watch("check_s"):
            evidence = Evidence(raw, self.bound(raw), raw.replay, "relaxation", searched=False, assumptions=assumed)
            logger.info("Before any recovery the verdict is %s", evidence.verdict)
        return evidence

    def recovered(self, evidence: Evidence) -> Evidence:
        """Search for a better dispatch, unless the relaxation's answer is beyond doubt or its solver has failed."""
        outcome = evidence.raw.solution.answer.outcome
        if outcome == "failed" or (outcome == "infeasible" and not evidence.assumptions):
            return evidence
        doubtful = may_hide_a_better_dispatch(evidence.assumptions, self.evaluator.cache.sdp_network)
        if evidence.settled and not doubtful and (evidence.gap or 0.0) <= _NOTHING_TO_GAIN + self._allowance:
            return evidence
        if not len(self.evaluator.problem.demand.device_phases.dispatched):
            return replace(evidence, searched=True)
        logger.info("Recovering a dispatch")
        return recover(evidence, lambda cost: self.solve(evidence.raw.relaxation.program, cost))

    def _renewed(self, old: Evidence, raw: SdpSolution) -> Evidence:
        """The evidence of a new solve, with the better of its dispatch and the one in hand."""
        new = replace(self.evidence(raw), searched=old.searched, others=(*old.others, old.best))
        if new.verdict == "exact" and STAND_IN not in new.assumptions:
            return new
        return replace(new, best=old.best, origin=old.origin)

    def retouched(self, evidence: Evidence) -> Evidence:
        """Solve again with the tangents at the best dispatch. The model then holds it, so the bound lies below it."""
        if not takes_tangents(self.evaluator.problem) or evidence.verdict == "exact" or not evidence.best.feasible:
            return evidence
        if not self._move_tangents(evidence.best):
            return evidence
        raw = self._relax_once()
        return self._renewed(evidence, raw) if raw.solved else evidence

    def tightened(self, evidence: Evidence) -> Evidence:
        """Every dispatch cut off is worse than the one in hand, so the new bound still holds for all of them."""
        rounds = self.evaluator.problem.options.tighten
        ports = np.flatnonzero(ranged_ports(self.evaluator))
        for number in range(1, rounds + 1):
            if evidence.verdict == "exact" or evidence.gap is None or not len(ports):
                break
            logger.info("Tightening the voltage ranges of %d ports, round %d of %d", len(ports), number, rounds)
            with self.watch("solve_s"):
                self.ranges = tightened(evidence.raw.relaxation, self.ranges, ports, evidence.value, self.solve)
            raw = self.relax()
            if not raw.solved:
                break
            evidence = self._renewed(evidence, raw)
        return evidence
