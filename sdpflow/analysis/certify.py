"""The SDP from start to finish: solve, replay, recover, and give a verdict."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdpflow.analysis.describe import Describer, band_note
from sdpflow.analysis.exactness import binding_limits
from sdpflow.analysis.recovery import recover
from sdpflow.analysis.relaxed import Relaxed, bounded_objectives, port_ranges
from sdpflow.analysis.replay import Judge, Replay
from sdpflow.analysis.run import Run, Stopwatch, finite, solver_options, solver_report
from sdpflow.analysis.verdict import Evidence, relative_gap
from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.conic.solution import Solution
from sdpflow.io.records import Diagnosis, DispatchFrom, Operation
from sdpflow.io.results import SolveStep
from sdpflow.models.load_laws import Ranges
from sdpflow.models.objective import ANGLE_TERMS
from sdpflow.models.sdp import Relaxation, relax

_MODEL_ALLOWANCE = 1e-5
"""The share by which the bound is lowered where the network was simplified inexactly."""
_TANGENT_ROUNDS = 4

Builder = Callable[[list[Ranges]], Relaxation]


def builder(judge: Judge) -> Builder:
    return lambda ranges: relax(judge.bench.sdp_network, judge.bench.flow.flat, judge.idle.states, ranges)


def _notes(judge: Judge, proven: bool) -> list[str]:
    problem, notes = judge.problem, []
    if approximations := judge.bench.sdp_network.approximations:
        notes.append(
            f"In the SDP: {'; '.join(approximations)}. The bound is lowered by {_MODEL_ALLOWANCE:g} of itself for that."
        )
    if problem.options.load_laws == "tangent" and problem.demand.curved_ports.any():
        notes.append(
            "The bound belongs to the load and volt-var laws linearised at the solution, not to the laws themselves."
        )
    if not proven:
        notes.append("The bound holds for operating points whose load voltages stay within 30 % of their idle values.")
    if set(ANGLE_TERMS) & set(problem.weights):
        notes.append(
            "The SDP minimises a stand-in for the angles. Objective, bound and gap refer to it; true_objective does not."
        )
    return notes


def _unsolved(judge: Judge, solution: Solution, watch: Stopwatch, notes: list[str]) -> Run:
    status, own = solution.answer.outcome, solution.answer.status
    if status == "infeasible":
        summary = "Infeasible: not even the relaxation can meet the limits, so no dispatch can."
    else:
        summary = f"Failed: the {solution.solver} solver stopped with status {own}. Try another solver."
    describer = Describer(judge)
    steps = [SolveStep(status=status, before=describer.before(k)) for k in range(len(judge.steps))]
    return Run(status, summary, steps, solver_report(solution), watch.seconds, notes)


def _steps(evidence: Evidence, origin: DispatchFrom, values: list[float]) -> list[SolveStep]:
    raw, best, judge, verdict = evidence.raw, evidence.best, evidence.raw.judge, evidence.verdict
    problem, describer, alone = judge.problem, Describer(judge), len(judge.steps) == 1
    channels, steps = problem.demand.channels, []
    for k, (step, measure) in enumerate(zip(raw.relaxation.steps, raw.measures, strict=True)):
        burnt: dict[str, float] = {}
        for c in np.flatnonzero(channels.loss > 0):
            burnt[channels.rows[c].device] = (
                burnt.get(channels.rows[c].device, 0.0) + raw.burnt[k, c] * problem.grid.base_kva
            )
        fields = describer.operation(best, k)
        number = judge.indices[k] + 1 if problem.study.settings.horizon else None
        inexact = sorted(
            (line for line in measure.lines if line.ratio > problem.options.ratio_tolerance),
            key=lambda line: -line.ratio,
        )
        diagnosis = Diagnosis(
            inexact_lines=[line.name for line in inexact],
            fictitious_loss_kw=sum(line.fictitious_loss_kw for line in measure.lines),
            loss_cone_slack_kw=burnt,
            loop_mismatch_deg=None if measure.loop_mismatch is None else np.degrees(measure.loop_mismatch),
            port_ratio=measure.port_ratio,
            binding=binding_limits(judge, step, raw.solution, number),
            replay=Operation(
                **(fields if best is raw.replay else describer.operation(raw.replay, k)) | {"voltages": {}}
            ),
        )
        predicted = raw.solution.objective if alone else step.cost.value(raw.solution.x)
        steps.append(
            SolveStep(
                **fields | {"objective": finite(values[k])},
                status="solved",
                dispatch_from=origin,
                true_objective=fields.get("objective"),
                verdict=verdict,
                lower_bound=finite(evidence.bound) if alone else None,
                gap=finite(relative_gap(evidence.value, evidence.bound)) if alone else None,
                max_ratio=measure.max_ratio,
                lines=measure.lines,
                before=describer.before(k),
                predicted=describer.prediction(predicted, measure.metered, measure.currents, raw.replay.states[k]),
                diagnosis=diagnosis,
                prices=describer.prices(step.prices(raw.solution.y)),
                stored=describer.stored(best, k),
            )
        )
    return steps


def certify(judge: Judge, solver: str, *, recovering: bool, build: Builder | None = None) -> Run:
    problem, watch, build = judge.problem, Stopwatch(), build or builder(judge)
    options, demand = problem.options, problem.demand

    def solve(cost: Cost) -> Solution:
        return solvers.solve(relaxation.program, cost, solver, solver_options(options))

    with watch("build_s"):
        ranges, proven = port_ranges(judge)
    for _ in range(_TANGENT_ROUNDS):
        with watch("build_s"):
            relaxation = build(ranges)
        with watch("solve_s"):
            solution = solve(relaxation.cost)
        notes = _notes(judge, proven) + ([solution.note] if solution.note else [])
        if solution.answer.outcome != "solved":
            return _unsolved(judge, solution, watch, notes)
        with watch("check_s"):
            raw = Relaxed(judge, relaxation, solution)
            moving = (
                options.load_laws == "tangent" and demand.curved_ports.any() and raw.rank_one and raw.replay.converged
            )
            if not moving:
                break
            touched = [np.abs(demand.across @ state.V) for state in raw.replay.states]
            if max(np.abs(at - old.at).max() for at, old in zip(touched, ranges, strict=True)) < 1e-4:
                break
            ranges = [replace(old, at=at) for at, old in zip(touched, ranges, strict=True)]

    def value(replay: Replay) -> float:
        return sum(bounded_objectives(relaxation, replay))

    with watch("check_s"):
        bound = solution.bound - _MODEL_ALLOWANCE * abs(solution.bound) * bool(judge.bench.sdp_network.approximations)
        if "loss" not in problem.weights:  # every other term is a norm
            bound = max(bound, 0.0)
        evidence = Evidence(raw, bound, value(raw.replay), raw.replay, value(raw.replay), searched=False)
        settled = evidence.verdict in ("exact", "tight")
    origin: DispatchFrom = "relaxation"
    if recovering and not settled:
        with watch("recover_s"):
            best = raw.replay
            if len(demand.channels.dispatched):
                attains = evidence.attains
                best, origin = recover(raw, solve, value, lambda replay: attains(replay, value(replay)))
            evidence = replace(evidence, best=best, value=value(best), searched=True)
    with watch("check_s"):
        steps = _steps(evidence, origin, bounded_objectives(relaxation, evidence.best))
        notes += band_note(problem, evidence.best.states)
    report = solver_report(solution)
    run = Run("solved", evidence.sentence(), steps, report, watch.seconds, notes, evidence.verdict, finite(bound))
    return replace(run, predicted_objective=solution.objective, dispatch=evidence.best.dispatch)
