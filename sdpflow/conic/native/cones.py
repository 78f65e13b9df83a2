"""Batches of equal cones, each holding its part of the iterate in scaled form.

The iterate is `x = K λ` and `z = K⁻ᵀ λ`, where K is the Nesterov-Todd scaling. Only K and λ are stored, and each step
multiplies K by a well-conditioned factor. So x and z stay inside their cones however close to rank one they come.
Vectors are arrays of shape (count, dim), and lie in the scaled space unless a method says otherwise.
"""

import numpy as np

Members = np.ndarray | slice
"""Some of a batch's cones."""


def row_dots(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", u, v)


class Batch:
    """The non-negative orthant, where K is a number, and the methods that every batch has."""

    def __init__(self, count: int, dim: int = 1) -> None:
        self.point = np.zeros((count, dim))
        """The scaled point λ of each cone."""
        self.point[:, 0] = 1.0
        self._K = np.ones((count, 1))

    @property
    def scaled_x(self) -> np.ndarray:
        return self.point

    def times_K(self, v: np.ndarray) -> np.ndarray:
        """Multiply by K, which takes the scaled space to that of x."""
        return self._K * v

    def times_Kt(self, v: np.ndarray) -> np.ndarray:
        """Multiply by Kᵀ, which takes the space of z to the scaled one."""
        return self._K * v

    def prepared(self, A: np.ndarray) -> np.ndarray:
        """Some cones' parts of A, (cones, rows, dim), as `scale_rows` wants them."""
        return A

    def scale_rows(self, A: np.ndarray, members: Members, out: np.ndarray) -> None:
        """Write G = A K, (cones, rows, dim)."""
        np.multiply(A, self._K[members, None], out=out)

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        """Solve `λ ∘ u = target · e − dx ∘ dz` for u."""
        return (target - dx * dz) / self.point

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        """The reciprocal of the longest step along both directions, or `known` if that is larger.

        Unless `sure`, a close estimate will do.
        """
        return max(known, -float((np.minimum(dx, dz) / self.point).min()))

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        """Step to λ + dx and λ + dz, and scale again so that the two are the same point."""
        x = self.point + dx
        z = self.point + dz
        self._K = self._K * np.sqrt(x / z)
        self.point = np.sqrt(x * z)


class Free(Batch):
    """Variables in no cone, whose z is 0. K is a proximal weight, whose error the refinement of each solve removes."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.point = np.zeros((count, 1))
        self._x = np.zeros((count, 1))

    @property
    def scaled_x(self) -> np.ndarray:
        return self._x / self._K

    def weigh(self, K: float) -> None:
        self._K = np.full_like(self._K, K)

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        return self.point

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        return known

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        self._x = self._x + self._K * dx


class SecondOrder(Batch):
    """Second-order cones, each with a dense K.

    With J = diag(1, −1, ..., −1):  det u = uᵀ J u,  and  u ∘ v = (u·v, u₀ v₁ + v₀ u₁).
    """

    def __init__(self, K: np.ndarray) -> None:
        count, dim, _ = K.shape
        super().__init__(count, dim)
        self._K = K
        self._signs = np.append(1.0, -np.ones(dim - 1))
        self._J = np.diag(self._signs)
        self._det = np.ones(count)

    def times_K(self, v: np.ndarray) -> np.ndarray:
        return np.einsum("kij,kj->ki", self._K, v)

    def times_Kt(self, v: np.ndarray) -> np.ndarray:
        return np.einsum("kij,ki->kj", self._K, v)

    def scale_rows(self, A: np.ndarray, members: Members, out: np.ndarray) -> None:
        np.matmul(A, self._K[members], out=out)

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        point = self.point
        right = -(dx[:, :1] * dz + dz[:, :1] * dx)
        right[:, 0] = target - row_dots(dx, dz)
        head = (point * right) @ self._signs / self._det
        u = (right - head[:, None] * point) / point[:, :1]
        u[:, 0] = head
        return u

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        """The reciprocal of the longest step, which is the largest root t of det(t λ + d) = 0."""
        both = np.array([dx, dz])
        mean = (both * self.point) @ self._signs / self._det
        product = (both * both) @ self._signs / self._det
        spread = np.sqrt(np.maximum(mean * mean - product, 0.0))
        return max(known, float((spread - mean).max()))

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        """Step and scale again.

        The new factor W, with W z = W⁻¹ x, is the hyperbolic rotation half way from J z to x, times a number.
        """
        x = self.point + dx
        z = self.point + dz
        x_size = np.sqrt((x * x) @ self._signs)
        z_size = np.sqrt((z * z) @ self._signs)
        x_unit = x / x_size[:, None]
        z_unit = z / z_size[:, None]
        w = (x_unit + z_unit * self._signs) / np.sqrt(2 + 2 * row_dots(x_unit, z_unit))[:, None]
        w[:, 0] += 1.0
        W = (w / w[:, :1])[:, :, None] * w[:, None, :] - self._J
        W *= np.sqrt(x_size / z_size)[:, None, None]
        self._K = self._K @ W
        self.point = np.einsum("kij,kj->ki", W, z)
        self._det = x_size * z_size
