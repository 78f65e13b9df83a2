"""Anchor the joint relaxation at a dispatch, unless its blocks are too large or fail their check."""

from dataclasses import replace

import numpy as np

from sdpflow.conic import memory
from sdpflow.evaluation import DispatchEvaluator, Replay
from sdpflow.formulations.moment.model import JointSetting
from sdpflow.formulations.moment.nearest_limits import nearest_rows
from sdpflow.formulations.moment.network import Anchor, joint_network
from sdpflow.formulations.moment.region import Region, domain
from sdpflow.formulations.view import Band
from sdpflow.powerflow.solution import FlowSolution

LARGEST_BLOCK = 28
"""A block of size n costs about n⁶ operations an iteration. Baran and Wu's feeder with its five loops needs 28."""
_LARGEST_ERROR = 1e-8
"""Of the blocks' forms, against a solve of the whole circuit. They usually agree to 1e-12 or better."""
_OUTSIDE = 0.02
"""A dispatch further than this share of a rating from a region is no anchor for it."""


class NoJointRelaxation(Exception):
    """The message says why, as a clause."""


def _anchor_at(state: FlowSolution, flat: np.ndarray) -> Anchor:
    """Where there is no power flow, the voltages with no load will do."""
    return Anchor(state.V if state.converged else flat, np.nan_to_num(state.dispatch))


def _setting(state: FlowSolution, flat: np.ndarray, limits: list[Band]) -> JointSetting:
    anchor = _anchor_at(state, flat)
    try:
        with np.errstate(divide="raise", invalid="raise"):
            network = joint_network(state.problem, state.step, anchor)
    except (np.linalg.LinAlgError, FloatingPointError, RuntimeError):
        raise NoJointRelaxation("the network is singular with its loads and devices taken as admittances") from None
    if network.sizes.max() > LARGEST_BLOCK:
        raise NoJointRelaxation(
            f"loops make its blocks too large: {network.sizes.max()} rows, where {LARGEST_BLOCK} is the limit"
        )
    if not (error := network.error()) <= _LARGEST_ERROR:
        raise NoJointRelaxation(f"the network is so ill-conditioned that its blocks are off by {error:.1e} pu")
    return JointSetting(network, anchor, flat, domain(network, flat, anchor), limits)


def _check_memory(evaluator: DispatchEvaluator, work_of_step: float) -> None:
    steps = len(evaluator.steps)
    needed = memory.program_bytes(steps * len(evaluator.problem.grid.nodes), steps * work_of_step)
    if needs := memory.shortage(needed):
        raise NoJointRelaxation(f"it needs {needs}")


def anchored(evaluator: DispatchEvaluator, replay: Replay) -> list[JointSetting]:
    """A setting for each step. Raises `NoJointRelaxation`."""
    cache = evaluator.cache
    settings: list[JointSetting] = []
    for state in replay.states:
        settings.append(_setting(state, cache.flow.at(state.step).flat.V, cache.limits))
        if len(settings) == 1:
            _check_memory(evaluator, work(settings))
    return settings


def _is_near(state: FlowSolution, region: Region) -> bool:
    phases = state.problem.demand.device_phases
    s = state.dispatch[phases.dispatched] / phases.rating[phases.dispatched]
    nearest = np.clip(s.real, *region.p.T) + 1j * np.clip(s.imag, *region.q.T)
    return bool((np.abs(nearest - s) <= _OUTSIDE).all())


def reanchored(
    settings: list[JointSetting], regions: list[Region], best: Replay, nearby: Replay | None
) -> list[JointSetting]:
    """The same blocks, with the cuts anchored at the best dispatch, or at `nearby` in a region far from it.

    Of the limits, the rows that are nearest to binding at either are kept.
    """
    moved = []
    for step, (setting, region) in enumerate(zip(settings, regions, strict=True)):
        state = best.states[step]
        if nearby is not None and nearby.converged and not (best.converged and _is_near(state, region)):
            state = nearby.states[step]
        seen = [replay.states[step] for replay in (best, nearby) if replay is not None and replay.converged]
        limits = [nearest_rows(setting.network, band, seen) for band in setting.limits]
        moved.append(replace(setting, anchor=_anchor_at(state, setting.flat), limits=limits))
    return moved


def work(settings: list[JointSetting]) -> float:
    """Σ n⁴ over the blocks, to which the time of a solve is roughly proportional."""
    return float(sum(np.sum(setting.network.sizes.astype(float) ** 4) for setting in settings))
