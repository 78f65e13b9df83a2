"""A repeating curve of equally spaced points, brought to a horizon's steps. Times are in minutes."""

from collections.abc import Sequence

import numpy as np


def means(values: Sequence[float] | np.ndarray, minutes: float, edges: np.ndarray) -> np.ndarray:
    """The mean between each pair of edges, if the curve holds each value for `minutes`."""
    totals = np.concatenate([[0.0], np.cumsum(values)])
    cycles, position = np.divmod(edges / minutes, len(values))
    integral = np.interp(position, np.arange(len(totals)), totals)
    return np.asarray((np.diff(cycles) * totals[-1] + np.diff(integral)) / np.diff(edges / minutes))


def samples(values: Sequence[float] | np.ndarray, minutes: float, edges: np.ndarray) -> np.ndarray:
    """The point nearest the end of each step, as OpenDSS takes it.

    Point i stands at i × `minutes`, with i from 1, and the last stands at 0 too. A tie goes to the even point. The
    hours are summed as the engine's clock sums them, so that round-off settles a tie in the same way.
    """
    whole_hours, seconds = np.divmod(60 * edges[1:], 3600)
    point = np.rint((whole_hours + seconds / 3600) / (minutes / 60)).astype(np.intp)
    return np.asarray(values, float)[(point - 1) % len(values)]
