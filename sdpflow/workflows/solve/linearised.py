"""The linear model, solved once, and Brady and von Meier's iteration of it against the AC power flow."""

import logging
from dataclasses import replace

import numpy as np

from sdpflow.conic.solution import Solution
from sdpflow.evaluation import Evaluator
from sdpflow.evaluation.describe import Describer, band_note, phasor_errors
from sdpflow.formulations.devices.losses import BURNING, touching_points
from sdpflow.results.records import DispatchFrom, Iteration, Status
from sdpflow.results.results import SolveStep
from sdpflow.wording.verdict import fault, infeasible_in
from sdpflow.workflows.solve.linear_pass import LinearPass, LinearSolver
from sdpflow.workflows.solve.run import Run, RunSettings, solver_report

logger = logging.getLogger(__name__)

_SLOW = 0.7
"""An iteration that keeps more than this share of the mismatch is oscillating."""
_FIRST_DAMPING = 0.01
"""At first, moving the largest device by its rating costs this share of a step's objective."""
_LEAST_OBJECTIVE = 1e-4
_LEAST_RATING = 1e-3
"""These two keep the first damping finite and above 0."""
_CLOSER = 1e-3
"""A current is a small difference of voltages, so while a limit is broken the agreement must be this much closer."""


def _unsolved(solver: LinearSolver, name: DispatchFrom, solution: Solution, history: list[Iteration]) -> Run:
    status = solution.answer.outcome
    if status == "infeasible":
        summary = infeasible_in(f"{name} model", solver.evaluator.idle, chose_positions=bool(solver.chosen_flows))
    else:
        summary = (
            f"Failed: the {solution.solver} solver stopped with status {solution.answer.status}. Try another solver."
        )
    describer = Describer(solver.evaluator)
    count = len(solver.evaluator.steps)
    steps = [SolveStep(status=status, before=describer.before(k), history=history) for k in range(count)]
    notes = solver.notes + ([solution.note] if solution.note else [])
    return Run(status, summary, steps, solver_report(solution), solver.watch.seconds, notes)


def _steps(evaluator: Evaluator, last: LinearPass, shared: SolveStep) -> list[SolveStep]:
    """`shared` holds the fields that every step has alike."""
    describer = Describer(evaluator)
    steps = []
    for k, state in enumerate(last.replay.states):
        fields = describer.operation(last.replay, k)
        steps.append(
            SolveStep(
                **fields,
                status=shared.status,
                dispatch_from=shared.dispatch_from,
                history=shared.history,
                true_objective=fields.get("objective"),
                before=describer.before(k),
                predicted=describer.prediction(last.objectives[k], last.monitored[k], last.currents[k], state),
                stored=describer.stored(last.replay, k),
            )
        )
    return steps


def _solved(solver: LinearSolver, solution: Solution, last: LinearPass, shared: SolveStep, agreement: str) -> Run:
    """`agreement` is the sentence on how near the model is to the AC power flow."""
    replay = last.replay
    if replay.converged:
        standing = "is feasible" if replay.feasible else fault(replay)
        summary = f"{agreement} Its dispatch has objective {replay.objective:.7g} and {standing}."
    else:
        summary = f"Failed: the {shared.dispatch_from} model's dispatch {fault(replay)}."
    with solver.watch("check_s"):
        steps = _steps(solver.evaluator, last, shared)
    notes = solver.notes + ([solution.note] if solution.note else [])
    return Run(
        shared.status,
        summary,
        steps,
        solver_report(solution),
        solver.watch.seconds,
        notes + band_note(replay.states),
        predicted_objective=sum(last.objectives),
        decision=replay.decision,
    )


def solve_linear(evaluator: Evaluator, settings: RunSettings) -> Run:
    """Sankur et al.'s (37), about the voltages with no load."""
    solver = LinearSolver(evaluator, settings.solver)
    solver.choose(about_flow=False)
    solution, last = solver.solve(solver.flat_models())
    if last is None:
        return _unsolved(solver, "linear", solution, [])
    magnitude, angle = phasor_errors(last.monitored, last.true) if last.replay.converged else (np.nan, np.nan)
    agreement = f"The linear model is within {magnitude:.2g} pu and {angle:.2g}° of the AC power flow."
    status: Status = "solved" if last.replay.converged else "failed"
    run = _solved(solver, solution, last, SolveStep(status=status, dispatch_from="linear"), agreement)
    if "loss" not in evaluator.problem.weights:
        return run
    estimate = "The linear model has no losses: what it minimises and predicts as loss is a quadratic estimate."
    return replace(run, notes=[estimate, *run.notes])


