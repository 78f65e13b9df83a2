"""A feasible dispatch when the relaxation gives none: a penalty on loss, then the local method."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sdpflow.analysis.recovery.local import improve
from sdpflow.analysis.replay import Replay
from sdpflow.analysis.sdp.solution import SdpSolution
from sdpflow.analysis.sdp.verdict import Evidence
from sdpflow.conic.affine import Cost
from sdpflow.conic.solution import Solution
from sdpflow.results.records import DispatchFrom

_PENALTIES = (0.3, 10.0)
"""Weights on loss, in units of the idle objective over the idle loss."""
_PORT_PENALTY = 1e-3


def _penalised(raw: SdpSolution, solve: Callable[[Cost], Solution]) -> Iterator[Replay]:
    """Rank is lost by inventing current, and loss is the price of current."""
    evaluator, relaxation = raw.evaluator, raw.relaxation
    loss = evaluator.problem.demand.device_phases.loss
    penalty = Cost.total(
        [
            step.network_loss()
            + Cost(step.devices.apparent * loss)
            + Cost(step.port_blocks.squared_current * _PORT_PENALTY)
            for step in relaxation.steps
        ]
    )
    idle = evaluator.idle
    unit = max(idle.objective, 1e-6) / max(sum(float(s.loss) for s in idle.states), 1e-6) if idle.converged else 1.0
    for weight in _PENALTIES:
        solution = solve(relaxation.cost + penalty * (weight * float(np.clip(unit, 1e-3, 1e3))))
        penalised = SdpSolution(evaluator, relaxation, solution)
        if penalised.solved:
            yield penalised.replay
            if penalised.rank_one:
                return


def recover(evidence: Evidence, solve: Callable[[Cost], Solution]) -> Evidence:
    """Find the best feasible dispatch, or the least infeasible. The search stops at one that attains the bound."""
    raw = evidence.raw
    found: list[tuple[Replay, DispatchFrom]] = [(evidence.best, evidence.origin)]

    def rank(candidate: tuple[Replay, DispatchFrom]) -> tuple[bool, float]:
        replay = candidate[0]
        return not replay.feasible, replay.objective if replay.feasible else replay.excess

    if raw.solved and not (raw.rank_one and raw.cones_tight):
        for replay in _penalised(raw, solve):
            found.append((replay, "penalty"))
            if evidence.attains(replay):
                return replace(evidence, best=replay, origin="penalty", searched=True)
    idle = raw.evaluator.idle  # a reactive limit may rule it out, and then it is no place to start from
    allowed = not any(v.limit.startswith("q_") for step in idle.violations for v in step)
    if allowed:
        found.append((idle, "local"))
    start = min(found, key=rank)[0]
    if start.converged:
        found.append((improve(raw.evaluator, start), "local"))
    best, origin = min(found, key=rank)
    return replace(evidence, best=best, origin=origin, searched=True, others=tuple(replay for replay, _ in found))
