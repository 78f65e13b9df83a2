"""What the method needs done to its cones and its normal matrix. `batched` does it in NumPy, and `compiled` in C."""

from typing import Protocol

import numpy as np


class Algebra(Protocol):
    """The linear algebra of one iteration.

    It holds the iterate as `x = K λ` and `z = K⁻ᵀ λ`, and `cones.Batch` has the formula behind each method.
    """

    def point(self) -> np.ndarray:
        """The scaled point λ."""

    def weigh_free(self, K: float) -> np.ndarray:
        """Give the free variables this K, and return K⁻¹ x."""

    def times_A(self, x: np.ndarray) -> np.ndarray: ...

    def times_At(self, y: np.ndarray) -> np.ndarray: ...

    def times_K(self, v: np.ndarray) -> np.ndarray: ...

    def times_Kt(self, v: np.ndarray) -> np.ndarray: ...

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray: ...

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float: ...

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None: ...

    def factorise(self) -> None:
        """Factorise the normal matrix M = A K Kᵀ Aᵀ, at the present K."""

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Solve M y = right, with the last factorisation."""
