"""Ratings that are decisions. A size is a share of the largest rating that the study allows, as `Decision` says.

Each step has its own copy of the sizes, and neighbouring copies are equated. That keeps the program's rows sparse.
"""

from itertools import pairwise

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.device_variables import Devices
from sdpflow.study.device_phases import DevicePhases


def add_sizes(program: Program, device_phases: DevicePhases) -> Affine:
    """Declare one step's sizes, each at least its least. The rows on the converters' ratings bound those of kVA."""
    least = device_phases.least_size[device_phases.sized].ravel()
    chosen = np.flatnonzero(least < 1)
    above = Affine.variables(program.declare("nonneg", len(chosen), trace=1.0)[:, 0])
    if len(capacities := np.flatnonzero(chosen % 2)):
        program.between(above[capacities], upper=1.0)
    return (above * (1 - least[chosen])).scattered(chosen, len(least)) + least


def size_shares(device_phases: DevicePhases, sizes: Affine, index: np.ndarray, column: int) -> Affine:
    """The size of some device phases in a model: of kVA for `column` 0, and of kWh for 1. It is 1 if not sized."""
    number = device_phases.size_number[index]
    sized = np.flatnonzero(number >= 0)
    return sizes[2 * number[sized] + column].scattered(sized, len(index)) + (number < 0) * 1.0


def join_sizes(program: Program, steps: list[Devices]) -> None:
    """Require that every step has the same sizes."""
    for before, after in pairwise(steps):
        if len(before.sizes.cols):
            program.equal(Affine.variables(after.sizes.cols) - Affine.variables(before.sizes.cols))
