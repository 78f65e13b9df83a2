"""A batch of Hermitian PSD blocks of one size n.

The scaling is a congruence, K: X ↦ R X Rᴴ, and λ is a diagonal matrix. In the scaled space a Hermitian X is held as the
real matrix Re X + Im X, flattened. That keeps inner products, and gives K a plain formula:

    K[ij, ab] = Re(R_ia conj R_jb) + Im(R_ib conj R_ja)
"""

from functools import cache

import numpy as np
import scipy.sparse as sp

from sdpflow.conic import hermitian
from sdpflow.conic.native.cones import Batch, Members, row_dots

_LIKELY = 6
_LIKELY_SHARE = 0.02
"""So many blocks, or this share of them, have their eigenvalues computed to find the one that ends a step."""
_ENTRIES_AT_ONCE = 40_000
"""K is built for a few blocks at a time, so that the work stays in the processor's cache."""
_SMALL = 8
"""Up to this size, the quickest way to convert a batch between forms is one product with a dense matrix."""


@cache
def _change_of_basis(n: int) -> np.ndarray | sp.csr_array:
    """The orthogonal (n², n²) matrix that takes the program's numbers for X to Re X + Im X."""
    source, weight = hermitian.sources(n)
    matrix = sp.csr_array((weight.ravel(), (np.arange(n * n).repeat(2), source.ravel())))
    return matrix.toarray() if n <= _SMALL else matrix


def _unflattened(Y: np.ndarray) -> np.ndarray:
    """Recover X from Y = Re X + Im X, whose symmetric and antisymmetric parts those are."""
    X = np.empty(Y.shape, complex)
    np.add(Y, Y.mT, out=X.real)
    np.subtract(Y, Y.mT, out=X.imag)
    X *= 0.5
    return X


@cache
def _unit_matrices(n: int) -> np.ndarray:
    """The real and imaginary parts of the X that each entry of Y stands for, as an (n², 2 n²) matrix."""
    return _unflattened(np.eye(n * n).reshape(-1, n, n)).view(float).reshape(n * n, -1)


def _flat(X: np.ndarray) -> np.ndarray:
    """Flatten Hermitian matrices to real vectors of length n²."""
    return (X.real + X.imag).reshape(len(X), -1)


class Hermitian(Batch):
    def __init__(self, count: int, n: int) -> None:
        super().__init__(count, n * n)
        self._n = n
        self._identity = np.eye(n).ravel()
        self._from_program = _change_of_basis(n)
        self._to_program = self._from_program.T
        self._K = np.tile(np.eye(n * n), (count, 1, 1))
        self._R = np.tile(np.eye(n, dtype=complex), (count, 1, 1))
        self._products = np.empty((2, min(count, _ENTRIES_AT_ONCE // n**4 + 1), n * n, n * n))
        self._set_point(np.ones((count, n)))

    def _set_point(self, eigenvalues: np.ndarray) -> None:
        self._eigenvalues = eigenvalues
        self.point = np.zeros_like(self.point)
        self.point[:, :: self._n + 1] = eigenvalues
        root = eigenvalues**-0.5
        self._relative = -(root[:, :, None] * root[:, None, :]).reshape(self.point.shape)

    def _set_scaling(self, R: np.ndarray) -> None:
        """Each of K's two terms is a product of rank 2 over two entries of R, with its axes reordered."""
        self._R = R
        count, n, _ = R.shape
        parts = R.view(float).reshape(count, n * n, 2)
        turned = np.array([R, -1j * R]).view(float).reshape(2, count, n * n, 2).mT  # Im(s conj r) = Re(r conj(−i s))
        at_once = self._products.shape[1]
        for start in range(0, count, at_once):
            some = slice(start, start + at_once)
            K = self._K[some].reshape(-1, n, n, n, n)
            products = np.matmul(parts[some], turned[:, some], out=self._products[:, : len(K)])
            real, imaginary = products.reshape(2, *K.shape)
            np.add(real.transpose(0, 1, 3, 2, 4), imaginary.transpose(0, 3, 1, 2, 4), out=K)

    def _matrices(self, vectors: np.ndarray) -> np.ndarray:
        """Turn real vectors of length n² into Hermitian matrices."""
        n = self._n
        if n <= _SMALL:
            return (vectors @ _unit_matrices(n)).view(complex).reshape(-1, n, n)
        return _unflattened(vectors.reshape(-1, n, n))

    def times_K(self, v: np.ndarray) -> np.ndarray:
        return (self._to_program @ (self._K @ v[:, :, None])[:, :, 0].T).T

    def times_Kt(self, v: np.ndarray) -> np.ndarray:
        return (np.ascontiguousarray((self._from_program @ v.T).T)[:, None, :] @ self._K)[:, 0]

    def prepared(self, A: np.ndarray) -> np.ndarray:
        rows = A.reshape(-1, A.shape[2])
        return np.ascontiguousarray((self._from_program @ rows.T).T).reshape(A.shape)

    def scale_rows(self, A: np.ndarray, members: Members, out: np.ndarray) -> None:
        np.matmul(A, self._K[members], out=out)

    def centring(self, target: float, dx: np.ndarray, dz: np.ndarray) -> np.ndarray:
        """U ∘ V = (U V + V U) / 2, so with a diagonal λ entry (i, j) is divided by (λᵢ + λⱼ) / 2."""
        product = self._matrices(dx) @ self._matrices(dz)
        twice_right = 2 * target * self._identity - _flat(product + product.conj().mT)
        sums = self._eigenvalues[:, :, None] + self._eigenvalues[:, None, :]
        return twice_right / sums.reshape(self.point.shape)

    def _largest_eigenvalue(self, vectors: np.ndarray) -> float:
        return float(np.linalg.eigvalsh(self._matrices(vectors))[:, -1].max())

    def reach(self, dx: np.ndarray, dz: np.ndarray, known: float, sure: bool) -> float:
        """The largest eigenvalue of −λ^(−1/2) D λ^(−1/2), over all blocks and both directions D."""
        n = self._n
        both = np.concatenate([dx * self._relative, dz * self._relative])
        # The mean and the variance of a block's eigenvalues bound the largest, so most need no decomposition.
        mean = both @ self._identity / n
        ceiling = mean + np.sqrt((n - 1) * np.maximum(row_dots(both, both) / n - mean * mean, 0.0))
        likely = np.argsort(-ceiling)[: max(_LIKELY, int(_LIKELY_SHARE * len(ceiling)))]
        likely = likely[ceiling[likely] > known]
        if not len(likely):
            return known
        known = max(known, self._largest_eigenvalue(both[likely]))
        ceiling[likely] = 0.0
        if sure and len(doubtful := both[ceiling > known]):
            try:  # a Cholesky factorisation is far cheaper, and shows that none of them is larger
                np.linalg.cholesky(self._matrices(known * self._identity - doubtful))
            except np.linalg.LinAlgError:
                return max(known, self._largest_eigenvalue(doubtful))
        return known

    def move(self, dx: np.ndarray, dz: np.ndarray) -> None:
        """With X = L Lᴴ and Lᴴ Z L = U λ² Uᴴ, the factor L U λ^(−1/2) takes both X and Z to λ."""
        L = np.linalg.cholesky(self._matrices(self.point + dx))
        squares, U = np.linalg.eigh(L.conj().mT @ self._matrices(self.point + dz) @ L)
        eigenvalues = np.sqrt(squares)
        self._set_scaling(self._R @ (L @ (U / np.sqrt(eigenvalues)[:, None, :])))
        self._set_point(eigenvalues)
