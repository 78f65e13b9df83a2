"""Singh et al.'s (22) and (23). A regulator adds a boost to the voltage `primary` behind its impedance."""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.reconfiguration.products import product, zero_unless
from sdpflow.study.controls import TapChanger

_STIFF = 1e-7
"""A primary voltage whose bounds are closer than this is a constant."""


def direction(changer: TapChanger) -> int:
    """Return −1 for a local regulator that watches one winding and taps another, as its boost is a buck; else 1."""
    control = changer.controls[0]
    return -1 if changer.mode == "local" and control.watched_winding not in (None, control.winding) else 1


def rises(changer: TapChanger) -> np.ndarray:
    """Return the boost, as a share of the primary voltage, at each of a regulator's positions."""
    return np.array([changer.value(position) for position in changer.positions]) ** direction(changer) - 1


def add_remote(
    program: Program, changer: TapChanger, boost: Affine, primary: Affine, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Add (23): one tap, written in binary, for all samples and coils. `lower` and `upper` bound `primary`."""
    last = changer.positions[-1]
    neutral = changer.value(0) - 1
    step = changer.winding.tap_step
    tap = program.free(1)
    bits = program.binary((2 * last).bit_length())
    weights = 2.0 ** np.arange(len(bits))
    program.integers.append(tap.cols)
    program.between(tap, -last, last)
    program.equal((bits * weights).sum() - last - tap)
    too_high = np.flatnonzero(weights[:-1] + weights[-1] > 2 * last)  # these bits cannot join the highest
    program.between(bits[too_high] + bits[np.full(len(too_high), len(bits) - 1)], upper=1.0)
    every = np.zeros(len(boost), np.intp)
    if (upper - lower).max() < _STIFF:
        program.equal(boost - (tap[every] * step + neutral) * ((lower + upper) / 2))
        return
    raised = primary * -float(last)
    for bit, weight in enumerate(weights):
        raised += product(program, bits[every + bit], primary, lower, upper) * weight
    program.equal(boost - raised * step - primary * neutral)


def add_local(
    program: Program, changer: TapChanger, boost: Affine, primary: Affine, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Add (22): the watched voltage is at its set point, unless the primary is so low or high that the taps run out."""
    control = changer.controls[0]
    least, most = rises(changer).min(), rises(changer).max()
    first = (control.v_ref - control.bandwidth / 2) / (1 + most)
    second = (control.v_ref + control.bandwidth / 2) / (1 + least)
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
    program.equal(boost - at_top * most - at_bottom * least - (held * control.v_ref - between))
