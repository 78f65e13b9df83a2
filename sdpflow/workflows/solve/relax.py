"""The stages of a run of the relaxation: solve it, check it, recover a dispatch and tighten the bound."""

import logging
from dataclasses import replace

import numpy as np

from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.conic.floor import cost_floor
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.exactness.assumptions import (
    MODEL_ALLOWANCE,
    may_hide_a_better_dispatch,
    of_the_model,
    of_the_solve,
    takes_tangents,
)
from sdpflow.exactness.solution import Builder, SdpSolution, branch_flow_model, port_ranges, ranged_ports
from sdpflow.exactness.verdict import Evidence
from sdpflow.formulations.relaxation import solver_options
from sdpflow.optimize.first_decision import first_decision
from sdpflow.optimize.local_search import is_better
from sdpflow.optimize.obbt import tightened_envelopes
from sdpflow.powerflow.compensation import free_elements
from sdpflow.results.assumption import Assumption, each_once, kinds_of
from sdpflow.workflows.solve.recover import recover
from sdpflow.workflows.solve.run import Stopwatch

logger = logging.getLogger(__name__)

_ROUNDING_ALLOWANCE = 1e-8
"""Every bound is lowered by this share of itself, for rounding in the model's coefficients."""
_NOTHING_TO_GAIN = 1e-6
"""A dispatch with a gap below this needs no polish."""
_TANGENT_MOVES = 3
"""Moving the tangents is Newton's method, which needs two or three moves."""
_TANGENT_STILL = 1e-4
"""A tangent that touches this near, in per unit, errs by about the square of it."""


