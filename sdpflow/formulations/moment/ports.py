"""The lifted quantities of the free ports that the cuts are written in. Stars mark the anchor."""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.moment.moments import Moments
from sdpflow.formulations.moment.network import JointNetwork


@dataclass(frozen=True)
class PortMoments:
    """Each is linear in the lift, and has one entry for each port."""

    power: Affine
    """u conj(i), what the port draws."""
    E: Affine
    """|u|²"""
    l: Affine
    """|i|²"""
    D: Affine
    """|u − u*|², which is at least (m − m*)²."""
    drift: Affine
    """|i − y* u|²: how far the current is from that of the anchor's admittance."""


def port_moments(
    network: JointNetwork, moments: Moments, which: slice, u_star: np.ndarray, y_star: np.ndarray
) -> PortMoments:
    u = network.port_voltages[which]
    i = network.port_currents[which]
    away = u.coef.copy()
    away[:, 0] -= u_star
    return PortMoments(
        power=moments.product(u, i),
        E=moments.squared(u),
        l=moments.squared(i),
        D=moments.squared(LinearForms(u.block, away)),
        drift=moments.squared(LinearForms(u.block, i.coef - y_star[:, None] * u.coef)),
    )
