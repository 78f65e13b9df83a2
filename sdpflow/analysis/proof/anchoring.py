"""Anchor the joint relaxation at a dispatch, unless its blocks are too large or fail their check."""

import numpy as np

from sdpflow.acflow.solution import FlowSolution
from sdpflow.analysis.replay import DispatchEvaluator, Replay
from sdpflow.models.joint.model import JointSetting
from sdpflow.models.joint.network import Anchor, joint_network
from sdpflow.models.joint.region import domain

LARGEST_BLOCK = 28
"""A block of size n costs about n⁶ operations an iteration. Baran and Wu's feeder with its five loops needs 28."""
_LARGEST_ERROR = 1e-8
"""Of the blocks' forms, against a solve of the whole circuit. They usually agree to 1e-12 or better."""


class NoJointRelaxation(Exception):
    """The message says why, as a clause."""


def anchor_at(state: FlowSolution, flat: FlowSolution) -> Anchor:
    """Where there is no power flow, the voltages with no load will do."""
    return Anchor(state.V if state.converged else flat.V, np.nan_to_num(state.dispatch))


def _setting(state: FlowSolution, flat: FlowSolution) -> JointSetting:
    anchor = anchor_at(state, flat)
    try:
        with np.errstate(divide="raise", invalid="raise"):
            network = joint_network(state.problem, state.step, anchor, LARGEST_BLOCK)
    except (np.linalg.LinAlgError, FloatingPointError, RuntimeError):
        raise NoJointRelaxation("the network is singular with its loads and devices taken as admittances") from None
    if network is None:
        raise NoJointRelaxation(f"loops make its blocks too large (over {LARGEST_BLOCK} × {LARGEST_BLOCK})")
    if not (error := network.error()) <= _LARGEST_ERROR:
        raise NoJointRelaxation(f"the network is so ill-conditioned that its blocks are off by {error:.1e} pu")
    return JointSetting(network, anchor, flat.V, domain(network, flat.V, anchor))


def anchored(evaluator: DispatchEvaluator, replay: Replay) -> list[JointSetting]:
    """A setting for each step. Raises `NoJointRelaxation`."""
    return [_setting(state, evaluator.cache.flow.flat) for state in replay.states]


def work(settings: list[JointSetting]) -> float:
    """Σ n⁴ over the blocks, to which the time of a solve is roughly proportional."""
    return float(sum(np.sum(setting.network.sizes.astype(float) ** 4) for setting in settings))
