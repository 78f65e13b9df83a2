"""The method's algebra in the compiled kernel, if the installer could build one."""

import ctypes
import os
import weakref
from ctypes import c_bool, c_double, c_int, c_void_p
from functools import cache

import numpy as np

from sdpflow.conic.native.kernel.build import FOLDER, library_name
from sdpflow.conic.native.layout import Layout

SWITCH = "SDPFLOW_NO_KERNEL"
"""With this environment variable set, the kernel is not used."""

_KINDS = ("free", "nonneg", "soc", "hermitian")
_ARRAY = _HANDLE = c_void_p
_SIGNATURES = {  # the result, and the arguments
    "runs_here": (c_bool, []),
    "cones_new": (_HANDLE, [c_int, _ARRAY, _ARRAY, _ARRAY]),
    "cones_free": (None, [_HANDLE]),
    "cones_times_K": (None, [_HANDLE, _ARRAY, _ARRAY]),
    "cones_times_Kt": (None, [_HANDLE, _ARRAY, _ARRAY]),
    "cones_centring": (None, [_HANDLE, c_double, _ARRAY, _ARRAY, _ARRAY]),
    "cones_reach": (c_double, [_HANDLE, _ARRAY, _ARRAY, c_double]),
    "cones_move": (None, [_HANDLE, _ARRAY, _ARRAY]),
    "cones_weigh": (None, [_HANDLE, c_double, _ARRAY]),
    "factor_new": (_HANDLE, [_HANDLE, c_int, _ARRAY, _ARRAY, _ARRAY, _ARRAY]),
    "factor_free": (None, [_HANDLE]),
    "factor_factorise": (None, [_HANDLE]),
    "factor_solve": (None, [_HANDLE, _ARRAY]),
    "sparse_times": (None, [c_int, _ARRAY, _ARRAY, _ARRAY, _ARRAY, _ARRAY]),
    "sparse_transposed": (None, [c_int, _ARRAY, _ARRAY, _ARRAY, _ARRAY, _ARRAY]),
    "substitute": (None, [c_bool, c_int, _ARRAY, _ARRAY, _ARRAY, c_int, _ARRAY, _ARRAY]),
}


@cache
def _load() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL(str(FOLDER / library_name()))
    except OSError:
        return None
    for name, (result, arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype = result
        function.argtypes = arguments
    return library if library.runs_here() else None


def kernel() -> ctypes.CDLL | None:
    """The compiled kernel, or None if it was not built, does not run on this processor, or is switched off."""
    return None if os.environ.get(SWITCH) else _load()


def _start_of(array: np.ndarray) -> int:
    """The address of an array's data. `array.ctypes.data` takes longer than some of the kernel's functions."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0


def _allocated(handle: int | None) -> int:
    if handle is None:
        raise MemoryError("the native solver could not get the memory for this program")
    return handle


class CompiledAlgebra:
    """The `Algebra` of the compiled kernel.

    C keeps pointers into the arrays that are attributes here, so they must live as long as this does.
    """

    def __init__(self, layout: Layout, library: ctypes.CDLL) -> None:
        self._library = library
        self._rows = len(layout.b)
        self._point = np.zeros(len(layout.c))
        groups = layout.groups
        self._K = np.concatenate([[], *(group.first_scaling() for group in groups if group.kind == "soc")], axis=None)
        shapes = np.array(
            [(_KINDS.index(group.kind), group.count, group.size, group.dim) for group in groups], np.int32
        )
        arrays = (shapes, self._point, self._K)
        self._cones = _allocated(library.cones_new(len(groups), *(array.ctypes for array in arrays)))
        weakref.finalize(self, library.cones_free, self._cones).atexit = False

        self._A = (
            np.ascontiguousarray(layout.A.indptr, np.int64),
            np.ascontiguousarray(layout.A.indices, np.int32),
            np.ascontiguousarray(layout.A.data, np.float64),
        )
        self._A_in_C = (self._rows, *(array.ctypes.data for array in self._A))
        is_linking = np.ascontiguousarray(layout.is_linking, bool)
        self._factor = _allocated(library.factor_new(self._cones, *self._A_in_C, is_linking.ctypes))
        weakref.finalize(self, library.factor_free, self._factor).atexit = False

    def _address(self, vector: np.ndarray) -> int:
        """The address of a vector, which must have one entry for each variable, since C could not tell otherwise."""
        if vector.shape != self._point.shape or vector.dtype != np.float64 or not vector.flags.c_contiguous:
            raise TypeError("the kernel takes contiguous vectors of floats, with an entry for each variable")
        return _start_of(vector)

    def point(self) -> np.ndarray:
        return self._point.copy()

    def weigh_free(self, K: float) -> np.ndarray:
        scaled_x = self._point.copy()
        self._library.cones_weigh(self._cones, K, self._address(scaled_x))
        return scaled_x

    def times_A(self, x: np.ndarray) -> np.ndarray:
        out = np.empty(self._rows)
        self._library.sparse_times(*self._A_in_C, self._address(x), _start_of(out))
        return out

    def times_At(self, y: np.ndarray) -> np.ndarray:
        y = np.array(y, np.float64).reshape(self._rows)
        out = np.zeros(len(self._point))
        self._library.sparse_transposed(*self._A_in_C, _start_of(y), self._address(out))
        return out

    def times_K(self, v: np.ndarray) -> np.ndarray:
        out = np.empty_like(self._point)
        self._library.cones_times_K(self._cones, self._address(v), self._address(out))
        return out

    def times_Kt(self, v: np.ndarray) -> np.ndarray:
        out = np.empty_like(self._point)
        self._library.cones_times_Kt(self._cones, self._address(v), self._address(out))
        return out

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        out = np.empty_like(self._point)
        self._library.cones_centring(self._cones, target, self._address(dx), self._address(dz), self._address(out))
        return out

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        """The reciprocal of the longest step. The kernel never estimates it, so `sure` has no effect."""
        return float(self._library.cones_reach(self._cones, self._address(dx), self._address(dz), known))

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        self._library.cones_move(self._cones, self._address(dx), self._address(dz))
        if not np.isfinite(self._point).all():
            raise FloatingPointError("the step has left a cone")

    def factorise(self) -> None:
        self._library.factor_factorise(self._factor)

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = np.array(right, np.float64).reshape(self._rows)
        self._library.factor_solve(self._factor, _start_of(x))
        return x
