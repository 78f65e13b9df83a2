"""The single-phase cone relaxations, solved and replayed. They relax another network, so they bound nothing."""

import numpy as np

from sdpflow.conic import solvers
from sdpflow.conic.solution import Solution
from sdpflow.errors import listing
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.evaluation.describe import Describer, band_note, phasor_errors
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.formulations.relaxation import solver_options
from sdpflow.formulations.socp.model import SocpModel, socp_model
from sdpflow.formulations.socp.network import SinglePhases, approximations, single_phases
from sdpflow.powerflow.compensation import free_elements
from sdpflow.powerflow.controls import local_relays
from sdpflow.results.records import Status
from sdpflow.results.results import SolveStep
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem
from sdpflow.wording.verdict import fault, infeasible_in
from sdpflow.workflows.solve.linear_pass import LinearSolver
from sdpflow.workflows.solve.run import Run, RunSettings, Stopwatch, solver_report

_TANGENT_MOVES = 6
"""Moving the load laws' tangents is Newton's method, and a volt-var curve may have to change its piece too."""
_TANGENT_STILL = 1e-4
"""A tangent that touches this near, in per unit, errs by about the square of it."""
_SLACK = 1e-3
"""The cones count as slack if they invent more than this share of the true loss."""
_LEAST_SIZE = 1e-6
"""Stands for an objective or a loss of 0."""
_PHASOR_TERMS = ("voltage_unbalance", "negative_sequence", *ANGLE_TERMS)


def _solve(evaluator: Evaluator, nets: list[SinglePhases], solver: str, watch: Stopwatch) -> tuple[SocpModel, Solution]:
    """Solve the SOCP. Curved load laws are linearised again at the model's own voltages, until those stay where they
    are."""
    problem = evaluator.problem
    idle = evaluator.idle
    size = max(abs(idle.objective), _LEAST_SIZE) if idle.converged else _LEAST_SIZE
    tangent_at = np.array([np.abs(problem.demand.across @ net.flat) for net in nets])
    for _ in range(_TANGENT_MOVES):
        with watch("build_s"):
            model = socp_model(nets, idle.states, tangent_at, size)
        with watch("solve_s"):
            solution = solvers.solve(model.program, model.cost, solver, solver_options(problem.options))
        if solution.answer.outcome != "solved":
            break
        previous = tangent_at
        tangent_at = np.sqrt(np.maximum([step.port_squared.value(solution.x) for step in model.steps], _LEAST_SIZE))
        if np.abs(tangent_at - previous)[:, problem.demand.curved_ports].max(initial=0.0) < _TANGENT_STILL:
            break
    return model, solution


def _study_notes(problem: Problem) -> list[str]:
    """Write the notes on what the SOCP only approximates in this study."""
    notes = []
    names = [name for name in _PHASOR_TERMS if name in problem.weights]
    if problem.study.settings.limits.vuf_max is not None:
        names.append("vuf_max")
    if names:
        notes.append(f"The SOCP has no angles. For {listing(names)} it estimates them from its flows, to first order.")
    if problem.demand.curved_ports.any():
        notes.append("The SOCP takes curved load laws and volt-var curves by their tangents at its own voltages.")
    if free_elements(problem):
        unseen = ", and does not see whether a local control would move" if local_relays(problem) else ""
        notes.append(f"The SOCP holds the taps and capacitors where the linear model chooses them{unseen}.")
    return notes


def _slack_notes(model: SocpModel, x: np.ndarray, replay: Replay, burnt: np.ndarray) -> list[str]:
    invented = sum(step.view.fictitious_loss(x) for step in model.steps) + burnt.sum()
    if not replay.converged or invented <= _SLACK * max(sum(state.loss for state in replay.states), _LEAST_SIZE):
        return []
    return ["Some of the SOCP's cones are slack: it counts on losing power that no line or converter would lose."]


def _unsolved(evaluator: Evaluator, solution: Solution, watch: Stopwatch, notes: list[str]) -> Run:
    """Make the run of an SOCP that has no solution."""
    status = solution.answer.outcome
    summary = f"Failed: the {solution.solver} solver stopped with status {solution.answer.status}. Try another solver."
    if status == "infeasible":
        summary = infeasible_in("SOCP", evaluator.idle, chose_positions=bool(free_elements(evaluator.problem)))
    describer = Describer(evaluator)
    steps = [SolveStep(status=status, before=describer.before(k)) for k in range(len(evaluator.steps))]
    return Run(status, summary, steps, solver_report(solution), watch.seconds, notes)


def _summary(replay: Replay, monitored: np.ndarray) -> str:
    """Word the headline of a solved SOCP."""
    if not replay.converged:
        return f"Failed: the SOCP's dispatch {fault(replay)}."
    magnitude, angle = phasor_errors(monitored, np.array([state.monitored for state in replay.states]))
    standing = "is feasible" if replay.feasible else fault(replay)
    return (
        f"The SOCP is within {magnitude:.2g} pu and {angle:.2g}° of the AC power flow. "
        f"Its dispatch has objective {replay.objective:.7g} and {standing}."
    )


def _replayed(evaluator: Evaluator, model: SocpModel, solution: Solution, watch: Stopwatch) -> Run:
    """Replay the SOCP's dispatch, and make its run."""
    x = solution.x
    replay, burnt = evaluator.follow([step.devices for step in model.steps], x)
    status: Status = "solved" if replay.converged else "failed"
    describer = Describer(evaluator)
    phasors = [step.view.phasors(x) for step in model.steps]
    monitored = np.array([evaluator.problem.grid.monitored.rows @ V for V, _ in phasors])
    objectives = [step.cost.value(x) for step in model.steps]
    steps = []
    for k, state in enumerate(replay.states):
        fields = describer.operation(replay, k)
        steps.append(
            SolveStep(
                **fields,
                status=status,
                dispatch_from="socp",
                true_objective=fields.get("objective"),
                before=describer.before(k),
                predicted=describer.prediction(objectives[k], monitored[k], phasors[k][1], state),
                stored=describer.stored(replay, k),
            )
        )
    return Run(
        status,
        _summary(replay, monitored),
        steps,
        solver_report(solution),
        watch.seconds,
        _slack_notes(model, x, replay, burnt) + band_note(replay.states),
        predicted_objective=sum(objectives),
        decision=replay.decision,
    )


def _networks(evaluator: Evaluator) -> list[SinglePhases]:
    """Return each step's network. Steps with the same taps and capacitors share one."""
    nets: dict[Configuration, SinglePhases] = {}
    for configuration, cache in zip(evaluator.configurations, evaluator.caches, strict=True):
        if configuration not in nets:
            nets[configuration] = single_phases(cache.problem, cache.flow.flat.V)
    return [nets[configuration] for configuration in evaluator.configurations]


def solve_socp(evaluator: Evaluator, settings: RunSettings) -> Run:
    """Solve the SOCP of Li's Remark 1, and replay its dispatch."""
    linear = LinearSolver(evaluator, settings.solver)
    linear.choose(about_flow=False)
    evaluator, watch = linear.evaluator, linear.watch
    with watch("build_s"):
        nets = _networks(evaluator)
        notes = approximations(nets[0]) + _study_notes(evaluator.problem)
    model, solution = _solve(evaluator, nets, settings.solver, watch)
    notes += [solution.note] if solution.note else []
    if solution.answer.outcome != "solved":
        return _unsolved(evaluator, solution, watch, notes)
    with watch("check_s"):
        run = _replayed(evaluator, model, solution, watch)
    run.notes[:0] = notes
    return run
