"""The linear model, solved once, and Brady and von Meier's iteration of it against the AC power flow."""

from dataclasses import dataclass, replace

import numpy as np

from sdpflow.analysis.describe import Describer, band_note, phasor_errors
from sdpflow.analysis.recovery.proposals import BURNING, loss_directions
from sdpflow.analysis.replay import DispatchEvaluator, Replay
from sdpflow.analysis.run import Run, RunSettings, Stopwatch, solver_options, solver_report
from sdpflow.analysis.sdp.sentences import fault
from sdpflow.conic import solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.feasibility import is_infeasible
from sdpflow.conic.solution import Solution
from sdpflow.models.linear.linearisation import Linearisation
from sdpflow.models.linear.opf import linear_model
from sdpflow.network.device_phases import volt_var
from sdpflow.results.records import Iteration, Status
from sdpflow.results.results import SolveStep

_FEASIBLE_POINT = 1e-6
"""The largest residual of a point that shows a program to be feasible."""
_PIECE_ROUNDS = 6
_SLOW = 0.7
"""An iteration that keeps more than this share of the mismatch is oscillating."""


@dataclass(frozen=True)
class _Pass:
    """One solve of a linear model, replayed."""

    replay: Replay
    cone_slack_loss: np.ndarray
    objectives: list[float]
    monitored: np.ndarray
    currents: list[np.ndarray]

    @property
    def true(self) -> np.ndarray:
        return np.array([state.monitored for state in self.replay.states])


def _is_doubtful(solution: Solution) -> bool:
    """A solver that runs out of iterations may call its last point solved, though it is far from feasible."""
    return solution.answer.outcome != "infeasible" and not solution.primal_residual <= _FEASIBLE_POINT


def _found_infeasible(solution: Solution) -> Solution:
    note = (
        f"The {solution.solver} solver stopped with status {solution.answer.status}; a program that minimises the "
        "violation of the limits then showed that they cannot be met."
    )
    return replace(solution, answer=replace(solution.answer, outcome="infeasible"), note=note)


def _solve_once(
    evaluator: DispatchEvaluator,
    models: list[Linearisation],
    solver: str,
    watch: Stopwatch,
    loss_direction: np.ndarray,
    damping: float = 0.0,
) -> tuple[Solution, _Pass | None]:
    """A volt-var curve has three straight pieces; the solve is repeated until each curve is on the piece assumed."""
    problem, demand = evaluator.problem, evaluator.problem.demand
    ports, curves = demand.device_port[demand.volt_var], demand.device_phases.curve[demand.volt_var]
    segments = [model.port_magnitude for model in models]
    for _ in range(_PIECE_ROUNDS):
        with watch("build_s"):
            built = linear_model(models, evaluator.cache.flow.flat.V, evaluator.steps, segments, loss_direction)
            moves = [
                (s.devices.power - m.reference.dispatch)[demand.device_phases.dispatched]
                for s, m in zip(built.steps, models, strict=True)
            ]
            cost = built.cost + Cost(squares=Affine.stack(moves)) * damping if damping else built.cost
        with watch("solve_s"):
            solution = solvers.solve(built.program, cost, solver, solver_options(problem.options))
            if _is_doubtful(solution) and is_infeasible(built.program):
                solution = _found_infeasible(solution)
        if solution.answer.outcome != "solved":
            return solution, None
        y = [step.y.value(solution.x) for step in built.steps]
        assumed, segments = (
            segments,
            [m.port_magnitude + m.port_change @ values for m, values in zip(models, y, strict=True)],
        )
        before, after = (volt_var(np.array(at)[:, ports], curves)[1] for at in (assumed, segments))
        if np.array_equal(before, after):
            break
    with watch("check_s"):
        replay, cone_slack_loss = evaluator.follow([step.devices for step in built.steps], solution.x)
        pairs = list(zip(models, y, strict=True))
        monitored = np.array([model.monitored(values) for model, values in pairs])
        currents = [model.reference.I + model.dI @ values for model, values in pairs]
        return solution, _Pass(
            replay, cone_slack_loss, [step.cost.value(solution.x) for step in built.steps], monitored, currents
        )


