"""The positions of a problem's free taps and capacitors as arrays, in the order of `free_elements`."""

from dataclasses import replace

import numpy as np

from sdpflow.powerflow.compensation import free_elements
from sdpflow.study.controls import Positions, TapChanger
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem

_LEAST_RATIO = 0.5
"""A reference tap is at least this share of the largest in its range, since its sources grow as t / t*."""


def positions_in(problem: Problem) -> np.ndarray:
    """Where each free element stands in a problem's network."""
    return np.array([problem.configuration.positions[element] for element in free_elements(problem)], int)


def moved_to(problem: Problem, positions: np.ndarray) -> Configuration:
    """A problem's configuration with its free elements at these positions."""
    moves = zip(free_elements(problem), positions.tolist(), strict=True)
    away = Positions({}, {}).moved((element, position) for element, position in moves if position != element.position)
    return replace(problem.configuration, positions=away)


def reference_positions(problem: Problem, near: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Positions from which sources can stand for all of `ranges`: those of `near`, but for a series winding near 0."""
    reference = near.copy()
    for k, element in enumerate(free_elements(problem)):
        if isinstance(element, TapChanger):
            farthest = max(ranges[k].tolist(), key=lambda position: abs(element.value(position)))
            if abs(element.value(near[k])) < _LEAST_RATIO * abs(element.value(farthest)):
                reference[k] = farthest
    return reference
