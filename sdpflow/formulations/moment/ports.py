"""What stands for the free ports' own quantities in the moment relaxation. `cuts.py` defines the symbols."""

import numpy as np

from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.moment.cuts import Lifted
from sdpflow.formulations.moment.moments import Moments
from sdpflow.formulations.moment.network import FoldedNetwork


def lift_ports(
    network: FoldedNetwork, moments: Moments, which: slice, u_star: np.ndarray, y_star: np.ndarray
) -> Lifted:
    """The lifted quantities of some free ports, whose anchor has the voltages u* and the admittances y*."""
    u = network.port_voltages[which]
    i = network.port_currents[which]
    power = moments.product(u, i)
    from_anchor = u.coef.copy()
    from_anchor[:, 0] -= u_star
    return {
        "P": power.real,
        "Q": power.imag,
        "E": moments.squared(u),
        "l": moments.squared(i),
        "D": moments.squared(LinearForms(u.block, from_anchor)),
        "drift": moments.squared(LinearForms(u.block, i.coef - y_star[:, None] * u.coef)),
    }
