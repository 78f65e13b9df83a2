"""A node whose taps and capacitors all have one position is a study with none free, so one factorisation bounds it."""

from collections.abc import Iterable
from dataclasses import replace

from sdpflow.certificate.bound import Bound
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.operations import OPERATIONS
from sdpflow.optimize.anchoring import POSITION
from sdpflow.optimize.box import Box
from sdpflow.optimize.factorisation import factorisation
from sdpflow.optimize.factorised_multipliers import factorised_multipliers
from sdpflow.optimize.positions import positions_in


def decision_at(box: Box, known: Iterable[Replay | None]) -> Replay | None:
    """The first feasible one of some decisions whose positions are the only ones that a box allows."""

    def is_at(replay: Replay) -> bool:
        steps = enumerate(replay.states)
        return all((positions_in(state.problem) == box.of(POSITION, k).T).all() for k, state in steps)

    return next((replay for replay in known if replay is not None and replay.feasible and is_at(replay)), None)


def factorised_bound(evaluator: Evaluator, decision: Replay, box: Box, goal: float, *, with_multipliers: bool) -> Bound:
    """The bound of one factorisation at a decision, for a box that allows only that decision's positions.

    The factorisation has a domain of its own, which depends on the decision. It counts only if that covers the box.
    """
    if OPERATIONS in evaluator.problem.weights:  # the Lagrangian leaves out the cost of moves
        return Bound()
    proof = factorisation(evaluator.at(decision.decision.configurations), decision)
    if proof is None or not proof.covers(box):
        return Bound()
    bound = proof.bound(goal)
    if with_multipliers and proof.over_domain is not None:
        return replace(bound, multipliers=factorised_multipliers(proof, proof.over_domain))
    return bound
