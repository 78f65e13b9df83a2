"""How large each cone's variables can be: from the caller's promises, and from what the equalities then imply.

Every variable has an interval. In a row Σ aⱼ xⱼ = b whose other terms are bounded, the last one is bounded too. That
reaches the slacks of ranges, variables that an equality defines, and the cones made for moduli and squares.
"""

import numpy as np

from sdpflow.conic.program import SQUARE_SCALE, Cones, StandardForm

_PASSES = 12
"""Each pass follows one more link of a chain of definitions. Longer chains are left unbounded."""
_ROUNDING = 1e-12
"""Sums are widened by this share of the size of their terms."""


def _trace(cones: Cones, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """(count,): the least bound on each cone's trace that its promise and its variables' intervals give."""
    largest = np.maximum(-cones.of(low), cones.of(high))
    trace = largest[:, : cones.diagonal].sum(axis=1)
    if cones.epigraph == "modulus":  # t = |s|
        trace = np.minimum(trace, np.linalg.norm(largest[:, 1:], axis=1))
    elif cones.epigraph == "squares":  # head = (|r|²/σ + σ) / 2
        trace = np.minimum(trace, ((largest[:, 2:] ** 2).sum(axis=1) / SQUARE_SCALE + SQUARE_SCALE) / 2)
    return trace if cones.trace is None else np.minimum(trace, cones.trace)


def _confine(cones: Cones, trace: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """No variable of a cone is larger than its trace, and those on the diagonal are not negative."""
    np.minimum(cones.of(high), trace[:, None], out=cones.of(high))
    np.maximum(cones.of(low), -trace[:, None], out=cones.of(low))
    if cones.kind != "free":
        diagonal = cones.of(low)[:, : cones.diagonal]
        np.maximum(diagonal, 0.0, out=diagonal)


def _ceilings(row: np.ndarray, least: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each term of the rows Σ terms = b: b less the least values of the other terms, or infinity."""
    unbounded = np.isinf(least)
    finite = np.where(unbounded, 0.0, least)
    room = b - np.bincount(row, finite, len(b))
    room += _ROUNDING * (np.abs(b) + np.bincount(row, np.abs(finite), len(b)))
    others_unbounded = np.bincount(row, unbounded, len(b))[row] > unbounded
    return np.where(others_unbounded, np.inf, room[row] + finite)


def _follow_rows(form: StandardForm, low: np.ndarray, high: np.ndarray) -> None:
    """Narrow the intervals in place, by the rows that hold a variable which is not yet bounded."""
    open_rows = np.flatnonzero(abs(form.A) @ np.isinf(high - low).astype(float))
    entries = form.A[open_rows].tocoo()
    for sign in (1.0, -1.0):  # each equality is two inequalities
        a = sign * entries.data
        positive = a > 0
        least = a * np.where(positive, low[entries.col], high[entries.col])
        limit = _ceilings(entries.row, least, sign * form.b[open_rows]) / a
        np.minimum.at(high, entries.col[positive], limit[positive])
        np.maximum.at(low, entries.col[~positive], limit[~positive])


def known_traces(form: StandardForm) -> np.ndarray:
    """A bound on the trace of every cone, in the order of `form.cones`; infinity where none follows."""
    high = np.full(len(form.c), np.inf)
    low = -high
    unbounded_before = np.inf
    for _ in range(_PASSES):
        traces = [_trace(cones, low, high) for cones in form.cones]
        for cones, trace in zip(form.cones, traces, strict=True):
            _confine(cones, trace, low, high)
        unbounded = np.isinf(low).sum() + np.isinf(high).sum()
        if unbounded in (0, unbounded_before):
            break
        unbounded_before = unbounded
        _follow_rows(form, low, high)
    return np.concatenate([np.zeros(0), *traces])
