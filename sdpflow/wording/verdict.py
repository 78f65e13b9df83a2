"""The verdict in words. It speaks of the relaxation alone: only a proof may call a dispatch the best of all."""

import numpy as np

from sdpflow.conic.solution import UNBOUNDED
from sdpflow.evaluation import Replay
from sdpflow.evaluation.violations import broken, missed
from sdpflow.exactness.solution import SdpSolution
from sdpflow.exactness.verdict import Evidence
from sdpflow.wording.gaps import gap_text


def fault(replay: Replay) -> str:
    """Say what is wrong with a dispatch that is not feasible."""
    if not replay.converged:
        return "has no AC power flow solution"
    return broken(max((v for step in replay.violations for v in step), key=lambda violation: violation.excess))


def misses(replay: Replay) -> str:
    """A sentence, with a space before it, on every limit that a dispatch breaks. It is empty with no power flow."""
    breaches = [each for step in replay.violations for each in step]
    return f" It misses {missed(breaches, any(replay.unlisted))}." if replay.converged and breaches else ""


def infeasible_in(model: str, idle: Replay, *, chose_positions: bool) -> str:
    """Word the headline of an approximate model that has no solution, with the limits that the idle feeder breaks."""
    held = " at the taps and capacitors that its search ended on" if chose_positions else ""
    standing = "meets the limits in the AC power flow." if idle.feasible else f"{fault(idle)}.{misses(idle)}"
    return (
        f"Infeasible in the {model}{held}. That is no proof for the feeder itself; the SDP can give one. "
        f"With its devices idle, the feeder {standing}"
    )


def nearest(evidence: Evidence) -> str:
    """Say what stands in the way where no dispatch is feasible."""
    subject = "The nearest" if evidence.searched or evidence.raw.solved else "With its devices idle, the feeder"
    return f"{subject} {fault(evidence.best)}.{misses(evidence.best)}"


def cause(raw: SdpSolution) -> str:
    """Say why a solved relaxation is not exact, as a clause."""
    problem = raw.evaluator.problem
    if not raw.rank_one:
        worst = max((line for step in raw.measures for line in step.lines), key=lambda line: line.ratio)
        ratio = f'λ2/λ1 = {worst.ratio:.2g} on "{worst.name}"'
        if raw.slack_envelopes:
            return f"the envelopes of delta or voltage-dependent loads are slack, with lines nearly rank one ({ratio})"
        return f"some lines are not rank one ({ratio})"
    if not raw.loops_close:
        angle = np.degrees(max(step.loop_mismatch or 0.0 for step in raw.measures))
        return f"the angles miss closing a loop by {angle:.2g}°, with every line rank one"
    if not raw.cones_tight:
        device = problem.demand.device_phases.rows[int(raw.cone_slack_loss.max(axis=0).argmax())].device
        burnt_kw = raw.cone_slack_loss.max() * problem.grid.base_kva
        return f'"{device}" burns up to {burnt_kw:.3g} kW a phase in a slack loss cone'
    slack = " (the envelopes of delta or voltage-dependent loads are slack)" if raw.slack_envelopes else ""
    return f"its voltages differ from the AC power flow's by {raw.mismatch:.2g} pu, with every line rank one{slack}"


def _has_stand_in(evidence: Evidence) -> bool:
    return evidence.assumes("angle_stand_in")


def _the_bound(evidence: Evidence) -> str:
    name = "the bound on the SDP's stand-in for the angles" if _has_stand_in(evidence) else "the bound"
    return name if evidence.lower_bound is None else f"{name}, {evidence.lower_bound:.7g}"


def _dispatch(evidence: Evidence) -> str:
    """Say what the dispatch returned does in the AC power flow."""
    best = evidence.best
    if best.feasible:
        return f"The dispatch returned is feasible, with objective {best.objective:.7g}"
    if evidence.searched:
        return f"No feasible dispatch was found; the nearest {fault(best)}"
    return f"Its dispatch is not feasible: it {fault(best)}"


def _dispatch_and_bound(evidence: Evidence) -> str:
    """Say what the dispatch does, and how far it lies from the relaxation's bound."""
    dispatch = _dispatch(evidence)
    if evidence.lower_bound is None:
        return f"{dispatch}."
    bound = f"{evidence.lower_bound:.7g}"
    gap = "" if evidence.gap is None else f", a gap of {gap_text(evidence.gap)}"
    if _has_stand_in(evidence):
        return f"{dispatch}. In the SDP's stand-in for the angles, the bound is {bound}{gap}."
    return f"{dispatch}; the bound is {bound}{gap}." if gap else f"{dispatch}. The bound is {bound}."


def _without_solution(evidence: Evidence) -> str:
    """Word the verdict on a relaxation that is infeasible, or on which the solver failed."""
    solution = evidence.raw.solution
    if solution.answer.outcome == "infeasible":
        why = "the relaxation is infeasible, but a feasible dispatch shows that it is wrong here; see the notes."
    elif solution.answer.status == UNBOUNDED:
        why = "the relaxation is unbounded. Look for a line whose resistance matrix is not positive semidefinite."
    else:
        why = f"the {solution.solver} solver stopped with status {solution.answer.status}. Try another solver."
    if evidence.status == "solved":
        return f"Undecided: {why} {_dispatch(evidence)}."
    if evidence.status == "failed":
        return f"Failed: {why}"
    condition = ", on its assumptions" if evidence.assumptions else ""
    return f"Infeasible: not even the relaxation can meet the limits{condition}. {nearest(evidence)}"


def _undecided(evidence: Evidence) -> str:
    """Say why the verdict is undecided, and what to try."""
    if evidence.assumes("ungrounded_loop"):
        return "the relaxation gives no bound where a loop closes on an ungrounded section."
    if evidence.undercut:
        suspect = "an assumption in the notes" if evidence.assumptions else "options.limit_tolerance"
        return f"a feasible dispatch lies below the relaxation's bound, which is withdrawn; look at {suspect}."
    solution = evidence.raw.solution
    advice = "another solver" if solution.solver == "native" else "--solver native"
    return (
        f"the solver's own error (status {solution.answer.status}, residual {solution.primal_residual:.1e}, duality "
        f"gap {solution.objective - solution.bound:.1e}) is too large to tell. Try {advice}, a smaller "
        "options.solver_tolerance or more options.solver_iterations."
    )


def sentence(evidence: Evidence) -> str:
    """Word the relaxation's own sentence, which starts with the verdict, or with the status if there is none."""
    raw = evidence.raw
    if not raw.solved:
        return _without_solution(evidence)
    if evidence.verdict == "inexact":
        return f"Inexact: {cause(raw)}. {_dispatch_and_bound(evidence)}"
    if evidence.verdict == "undecided":
        return f"Undecided: {_undecided(evidence)} {_dispatch_and_bound(evidence)}"
    if evidence.verdict == "exact":
        verdict = (
            f"Exact: every line is rank one (worst λ2/λ1 = {raw.max_ratio:.1e}), and in the AC power flow the "
            f"relaxation's dispatch attains {_the_bound(evidence)}."
        )
    else:
        gap = gap_text(abs(evidence.gap_of(evidence.least_value)))
        verdict = f"Tight: a feasible dispatch has a gap of {gap} to {_the_bound(evidence)}, though {cause(raw)}."
    return f"{verdict} {_dispatch(evidence)}." if _has_stand_in(evidence) else verdict
