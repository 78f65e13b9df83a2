"""A lower bound that can be read off a cost, with no solve."""

import numpy as np

from sdpflow.conic.affine import Cost
from sdpflow.conic.duality import least_eigenvalues
from sdpflow.conic.program import Program

_ROUNDING = 1e-12
"""Rounding alone puts a lifted square's eigenvalues below 0 by this share of the cone's largest coefficient."""


def cost_floor(program: Program, cost: Cost) -> float:
    """The least that the cost can be on the program's cones, whatever its equations; −∞ if that is not evident.

    Squares and moduli are at least 0. The linear part c·x + c₀ is at least c₀ if c lies in the dual of every cone.
    """
    linear = cost.linear
    c = np.bincount(linear.cols, linear.vals, program.size)
    for cones in program.cones:
        size = np.abs(c[cones.index]).max(axis=1)
        outside = size if cones.kind == "free" else -least_eigenvalues(cones, c)
        if (outside > _ROUNDING * size).any():
            return -np.inf
    return float(linear.const.sum())
