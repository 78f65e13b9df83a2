"""The normal matrix factorised entry by entry, by QDLDL: the faster way while each cone touches few rows."""

import numpy as np
import qdldl
import scipy.sparse as sp

from sdpflow.conic.native.cone_rows import ConeRows
from sdpflow.conic.native.shares import EMPTY_DIAGONAL, REGULARISATION, Shares


class EntrywiseFactor:
    """The normal matrix's sparse LDLᵀ factor.

    QDLDL orders the pattern at the first factorisation, and keeps that order.
    """

    def __init__(self, cone_rows: ConeRows) -> None:
        m = len(cone_rows.layout.b)
        self._shares = Shares(cone_rows, cone_rows.heights > 0, lambda i, j: j * m + i, "entrywise")
        keys = self._shares.keys
        column_starts = np.searchsorted(keys, np.arange(m + 1) * m)
        self._upper = sp.csc_matrix((np.empty(len(keys)), keys % m, column_starts), shape=(m, m))
        del self._shares.keys  # the matrix has the pattern now, in half the memory
        self._solver: qdldl.Solver | None = None

    def factorise(self) -> None:
        if not self._upper.shape[0]:  # QDLDL refuses a program with no rows
            return
        values = self._shares.values()
        diagonal = values[self._shares.diagonal]
        values[self._shares.diagonal] = np.where(diagonal > 0, diagonal * (1 + REGULARISATION), EMPTY_DIAGONAL)
        self._upper.data = values
        if self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
        else:
            self._solver.update(self._upper, upper=True)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return np.asarray(self._solver.solve(right)) if self._solver else right.copy()
