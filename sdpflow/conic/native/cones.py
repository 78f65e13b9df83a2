"""Batches of equal cones, each holding its part of the iterate in scaled form.

The iterate is `x = K λ` and `z = K⁻ᵀ λ`, where K is the Nesterov-Todd scaling. Only K and λ are stored, and each step
multiplies K by a well-conditioned factor. So x and z stay inside their cones however close to rank one they come.
Every method takes and returns arrays of shape (count, dim), in the scaled space.
"""

import numpy as np

from sdpflow.conic import hermitian

_LIKELY = 8


class Batch:
    """The non-negative orthant, and the methods that every batch has."""

    def __init__(self, count: int, dim: int = 1) -> None:
        self.degree = count
        self.identity = np.zeros((count, dim))
        self.identity[:, 0] = 1.0
        self.point = self.identity.copy()
        """λ"""
        self.K = np.tile(np.eye(dim), (count, 1, 1))

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        """Solve `λ ∘ u = target · e − dx ∘ dz` for u."""
        return (target - dx * dz) / self.point

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        """The reciprocal of the longest step along both directions, or `known` if that is larger.

        Unless `sure`, a close estimate will do.
        """
        return max(known, -float((np.minimum(dx, dz) / self.point).min()))

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        x, z = self.point + dx, self.point + dz
        self.K = self.K * np.sqrt(x / z)[:, :, None]
        self.point = np.sqrt(x * z)


class Free(Batch):
    """Variables in no cone. `K` is a proximal weight, whose error the refinement of each solve removes."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.degree = 0
        self.point = np.zeros((count, 1))
        self.value = np.zeros((count, 1))

    def weigh(self, mu: float) -> None:
        self.K = np.full_like(self.K, np.clip(1e2 / np.sqrt(mu), 1e2, 1e5))

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        return self.point

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        return known

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        self.value = self.value + self.K[:, 0] * dx


def _dot(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", u, v)


class SecondOrder(Batch):
    """Second-order cones. Those marked `hermitian_2x2` are 2 × 2 blocks, which differ only by a rotation."""

    def __init__(self, hermitian_2x2: np.ndarray, dim: int) -> None:
        super().__init__(len(hermitian_2x2), dim)
        if hermitian_2x2.any():
            self.K[hermitian_2x2] = hermitian.LORENTZ
        self._flip = np.r_[1.0, -np.ones(dim - 1)]
        self._det = np.ones(len(hermitian_2x2))

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        point = self.point
        right = -(dx[:, :1] * dz + dz[:, :1] * dx)
        right[:, 0] = target - _dot(dx, dz)
        head = _dot(point * self._flip, right) / self._det
        u = (right - head[:, None] * point) / point[:, :1]
        u[:, 0] = head
        return u

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        both = np.stack([dx, dz])
        flipped = both * self._flip
        mean = _dot(flipped, self.point) / self._det
        spread = np.sqrt(np.maximum(mean * mean - _dot(flipped, both) / self._det, 0.0))
        return max(known, float((spread - mean).max()))

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        x, z = self.point + dx, self.point + dz
        x_size, z_size = np.sqrt(_dot(x * self._flip, x)), np.sqrt(_dot(z * self._flip, z))
        x_unit, z_unit = x / x_size[:, None], z / z_size[:, None]
        w = (x_unit + z_unit * self._flip) / np.sqrt(2 + 2 * _dot(x_unit, z_unit))[:, None]
        w[:, 0] += 1.0
        W = (w / w[:, :1])[:, :, None] * w[:, None, :] - np.diag(self._flip)
        W *= np.sqrt(x_size / z_size)[:, None, None]
        self.K = self.K @ W
        self.point = (W @ z[:, :, None])[:, :, 0]
        self._det = x_size * z_size


def _congruence(R: np.ndarray) -> np.ndarray:
    """The real matrices of the maps X -> R X Rᴴ. The batch is the last axis here, so that the inner loops are long."""
    count, n, _ = R.shape
    row, col = hermitian.entries(n)
    R = np.ascontiguousarray(R.transpose(2, 1, 0))
    # Entry (i, j) of the image of the unit matrix at (a, b) is left[a, ij] · right[b, ij].
    left, right = R[:, row], R.conj()[:, col]
    left[:, :n] /= hermitian.ROOT2
    Kt, above = np.empty((n * n, n * n, count)), len(row) - n
    diagonal = left * right
    Kt[:n, : len(row)], Kt[:n, len(row) :] = diagonal.real, diagonal.imag[:, n:]
    Kt[:n] *= hermitian.ROOT2
    at = n
    for a in range(n - 1):
        upper, lower = left[a] * right[a + 1 :], left[a + 1 :] * right[a]
        real, imaginary = Kt[at : at + len(upper)], Kt[above + at : above + at + len(upper)]
        np.add(upper.real, lower.real, out=real[:, : len(row)])
        np.add(upper.imag[:, n:], lower.imag[:, n:], out=real[:, len(row) :])
        np.subtract(lower.imag, upper.imag, out=imaginary[:, : len(row)])
        np.subtract(upper.real[:, n:], lower.real[:, n:], out=imaginary[:, len(row) :])
        at += len(upper)
    return np.ascontiguousarray(Kt.transpose(2, 1, 0))


class Hermitian(Batch):
    """Hermitian PSD blocks. Here K is the congruence with R, and λ is a diagonal matrix."""

    def __init__(self, count: int, n: int) -> None:
        super().__init__(count, n * n)
        self.degree = count * n
        self.identity[:, :n] = 1.0
        self.point = self.identity.copy()
        self._n = n
        self._R = np.tile(np.eye(n, dtype=complex), (count, 1, 1))
        row, col = hermitian.entries(n)
        self._row, self._col = np.concatenate([row, row[n:]]), np.concatenate([col, col[n:]])

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        product = hermitian.to_vectors(hermitian.to_matrices(dx, self._n) @ hermitian.to_matrices(dz, self._n))
        return 2 * (target * self.identity - product) / (self.point[:, self._row] + self.point[:, self._col])

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        n = self._n
        scale = -1 / np.sqrt(self.point[:, self._row] * self.point[:, self._col])
        both = np.concatenate([dx * scale, dz * scale])
        # The trace and the norm bound the largest eigenvalue, so most blocks need no decomposition.
        mean = both[:, :n].mean(axis=1)
        bound = mean + np.sqrt((n - 1) * np.maximum(_dot(both, both) / n - mean * mean, 0.0))
        likely = np.argsort(-bound)[: max(_LIKELY, len(bound) // 50)]
        if bound[likely[0]] <= known:
            return known
        known = max(known, float(np.linalg.eigvalsh(hermitian.to_matrices(both[likely], n)).max()))
        bound[likely] = 0.0
        if sure and len(doubtful := both[bound > known]):
            try:  # a Cholesky factorisation is far cheaper, and shows that none of them is larger
                np.linalg.cholesky(hermitian.to_matrices(known * self.identity[0] - doubtful, n))
            except np.linalg.LinAlgError:
                return max(known, float(np.linalg.eigvalsh(hermitian.to_matrices(doubtful, n)).max()))
        return known

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        n = self._n
        L = np.linalg.cholesky(hermitian.to_matrices(self.point + dx, n))
        squares, U = np.linalg.eigh(L.conj().mT @ hermitian.to_matrices(self.point + dz, n) @ L)
        eigenvalues = np.sqrt(squares)
        self._R = self._R @ (L @ (U / np.sqrt(eigenvalues)[:, None, :]))
        self.K = _congruence(self._R)
        self.point = np.zeros_like(self.point)
        self.point[:, :n] = eigenvalues
