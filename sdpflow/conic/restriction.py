"""A standard form with some of its cones held at zero, as a branch and bound makes from a parent's program."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.program import Cones, StandardForm, joined_orthants
from sdpflow.conic.solution import Solution, Start


def _runs(cones: Cones, kept: np.ndarray) -> list[Cones]:
    """Each run of consecutive cones whose variables are kept."""
    is_kept = cones.of(kept)[:, 0]
    if is_kept.all():
        return [cones]
    ends = np.flatnonzero(np.diff(is_kept, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [
        replace(
            cones,
            count=stop - first,
            start=cones.start + first * cones.dim,
            trace=None if cones.trace is None else cones.trace[first:stop],
            reach=None if cones.reach is None else cones.reach[first:stop],
        )
        for first, stop in ends
    ]


def _idle_slacks(form: StandardForm, kept: np.ndarray) -> np.ndarray:
    """The slacks of one-sided ranges in whose rows no other variable is kept. Leaving such a row out only relaxes."""
    one_sided = [np.maximum(lower, upper)[(lower < 0) != (upper < 0)] for lower, upper in form.slacks]
    is_slack = np.zeros(len(kept), bool)
    is_slack[np.concatenate([np.zeros(0, int), *one_sided])] = True
    pattern = sp.csr_array((np.ones(form.A.nnz), form.A.indices, form.A.indptr), form.A.shape)
    is_idle = (pattern @ ~kept > 0) & (pattern @ (kept & ~is_slack) == 0)
    return np.asarray(is_slack & (is_idle @ pattern > 0))


class Restriction:
    """The smaller `form` that is left of a whole one, and the maps between the two."""

    def __init__(self, whole: StandardForm, zeros: np.ndarray) -> None:
        """`zeros` lists the variables that are held at zero, which must make up whole cones. The cost is linear."""
        kept = np.ones(len(whole.c), bool)
        kept[zeros] = False
        kept &= ~_idle_slacks(whole, kept)
        A = whole.A[:, kept]
        self._kept = kept
        self._rows = rows = np.diff(A.indptr) > 0
        self._whole = replace(whole, cones=[run for cones in whole.cones for run in _runs(cones, kept)])
        place = np.cumsum(kept) - 1
        cones = joined_orthants([replace(run, start=int(place[run.start])) for run in self._whole.cones])
        A = sp.csr_array((A.data, A.indices, np.append(0, A.indptr[1:][rows])), (rows.sum(), A.shape[1]))
        b, is_linking = whole.b[rows], whole.is_linking[rows]
        self.form = replace(whole, c=whole.c[kept], A=A, b=b, cones=cones, slacks=[], is_linking=is_linking)

    def start_from(self, start: Start) -> Start:
        """What is left of a point of the whole form."""
        return Start(start.x[self._kept], start.y[self._rows])

    def widened(self, solution: Solution) -> Solution:
        """A solution of the smaller form in the numbering of the whole one, with zeros for all that was left out."""

        def filled(values: np.ndarray | None, places: np.ndarray) -> np.ndarray | None:
            if values is None:
                return None
            whole = np.zeros(len(places))
            whole[places] = values
            return whole

        answer = solution.answer
        answer = replace(answer, x=filled(answer.x, self._kept), y=filled(answer.y, self._rows), other_y=None)
        return replace(solution, answer=answer, form=self._whole)
