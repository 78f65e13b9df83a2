"""One sparse LU factorisation and many right-hand sides, as the derivatives of a power flow need."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU

from sdpflow.conic.native.compiled import kernel

_CHUNK = 16
"""SuperLU is given this many columns at a time. More fall out of the processor's cache."""


def _by_superlu(factors: SuperLU, right: sp.csc_array) -> np.ndarray:
    X = np.empty(right.shape)
    for start in range(0, right.shape[1], _CHUNK):
        columns = slice(start, start + _CHUNK)
        X[:, columns] = factors.solve(right[:, columns].toarray())
    return X


def solve_many(factors: SuperLU, right: sp.csc_array) -> np.ndarray:
    """Solve A x = right for many columns, given the factors  P_r A P_c = L U  of a real matrix.

    SuperLU takes the columns one by one. The kernel takes whole rows, which is several times faster on a large feeder.
    """
    library = kernel()
    if library is None or right.shape[1] <= _CHUNK:
        return _by_superlu(factors, right)
    height, width = right.shape
    place = np.argsort(factors.perm_c).astype(np.int32)  # where P_c takes each row
    entries = right.tocoo()
    X = np.zeros(right.shape)
    np.add.at(X, (place[factors.perm_r[entries.row]], entries.col), entries.data)
    for is_lower, triangle in ((True, factors.L), (False, factors.U)):
        arrays = (
            np.ascontiguousarray(triangle.indptr, np.int32),
            np.ascontiguousarray(triangle.indices, np.int32),
            np.ascontiguousarray(triangle.data, np.float64),
        )
        library.substitute(is_lower, height, *(array.ctypes for array in arrays), width, place.ctypes, X.ctypes)
    return X