def _run(
    evaluator: DispatchEvaluator,
    solution: Solution,
    last: _Pass | None,
    watch: Stopwatch,
    history: list[Iteration] | None,
) -> Run:
    name = "linear" if history is None else "iterative"
    describer, count = Describer(evaluator), len(evaluator.steps)
    notes = [solution.note] if solution.note else []
    if last is None:
        status = solution.answer.outcome
        summary = (
            f"Failed: the {solution.solver} solver stopped with status {solution.answer.status}. Try another solver."
        )
        if status == "infeasible":
            summary = f"Infeasible in the {name} model. That is no proof for the feeder itself; the SDP can give one."
        steps = [SolveStep(status=status, before=describer.before(k), history=history or []) for k in range(count)]
        return Run(status, summary, steps, solver_report(solution), watch.seconds, notes)

    replay = last.replay
    agreed = history is None or (bool(history) and history[-1].mismatch_pu <= evaluator.problem.options.agreement)
    outcome: Status = "solved" if replay.converged and agreed else "failed"
    if not replay.converged:
        summary = f"Failed: the {name} model's dispatch {fault(replay)}."
    else:
        magnitude, angle = phasor_errors(last.monitored, last.true)
        if history is None:
            summary = f"The linear model is within {magnitude:.2g} pu and {angle:.2g}° of the AC power flow."
        else:
            summary = "The iterative model agrees with the AC power flow to"
            summary = summary if agreed else "Failed: the iterative model still differs from the AC power flow by"
            summary += f" {history[-1].mismatch_pu:.1e} pu after {len(history)} iterations."
        standing = "is feasible" if replay.feasible else fault(replay)
        summary += f" Its dispatch has objective {replay.objective:.7g} and {standing}."
    if history is None and "loss" in evaluator.problem.weights:
        notes.append("The linear model has no losses: what it minimises and predicts as loss is a quadratic estimate.")
    with watch("check_s"):
        steps = [
            SolveStep(
                **(fields := describer.operation(replay, k)),
                status=outcome,
                dispatch_from="linear" if history is None else "iterative",
                true_objective=fields.get("objective"),
                before=describer.before(k),
                predicted=describer.prediction(
                    last.objectives[k], last.monitored[k], last.currents[k], replay.states[k]
                ),
                history=history or [],
                stored=describer.stored(replay, k),
            )
            for k in range(count)
        ]
    notes += band_note(evaluator.problem, replay.states)
    report = solver_report(solution)
    return Run(outcome, summary, steps, report, watch.seconds, notes, None, None, sum(last.objectives), replay.dispatch)


def _cones(evaluator: DispatchEvaluator) -> np.ndarray:
    return np.full((len(evaluator.steps), len(evaluator.problem.demand.device_phases)), np.nan + 0j)


def solve_linear(evaluator: DispatchEvaluator, settings: RunSettings) -> Run:
    solver = settings.solver
    watch = Stopwatch()
    with watch("build_s"):
        models = [cache.flat_model for cache in evaluator.caches]
    return _run(evaluator, *_solve_once(evaluator, models, solver, watch, _cones(evaluator)), watch, None)


def solve_iterative(evaluator: DispatchEvaluator, settings: RunSettings) -> Run:
    """Damping is a price on moving the dispatch from the last one. It does not shift the fixed point."""
    watch, options, device_phases = Stopwatch(), evaluator.problem.options, evaluator.problem.demand.device_phases
    solver = settings.solver
    history: list[Iteration] = []
    with watch("build_s"):
        flat = [cache.flat_model for cache in evaluator.caches]

    def about(replay: Replay) -> list[Linearisation]:
        with watch("build_s"):
            return [Linearisation(each.net, state, flat=False) for each, state in zip(flat, replay.states, strict=True)]

    solution, last = _solve_once(evaluator, flat, solver, watch, _cones(evaluator))
    if (last is None or not last.replay.converged) and evaluator.idle.converged:  # the flat start may be too far off
        solution, last = _solve_once(evaluator, about(evaluator.idle), solver, watch, _cones(evaluator))
    damping, burning = 0.0, np.zeros(_cones(evaluator).shape, bool)
    while last is not None and last.replay.converged:
        magnitude, angle = phasor_errors(last.monitored, last.true)
        mismatch = float(np.abs(last.monitored - last.true).max())
        history.append(
            Iteration(
                objective=last.replay.objective,
                magnitude_error_pu=magnitude,
                angle_error_deg=angle,
                mismatch_pu=mismatch,
                damping=damping,
            )
        )
        # A current is a small difference of voltages, so a binding current limit may need closer agreement still.
        if (
            mismatch <= options.agreement * (1.0 if last.replay.feasible else 1e-3)
            or len(history) == options.max_iterations
        ):
            break
        if len(history) > 2 and mismatch > _SLOW * history[-2].mismatch_pu:
            first = (
                0.01
                * max(abs(last.replay.objective), 1e-4)
                / len(evaluator.steps)
                / max(device_phases.rating.max(initial=0.0), 1e-3) ** 2
            )
            damping = max(10 * damping, first)
        burning |= last.cone_slack_loss > BURNING
        loss_direction = loss_directions(last.replay.dispatch, device_phases.whole_links(burning))
        solution, last = _solve_once(evaluator, about(last.replay), solver, watch, loss_direction, damping)
    return _run(evaluator, solution, last, watch, history)
