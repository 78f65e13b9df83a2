"""A good dispatch when the relaxation gives none: the local method, from one start or from several.

The first start is the better of the relaxation's own dispatch and the idle one. The problem can have several local
optima, so the other is tried too while much is left to gain. If neither gives a feasible dispatch, the last start is
the relaxation solved again with a penalty on current.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace

from sdpflow.conic.affine import Cost
from sdpflow.conic.feasibility import least_widening
from sdpflow.conic.solution import Solution
from sdpflow.evaluation import Replay
from sdpflow.evaluation.gap import GapScale
from sdpflow.exactness.solution import SdpSolution
from sdpflow.exactness.verdict import Evidence
from sdpflow.optimize.local_search import forget_multipliers, improve
from sdpflow.results.records import DispatchFrom

logger = logging.getLogger(__name__)

_WORTH_ANOTHER_START = 1e-2
"""A gap above this leaves room for a better local optimum."""
_LARGE = 200_000
"""Steps × nodes × dispatched device phases. Above it a start takes seconds, and one feasible dispatch is enough."""
_NO_GAIN = 1e-7
"""A feasible dispatch keeps its place against one that is better by less than this share."""
_SAME_EXCESS = 1e-2
"""If two starts end this near each other outside the limits, a third is not worth its solve."""
_PENALTY = 10.0
"""The penalty at the idle power flow, in idle objectives. It is enough to make most relaxations rank one."""


def _penalised(raw: SdpSolution, solve: Callable[[Cost], Solution]) -> Replay | None:
    """Rank is lost by inventing current, so put a price on current."""
    evaluator = raw.evaluator
    penalty = Cost.total([step.current_cost() for step in raw.relaxation.steps])
    idle = evaluator.idle
    if idle.converged and (at_idle := penalty.value(raw.relaxation.lift(idle.states))) > 0:
        weight = _PENALTY * max(abs(idle.objective), abs(raw.solution.objective)) / at_idle
        cost = raw.relaxation.cost + penalty * weight if weight else penalty
    else:
        cost = penalty
    penalised = SdpSolution(evaluator, raw.relaxation, solve(cost))
    return penalised.replay if penalised.solved else None


def _least_widened(raw: SdpSolution) -> Replay:
    """A start for a feeder that collapses while its devices are idle: the dispatch that needs the limits widened
    least."""
    solution = least_widening(raw.relaxation.program)
    if solution.answer.outcome != "solved":
        return raw.evaluator.idle
    return raw.evaluator.follow([step.devices for step in raw.relaxation.steps], solution.x)[0]


def _is_better(new: Replay, old: Replay, scale: GapScale) -> bool:
    if new.feasible and old.feasible:
        return scale.verdict_gap(old.objective, new.objective) > _NO_GAIN
    return (not new.feasible, new.excess) < (not old.feasible, old.excess)


def _searched_from(evidence: Evidence, start: Replay, origin: DispatchFrom) -> Evidence:
    """Search locally from a start, and add what is found to the evidence. `origin` names the start, and the dispatch
    too unless the local method betters it."""
    evaluator = evidence.raw.evaluator
    found = improve(evaluator, start, for_proof=True)
    others = (*evidence.others, evidence.best, start, found)
    if _is_better(found, evidence.best, evaluator.gap_scale):
        return replace(evidence, best=found, origin=origin if found is start else "local", others=others)
    if found is not evidence.best:
        forget_multipliers(found)
    return replace(evidence, others=others)


def _wants_another_start(evidence: Evidence) -> bool:
    """Whether another local search is worth its time: none has found a feasible dispatch, or a small study has a
    gap."""
    if not evidence.best.feasible:
        return True
    evaluator = evidence.raw.evaluator
    problem = evaluator.problem
    size = len(evaluator.steps) * len(problem.grid.nodes) * len(problem.demand.device_phases.dispatched)
    return size < _LARGE and not evidence.settled and (evidence.gap is None or evidence.gap > _WORTH_ANOTHER_START)


def recover(evidence: Evidence, solve: Callable[[Cost], Solution]) -> Evidence:
    """Find the feasible dispatch with the least true objective, or else the one nearest to feasible."""
    raw = evidence.raw
    idle = raw.evaluator.idle
    evidence = replace(evidence, searched=True)
    if not raw.solved:
        return _searched_from(evidence, idle if idle.converged else _least_widened(raw), "local")
    starts: list[tuple[Replay, DispatchFrom]] = [(raw.replay, "relaxation"), (idle, "local")]
    if _is_better(idle, raw.replay, raw.evaluator.gap_scale):
        starts.reverse()
    evidence = _searched_from(evidence, *starts[0])
    first = evidence.best
    if _wants_another_start(evidence):
        logger.info("Starting again from another dispatch")
        evidence = _searched_from(evidence, *starts[1])
    second = evidence.others[-1]
    agreed = first.converged and math.isclose(first.excess, second.excess, rel_tol=_SAME_EXCESS)
    if not (evidence.best.feasible or agreed or (raw.rank_one and raw.cones_tight)):
        logger.info("Starting again from the relaxation with a penalty on current")
        if (start := _penalised(raw, solve)) is not None:
            evidence = _searched_from(evidence, start, "penalty")
    return evidence