class RelaxationStages:
    """The stages share the evaluator, the solver, the ranges of the load voltages and a stopwatch."""

    def __init__(self, evaluator: Evaluator, solver: str, build: Builder | None = None) -> None:
        self.solver = solver
        self.build = build or branch_flow_model
        self.watch = Stopwatch()
        self._chosen: Replay | None = None
        """The decision that set the taps and capacitors, where any are free."""
        self._stand_at(evaluator)

    def _stand_at(self, evaluator: Evaluator) -> None:
        """Take an evaluator's network as the one to relax, with its voltage ranges and its assumptions."""
        self.evaluator = evaluator
        with self.watch("build_s"):
            self.ranges, enclosed = port_ranges(evaluator)
            self._assumptions = of_the_model(evaluator, enclosed)
        simplified = "simplified_network" in kinds_of(self._assumptions)
        self._allowance = MODEL_ALLOWANCE if simplified else _ROUNDING_ALLOWANCE

    def choose(self) -> None:
        """Find good positions for the free taps and capacitors by local search. The relaxation holds them there."""
        if free_elements(self.evaluator.problem):
            logger.info("Choosing the taps and capacitors")
            with self.watch("recover_s"):
                self._chosen = first_decision(self.evaluator)
            self._stand_at(self.evaluator.at(self._chosen.decision.configurations))

    def at_incumbent(self, evidence: Evidence) -> Evidence:
        """The evidence at the positions of its own best decision: a new solve, if the proof has moved them."""
        configurations = evidence.best.decision.configurations
        if configurations == self.evaluator.configurations:
            return evidence
        self._stand_at(self.evaluator.at(configurations))
        return replace(self.check(self.relax()), best=evidence.best, origin=evidence.origin, searched=True)

    def solve(self, program: Program, cost: Cost) -> Solution:
        return solvers.solve(program, cost, self.solver, solver_options(self.evaluator.problem.options))

    def _relax_once(self) -> SdpSolution:
        """Build the relaxation with the present ranges, and solve it."""
        with self.watch("build_s"):
            relaxation = self.build(self.evaluator, self.ranges)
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
        """Solve the relaxation. Tangents of load laws are moved to the replayed voltages until they stay put."""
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
        if not raw.solved or "ungrounded_loop" in kinds_of(self._assumptions):
            return -np.inf
        bound = raw.solution.bound - self._allowance * abs(raw.solution.bound)
        if bound >= 0:
            return bound
        return max(bound, min(cost_floor(raw.relaxation.program, raw.relaxation.cost), 0.0))

    def check(self, raw: SdpSolution) -> Evidence:
        """Replay a solution's dispatch, and gather what the verdict is made from."""
        assumed = each_once(self._assumptions, of_the_solve(raw.solution))
        if not raw.solved:
            return Evidence(raw, -np.inf, self.evaluator.idle, "local", searched=False, assumptions=assumed)
        logger.info("Replaying the relaxation's dispatch in the AC power flow")
        with self.watch("check_s"):
            evidence = Evidence(raw, self.bound(raw), raw.replay, "relaxation", searched=False, assumptions=assumed)
            logger.info("Before any recovery the verdict is %s", evidence.verdict)
        return evidence

    def recover(self, evidence: Evidence) -> Evidence:
        """Search for a better dispatch, or for the nearest to feasible, unless the relaxation's is beyond doubt."""
        if self._chosen is not None and is_better(self._chosen, evidence.best, _NOTHING_TO_GAIN):
            evidence = replace(evidence, best=self._chosen, origin="local", searched=True, others=(evidence.best,))
            if self._chosen.feasible:
                return evidence
        if evidence.raw.solution.answer.outcome == "failed":
            return evidence
        doubtful = may_hide_a_better_dispatch(evidence.assumptions)
        if evidence.settled and not doubtful and (evidence.gap or 0.0) <= _NOTHING_TO_GAIN + self._allowance:
            return evidence
        if not len(self.evaluator.problem.demand.device_phases.dispatched):
            return replace(evidence, searched=True)
        logger.info("Recovering a dispatch")
        with self.watch("recover_s"):
            return recover(evidence, lambda cost: self.solve(evidence.raw.relaxation.program, cost))

    def tighten(self, evidence: Evidence) -> Evidence:
        """Raise the relaxation's own bound with what the best dispatch shows, where the study's options ask for it."""
        evidence = self._with_narrower_envelopes(self._with_tangents_at_best(evidence))
        evidence.raw.hand_to_user()
        return evidence

    def _renewed(self, old: Evidence, raw: SdpSolution) -> Evidence:
        """The evidence of a new solve, with the better of its dispatch and the one in hand."""
        new = replace(self.check(raw), searched=old.searched, others=(*old.others, old.best))
        if new.verdict == "exact" and not new.assumes("angle_stand_in"):
            return new
        return replace(new, best=old.best, origin=old.origin)

    def _with_tangents_at_best(self, evidence: Evidence) -> Evidence:
        """Solve again with the tangents at the best dispatch. The model then holds it, so the bound lies below it."""
        if not takes_tangents(self.evaluator.problem) or evidence.verdict == "exact" or not evidence.best.feasible:
            return evidence
        if not self._move_tangents(evidence.best):
            return evidence
        raw = self._relax_once()
        return self._renewed(evidence, raw) if raw.solved else evidence

    def _with_narrower_envelopes(self, evidence: Evidence) -> Evidence:
        """Run the rounds of OBBT. Every dispatch cut off is worse than the one in hand, so the bound holds."""
        rounds = self.evaluator.problem.options.tighten
        ports = np.flatnonzero(ranged_ports(self.evaluator))
        for number in range(1, rounds + 1):
            if evidence.verdict == "exact" or evidence.gap is None or not len(ports):
                break
            logger.info("Tightening the voltage ranges of %d ports, round %d of %d", len(ports), number, rounds)
            with self.watch("solve_s"):
                relaxation = evidence.raw.relaxation
                self.ranges, rigorous = tightened_envelopes(relaxation, self.ranges, ports, evidence.value, self.solve)
            if not rigorous:
                self._assumptions.append(Assumption(kind="guessed_trace"))
            raw = self.relax()
            if not raw.solved:
                break
            evidence = self._renewed(evidence, raw)
        return evidence
