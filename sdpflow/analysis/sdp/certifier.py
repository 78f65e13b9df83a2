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

    @property
    def assumptions(self) -> list[str]:
        """What the last relaxation's bound or infeasibility rests on that is not proven; empty if nothing."""
        return assumptions(self.evaluator, self._enclosed)

    @property
    def notes(self) -> list[str]:
        return [sentence for sentence in self.assumptions if sentence != NORMAL_SOLUTION]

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
        logger.info("Replaying the relaxation's dispatch in the AC power flow")
        return Evidence(raw, self.bound(raw), raw.replay, "relaxation", searched=False, assumptions=self.assumptions)

    def recovered(self, evidence: Evidence) -> Evidence:
        if evidence.settled or not len(self.evaluator.problem.demand.device_phases.dispatched):
            return replace(evidence, searched=True)
        logger.info("Recovering a dispatch, since the relaxation is %s", evidence.verdict)
        best, origin = recover(evidence, lambda cost: self.solve(evidence.raw.relaxation.program, cost))
        return replace(evidence, best=best, origin=origin, searched=True)

    def tightened(self, evidence: Evidence) -> Evidence:
        """Every dispatch cut off is worse than the one in hand, so the new bound still holds for all of them."""
        rounds = self.evaluator.problem.options.tighten
        ports = np.flatnonzero(ranged_ports(self.evaluator))
        for number in range(1, rounds + 1):
            if evidence.verdict == "exact" or not evidence.best.feasible or not len(ports):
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
