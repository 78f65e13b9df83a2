"""Singh et al.'s (22) and (23). A regulator adds a boost to the voltage `primary` behind its impedance."""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.reconfiguration.network import TapChanger
from sdpflow.formulations.reconfiguration.products import product, zero_unless
from sdpflow.study.switching import TAP_STEP

LAST_TAP = 16
RANGE = LAST_TAP * TAP_STEP
_BITS = 6


def add_remote(program: Program, boost: Affine, primary: Affine, lower: np.ndarray, upper: np.ndarray) -> None:
    """(23): one tap for all samples and coils. `lower` and `upper` bound `primary`."""
    tap = program.free(1)
    bits = program.binary(_BITS)
    weights = 2.0 ** np.arange(_BITS)
    program.integers.append(tap.cols)
    program.between(tap, -LAST_TAP, LAST_TAP)
    program.equal((bits * weights).sum() - LAST_TAP - tap)
    program.between(bits[np.arange(_BITS - 1)] + bits[np.full(_BITS - 1, _BITS - 1)], upper=1.0)  # at most 100000
    every = np.zeros(len(boost), np.intp)
    if (upper - lower).max() < 1e-7:  # at a stiff source
        program.equal(boost - tap[every] * (TAP_STEP * (lower + upper) / 2))
        return
    raised = primary * -float(LAST_TAP)
    for bit, weight in enumerate(weights):
        raised += product(program, bits[every + bit], primary, lower, upper) * weight
    program.equal(boost - raised * TAP_STEP)


def add_local(
    program: Program, changer: TapChanger, boost: Affine, primary: Affine, lower: np.ndarray, upper: np.ndarray
) -> None:
    """(22): the secondary is at the set point, unless the primary is so low or so high that the taps run out."""
    first = (changer.v_ref - changer.bandwidth / 2) / (1 + RANGE)
    second = (changer.v_ref + changer.bandwidth / 2) / (1 - RANGE)
    top = program.binary(len(boost))
    bottom = program.binary(len(boost))
    held = 1.0 - top - bottom
    program.between(held, lower=0.0)
    program.between(top, upper=1.0 * (lower <= first))
    program.between(bottom, upper=1.0 * (upper >= second))
    at_top = program.free(len(boost))
    at_bottom = program.free(len(boost))
    between = primary - at_top - at_bottom
    zero_unless(program, at_top, top, lower, np.minimum(upper, first))
    zero_unless(program, between, held, np.maximum(lower, first), np.minimum(upper, second))
    zero_unless(program, at_bottom, bottom, np.maximum(lower, second), upper)
    program.equal(boost - (at_top - at_bottom) * RANGE - (held * changer.v_ref - between))
