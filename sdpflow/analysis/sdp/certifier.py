"""The stages of a run of the relaxation: solve it, weigh the evidence, recover a dispatch and tighten the bound."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdpflow.analysis.recovery.penalty import recover
from sdpflow.analysis.replay import DispatchEvaluator
from sdpflow.analysis.run import Stopwatch, solver_options
from sdpflow.analysis.sdp.assumptions import MODEL_ALLOWANCE, NORMAL_SOLUTION, assumptions
from sdpflow.analysis.sdp.solution import SdpSolution, port_ranges, ranged_ports
from sdpflow.analysis.sdp.tightening import tightened
from sdpflow.analysis.sdp.verdict import Evidence
from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.conic.floor import cost_floor
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.models.sdp.load_laws import Ranges
from sdpflow.models.sdp.model import SdpModel, relax

logger = logging.getLogger(__name__)

_ROUNDING_ALLOWANCE = 1e-8
"""The share by which every bound is lowered, for rounding in the model's coefficients."""
_TANGENT_ROUNDS = 4
"""Moving the tangents is Newton's method, which needs two or three rounds."""
_TANGENT_STILL = 1e-4
"""A tangent that touches this near, in per unit, errs by about the square of it."""

Builder = Callable[[list[Ranges]], SdpModel]
"""Makes a relaxation from each step's ranges of the load voltages."""


def builder(evaluator: DispatchEvaluator) -> Builder:
    """Of Li's relaxation."""
    return lambda ranges: relax(evaluator.cache.sdp_network, evaluator.cache.flow, evaluator.idle.states, ranges)


class Certifier:
    def __init__(self, evaluator: DispatchEvaluator, solver: str, build: Builder) -> None:
        self.evaluator = evaluator
        self.solver = solver
        self.build = build
        self.watch = Stopwatch()
        with self.watch("build_s"):
            self.ranges, self._enclosed = port_ranges(evaluator)

    def run(self, *, recovering: bool) -> Evidence:
        evidence = self.evidence(self.relax())
        if recovering:
            with self.watch("recover_s"):
                evidence = self.recovered(evidence)
        return self.tightened(evidence)

    def notes(self, evidence: Evidence) -> list[str]:
        raw = evidence.raw
        notes = [sentence for sentence in evidence.assumptions if sentence != NORMAL_SOLUTION]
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
        logger.info("Solving the relaxation, of %d variables", relaxation.program.size)
        with self.watch("solve_s"):
            solution = self.solve(relaxation.program, relaxation.cost)
        logger.info("The %s solver ended %s, at %.9g", solution.solver, solution.answer.status, solution.objective)
        return SdpSolution(self.evaluator, relaxation, solution)

    def relax(self) -> SdpSolution:
        """Tangents of load laws are moved to the replayed voltages until they stay where they are."""
        problem = self.evaluator.problem
        moving = problem.options.load_laws == "tangent" and problem.demand.curved_ports.any()
        for _ in range(_TANGENT_ROUNDS):
            raw = self._relax_once()
            with self.watch("check_s"):
                if not (moving and raw.solved and raw.rank_one and raw.replay.converged):
                    break
            touched = [np.abs(problem.demand.across @ state.V) for state in raw.replay.states]
            if max(np.abs(at - old.at).max() for at, old in zip(touched, self.ranges, strict=True)) < _TANGENT_STILL:
                break
            self.ranges = [replace(old, at=at) for at, old in zip(touched, self.ranges, strict=True)]
        return raw

    def bound(self, raw: SdpSolution) -> float:
        """The solver's bound less an allowance, but no less than the cost can be at all."""
        allowance = MODEL_ALLOWANCE if self.evaluator.cache.sdp_network.approximations else _ROUNDING_ALLOWANCE
        bound = raw.solution.bound - allowance * abs(raw.solution.bound)
        if bound >= 0:
            return bound
        return max(bound, min(cost_floor(raw.relaxation.program, raw.relaxation.cost), 0.0))

    def evidence(self, raw: SdpSolution) -> Evidence:
        assumed = assumptions(self.evaluator, self._enclosed)
        if not raw.solved:
            return Evidence(raw, -np.inf, self.evaluator.idle, "local", searched=False, assumptions=assumed)
        logger.info("Replaying the relaxation's dispatch in the AC power flow")
        with self.watch("check_s"):
            evidence = Evidence(raw, self.bound(raw), raw.replay, "relaxation", searched=False, assumptions=assumed)
            logger.info("Before any recovery the verdict is %s", evidence.verdict)
        return evidence

    def recovered(self, evidence: Evidence) -> Evidence:
        """Search for a better dispatch, unless the relaxation has settled the study or its solver has failed."""
        outcome = evidence.raw.solution.answer.outcome
        if evidence.settled or outcome == "failed" or (outcome == "infeasible" and not evidence.assumptions):
            return evidence
        if not len(self.evaluator.problem.demand.device_phases.dispatched):
            return replace(evidence, searched=True)
        logger.info("Recovering a dispatch")
        return recover(evidence, lambda cost: self.solve(evidence.raw.relaxation.program, cost))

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
            new = replace(self.evidence(raw), searched=evidence.searched)
            evidence = new if new.settled else replace(new, best=evidence.best, origin=evidence.origin)
        return evidence