class _Iterator:
    """Linearise about the last replay, solve, replay, and so on until the model and the replay agree."""

    def __init__(self, solver: LinearSolver) -> None:
        self.history: list[Iteration] = []
        self._solver = solver
        self._problem = solver.evaluator.problem
        self._steps = len(solver.evaluator.steps)
        self._damping = 0.0
        self._burning = np.zeros((self._steps, len(self._problem.demand.device_phases)), bool)

    def _first(self) -> tuple[Solution, LinearPass | None]:
        """Solve about the voltages with no load; or, if those are too far off, about the idle power flow.

        Where positions were chosen, the iteration goes on from the power flow that chose them.
        """
        solver = self._solver
        if solver.chosen_flows and all(flow.converged for flow in solver.chosen_flows):
            return solver.solve(solver.about(solver.chosen_flows))
        solution, first = solver.solve(solver.flat_models())
        idle = solver.evaluator.idle
        if (first is None or not first.replay.converged) and idle.converged:
            return solver.solve(solver.about(idle.states))
        return solution, first

    def _record(self, last: LinearPass) -> None:
        magnitude, angle = phasor_errors(last.monitored, last.true)
        logger.info("Iteration %d is within %.1e pu of its replay", len(self.history) + 1, last.mismatch)
        self.history.append(
            Iteration(
                objective=last.replay.objective,
                magnitude_error_pu=magnitude,
                angle_error_deg=angle,
                mismatch_pu=last.mismatch,
                damping=self._damping,
            )
        )

    def _is_finished(self, last: LinearPass) -> bool:
        options = self._problem.options
        wanted = options.agreement * (1.0 if last.replay.feasible else _CLOSER)
        return last.mismatch <= wanted or len(self.history) == options.max_iterations

    def _damp_any_oscillation(self, last: LinearPass) -> None:
        if len(self.history) <= 2 or last.mismatch <= _SLOW * self.history[-2].mismatch_pu:
            return
        objective = max(abs(last.replay.objective), _LEAST_OBJECTIVE)
        rating = max(self._problem.demand.device_phases.rating.max(initial=0.0), _LEAST_RATING)
        self._damping = max(10 * self._damping, _FIRST_DAMPING * objective / self._steps / rating**2)

    def run(self) -> tuple[Solution, LinearPass | None]:
        solution, last = self._first()
        while last is not None and last.replay.converged:
            self._record(last)
            if self._is_finished(last):
                break
            self._damp_any_oscillation(last)
            phases = self._problem.demand.device_phases
            self._burning |= phases.whole_links(last.cone_slack_loss > BURNING)
            touching = touching_points(phases, last.replay.dispatch, last.replay.sizes, self._burning)
            solution, last = self._solver.solve(self._solver.about(last.replay.states), touching, self._damping)
        return solution, last


def solve_iterative(evaluator: Evaluator, settings: RunSettings) -> Run:
    """Brady and von Meier's (1)-(8)."""
    solver = LinearSolver(evaluator, settings.solver)
    solver.choose(about_flow=True)
    iterator = _Iterator(solver)
    solution, last = iterator.run()
    history = iterator.history
    if last is None:
        return _unsolved(solver, "iterative", solution, history)
    mismatch = history[-1].mismatch_pu if last.replay.converged else np.inf
    distance = f"{mismatch:.1e} pu after {len(history)} iterations"
    if mismatch <= evaluator.problem.options.agreement:
        status: Status = "solved"
        agreement = f"The iterative model agrees with the AC power flow to {distance}."
    else:
        status = "failed"
        agreement = f"Failed: the iterative model still differs from the AC power flow by {distance}."
    return _solved(
        solver, solution, last, SolveStep(status=status, dispatch_from="iterative", history=history), agreement
    )
