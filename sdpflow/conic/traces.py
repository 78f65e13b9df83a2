"""How large each cone's variables can be: from the caller's promises, and from what the equalities then imply.

Every variable has an interval. In a row Σ aⱼ xⱼ = b whose other terms are bounded, the last one is bounded too. That
reaches the slacks of ranges, variables that an equality defines, and the cones made for moduli and squares.
"""

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.program import SQUARE_SCALE, Cones, StandardForm

_PASSES = 12
"""Each pass follows one more link of a chain of definitions. Longer chains are left unbounded."""
_ROUNDING = 1e-12
"""Sums are widened by this share of the size of their terms."""


def _trace(cones: Cones, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least bound on each cone's trace that its promise and its variables' intervals give."""
    largest = np.maximum(-cones.of(low), cones.of(high))
    trace = largest[:, : cones.diagonal].sum(axis=1)
    if cones.epigraph == "modulus":  # t = |s|
        trace = np.minimum(trace, np.linalg.norm(largest[:, 1:], axis=1))
    elif cones.epigraph == "squares":  # head = (|r|²/σ + σ) / 2
        trace = np.minimum(trace, ((largest[:, 2:] ** 2).sum(axis=1) / SQUARE_SCALE + SQUARE_SCALE) / 2)
    return trace if cones.trace is None else np.minimum(trace, cones.trace)


def _confine(cones: Cones, trace: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Narrow the intervals: no variable of a cone is larger than its trace, and its diagonal is not negative."""
    np.minimum(cones.of(high), trace[:, None], out=cones.of(high))
    np.maximum(cones.of(low), -trace[:, None], out=cones.of(low))
    if cones.kind != "free":
        diagonal = cones.of(low)[:, : cones.diagonal]
        np.maximum(diagonal, 0.0, out=diagonal)


def _ceilings(row: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """An upper bound on each term of the rows Σ terms ≤ `most`, from the `least` values of the other terms."""
    unbounded = np.isinf(least)
    finite = np.where(unbounded, 0.0, least)
    room = most - np.bincount(row, finite, len(most)) + _ROUNDING * np.bincount(row, np.abs(finite), len(most))
    others_unbounded = np.bincount(row, unbounded, len(most))[row] > unbounded
    return np.where(others_unbounded, np.inf, room[row] + finite)


def _useful_rows(pattern: sp.csr_array, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The rows that hold a variable which is not yet bounded, but not two that have no bound on either side."""
    wild = np.isinf(low) & np.isinf(high)
    return np.flatnonzero((pattern @ np.isinf(high - low).astype(float) > 0) & (pattern @ wild.astype(float) < 2))


def _follow_rows(A: sp.csr_array, b: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Narrow, in place, the intervals of the variables that are not yet bounded."""
    bounded = np.isfinite(high - low)
    top = np.where(bounded, high, 0.0)
    bottom = np.where(bounded, low, 0.0)
    # In each row the other terms sum to `centre`, give or take `spread`.
    centre = b - A @ (top + bottom) / 2
    spread = abs(A) @ ((top - bottom) / 2 + _ROUNDING * np.maximum(top, -bottom)) + _ROUNDING * np.abs(b)

    chosen = np.flatnonzero(~bounded[A.indices] & (A.data != 0))
    row = np.searchsorted(A.indptr, chosen, side="right") - 1
    column = A.indices[chosen]
    for sign in (1.0, -1.0):  # each equality is two inequalities
        a = sign * A.data[chosen]
        positive = a > 0
        least = a * np.where(positive, low[column], high[column])
        limit = _ceilings(row, least, sign * centre + spread) / a
        np.minimum.at(high, column[positive], limit[positive])
        np.maximum.at(low, column[~positive], limit[~positive])


def known_traces(form: StandardForm) -> np.ndarray:
    """A bound on the trace of every cone, in the order of `form.cones`; infinity where none follows."""
    high = np.full(len(form.c), np.inf)
    low = -high
    pattern = sp.csr_array((np.ones(form.A.nnz), form.A.indices, form.A.indptr), form.A.shape)
    unbounded_before = np.inf
    for _ in range(_PASSES):
        traces = [_trace(cones, low, high) for cones in form.cones]
        for cones, trace in zip(form.cones, traces, strict=True):
            _confine(cones, trace, low, high)
        unbounded = np.isinf(low).sum() + np.isinf(high).sum()
        if unbounded in (0, unbounded_before):
            break
        unbounded_before = unbounded
        rows = _useful_rows(pattern, low, high)
        _follow_rows(form.A[rows], form.b[rows], low, high)
    return np.concatenate([np.zeros(0), *traces])
