"""A local method on the exact equations: trust-region steps on the tangent model, each replayed before it is taken."""

import numpy as np

from sdpflow.analysis.replay import DispatchEvaluator, Replay
from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.models.linear.tangent import tangent_model

_MAX_STEPS = 80
_STATIONARY = 1e-7
_PENALTY_RAISES = 4
BURNING = 1e-6
"""A loss cone with more slack than this, in per unit, is not tight."""


def loss_directions(dispatch: np.ndarray, burning: np.ndarray) -> np.ndarray:
    """Where each device phase that has been caught burning power takes the tangent of its loss; NaN for the others."""
    return np.where(burning, dispatch / np.maximum(np.abs(dispatch), 1e-12), np.nan)


def improve(evaluator: DispatchEvaluator, start: Replay) -> Replay:
    """The best feasible point on the way from `start` to a local optimum, or else the least infeasible one.

    The merit of a point is its objective plus a price on its violations, which rises until they vanish.
    """
    current, best = start, start
    size = max(abs(start.objective), 1e-4)
    price, raises, radius = 100 * size / len(start.states), 0, 0.25
    burning = np.zeros(start.dispatch.shape, bool)
    for _ in range(_MAX_STEPS):
        model = tangent_model(evaluator.cache.flow, current.states, radius, loss_directions(current.dispatch, burning))
        solution = solvers.solve(model.program, model.cost + Cost(model.excess * price), "clarabel")
        if solution.answer.outcome != "solved":
            break
        trial, cone_slack_loss = evaluator.follow(model.devices, solution.x)
        caught = (cone_slack_loss > BURNING) & ~burning
        burning |= evaluator.problem.demand.device_phases.whole_links(caught)
        if (not trial.feasible, trial.objective if trial.feasible else trial.excess) < (
            not best.feasible,
            best.objective if best.feasible else best.excess,
        ):
            best = trial
        merit = current.objective + price * current.excess
        promised, gained = merit - solution.objective, merit - trial.objective - price * trial.excess
        if gained > 0:
            moved = np.abs(trial.dispatch - current.dispatch)[
                :, (active := evaluator.problem.demand.device_phases.dispatched)
            ]
            length = float((moved / evaluator.problem.demand.device_phases.rating[active]).max())
            current, size = trial, max(abs(trial.objective), 1e-4)
            radius = (
                min(2 * radius, 1.0) if gained > 0.6 * promised else radius if gained > 0.2 * promised else length / 2
            )
        elif not caught.any():
            radius /= 4
        # Far from feasible and no longer getting nearer: a higher price is the only thing that can help.
        stuck = not current.feasible and promised < 1e-3 * price * current.excess
        if promised < _STATIONARY * size or radius < 1e-7 or stuck:
            if current.feasible or raises == _PENALTY_RAISES:
                break
            price, raises, radius = 10 * price, raises + 1, max(radius, 0.02)
    return best
