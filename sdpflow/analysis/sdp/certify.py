"""The SDP from start to finish: solve, replay, recover, and give a verdict."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdpflow.analysis.describe import Describer, band_note
from sdpflow.analysis.recovery.penalty import recover
from sdpflow.analysis.replay import DispatchEvaluator
from sdpflow.analysis.run import Run, Stopwatch, finite, solver_options, solver_report
from sdpflow.analysis.sdp.solution import SdpSolution, port_ranges, ranged_ports
from sdpflow.analysis.sdp.steps import sdp_steps
from sdpflow.analysis.sdp.tightening import tightened
from sdpflow.analysis.sdp.verdict import Evidence
from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import UNBOUNDED, Solution
from sdpflow.models.objective import ANGLE_TERMS
from sdpflow.models.sdp.load_laws import Ranges
from sdpflow.models.sdp.model import SdpModel, relax
from sdpflow.models.sdp.tethers import adrift
from sdpflow.network.problem import listing
from sdpflow.results.results import SolveStep

_ROUNDING_ALLOWANCE, _MODEL_ALLOWANCE = 1e-8, 1e-5
"""The share by which the bound is lowered: always, and where the network was simplified inexactly."""
_TANGENT_ROUNDS = 4
_TANGENT_STILL = 1e-4
_NEARLY_RANK_ONE = 1e-2

Builder = Callable[[list[Ranges]], SdpModel]


def builder(evaluator: DispatchEvaluator) -> Builder:
    return lambda ranges: relax(evaluator.cache.sdp_network, evaluator.cache.flow, evaluator.idle.states, ranges)


def _notes(evaluator: DispatchEvaluator, proven: bool) -> list[str]:
    problem, notes = evaluator.problem, []
    if approximations := evaluator.cache.sdp_network.approximations:
        notes.append(
            f"In the SDP: {'; '.join(approximations)}. The bound is lowered by {_MODEL_ALLOWANCE:g} of itself for that."
        )
    if problem.options.load_laws == "tangent" and problem.demand.curved_ports.any():
        notes.append(
            "The bound belongs to the load and volt-var laws linearised at the solution, not to the laws themselves."
        )
    if len(loose := adrift(net := evaluator.cache.sdp_network)):
        buses = list({problem.grid.terminals[node][0]: None for node in net.coordinates.node[loose]})
        notes.append(
            f"The bound assumes that the voltages at bus {listing(buses)}, which the relaxation would leave adrift, "
            "move by no more than twice what the devices can do to first order."
        )
    if not proven:
        notes.append("The bound holds for operating points whose load voltages stay within 30 % of their idle values.")
    if set(ANGLE_TERMS) & set(problem.weights):
        notes.append(
            "The SDP minimises a stand-in for the angles. Objective, bound and gap refer to it, not true_objective."
        )
    return notes


def _unsolved(evaluator: DispatchEvaluator, solution: Solution, watch: Stopwatch, notes: list[str]) -> Run:
    status, own = solution.answer.outcome, solution.answer.status
    if status == "infeasible" and evaluator.idle.feasible:
        status, summary = "failed", "Failed: the relaxation is infeasible though the idle feeder is not; see the notes."
    elif status == "infeasible":
        summary = "Infeasible: not even the relaxation can meet the limits, so no dispatch can."
    elif own == UNBOUNDED:
        summary = (
            "Failed: the relaxation is unbounded. Look for a line whose resistance matrix is not positive semidefinite."
        )
    else:
        summary = f"Failed: the {solution.solver} solver stopped with status {own}. Try another solver."
    describer = Describer(evaluator)
    steps = [SolveStep(status=status, before=describer.before(k)) for k in range(len(evaluator.steps))]
    return Run(status, summary, steps, solver_report(solution), watch.seconds, notes)


class _Certifier:
    def __init__(self, evaluator: DispatchEvaluator, solver: str, build: Builder) -> None:
        self.evaluator, self.solver, self.build, self.watch = evaluator, solver, build, Stopwatch()
        with self.watch("build_s"):
            self.ranges, self.proven = port_ranges(evaluator)

    def solve(self, program: Program, cost: Cost) -> Solution:
        return solvers.solve(program, cost, self.solver, solver_options(self.evaluator.problem.options))

    def relax(self) -> SdpSolution:
        """Tangents of load laws are moved to the replayed voltages until they stay where they are."""
        problem = self.evaluator.problem
        moving = problem.options.load_laws == "tangent" and problem.demand.curved_ports.any()
        for _ in range(_TANGENT_ROUNDS):
            with self.watch("build_s"):
                relaxation = self.build(self.ranges)
            with self.watch("solve_s"):
                raw = SdpSolution(self.evaluator, relaxation, self.solve(relaxation.program, relaxation.cost))
            with self.watch("check_s"):
                if not (moving and raw.solved and raw.rank_one and raw.replay.converged):
                    break
            touched = [np.abs(problem.demand.across @ state.V) for state in raw.replay.states]
            if max(np.abs(at - old.at).max() for at, old in zip(touched, self.ranges, strict=True)) < _TANGENT_STILL:
                break
            self.ranges = [replace(old, at=at) for at, old in zip(touched, self.ranges, strict=True)]
        return raw

    def evidence(self, raw: SdpSolution) -> Evidence:
        bound = raw.solution.bound
        bound -= abs(bound) * (
            _MODEL_ALLOWANCE if self.evaluator.cache.sdp_network.approximations else _ROUNDING_ALLOWANCE
        )
        if "loss" not in self.evaluator.problem.weights and not self.evaluator.amended:  # every other term is a norm
            bound = max(bound, 0.0)
        return Evidence(raw, bound, raw.replay, "relaxation", searched=False)

    def recovered(self, evidence: Evidence) -> Evidence:
        if evidence.settled or not len(self.evaluator.problem.demand.device_phases.dispatched):
            return replace(evidence, searched=True)
        best, origin = recover(evidence, lambda cost: self.solve(evidence.raw.relaxation.program, cost))
        return replace(evidence, best=best, origin=origin, searched=True)

    def tightened(self, evidence: Evidence) -> Evidence:
        """Every dispatch cut off is worse than the one in hand, so the new bound still holds for all of them."""
        ports = np.flatnonzero(ranged_ports(self.evaluator))
        for _ in range(self.evaluator.problem.options.tighten):
            if evidence.verdict == "exact" or not evidence.best.feasible or not len(ports):
                break
            with self.watch("solve_s"):
                self.ranges = tightened(evidence.raw.relaxation, self.ranges, ports, evidence.value, self.solve)
            raw = self.relax()
            if not raw.solved:
                break
            new = replace(self.evidence(raw), searched=evidence.searched)
            evidence = new if new.settled else replace(new, best=evidence.best, origin=evidence.origin)
        return evidence


def certify(evaluator: DispatchEvaluator, solver: str, *, recovering: bool, build: Builder | None = None) -> Run:
    certifier = _Certifier(evaluator, solver, build or builder(evaluator))
    raw, watch, notes = certifier.relax(), certifier.watch, _notes(evaluator, certifier.proven)
    notes += [raw.solution.note] if raw.solution.note else []
    if not raw.solved:
        return _unsolved(evaluator, raw.solution, watch, notes)
    with watch("check_s"):
        evidence = certifier.evidence(raw)
        settled = evidence.settled
    if recovering and not settled:
        with watch("recover_s"):
            evidence = certifier.recovered(evidence)
    evidence = certifier.tightened(evidence)
    with watch("check_s"):
        steps, summary, solution = sdp_steps(evidence), evidence.sentence(), evidence.raw.solution
        notes += band_note(evaluator.problem, evidence.best.states)
    if not evidence.settled and evidence.raw.max_ratio < _NEARLY_RANK_ONE and ranged_ports(evaluator).any():
        notes.append("Delta and voltage-dependent loads loosen the bound; more rounds of options.tighten narrow it.")
    return Run(
        "solved",
        summary,
        steps,
        solver_report(solution),
        watch.seconds,
        notes,
        verdict=evidence.verdict,
        lower_bound=finite(evidence.bound),
        predicted_objective=solution.objective,
        dispatch=evidence.best.dispatch,
    )
