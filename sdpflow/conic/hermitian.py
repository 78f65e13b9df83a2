"""Hermitian matrices as real vectors.

An n × n matrix is n² numbers: its diagonal, then √2 times the real and the imaginary parts of its upper triangle.
The dot product of two such vectors is the trace of the product of their matrices.
"""

from functools import cache

import numpy as np
import scipy.sparse as sp

ROOT2 = 2**0.5


@cache
def entries(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of the diagonal entries, then of those above it."""
    row, col = np.triu_indices(n, 1)
    return np.concatenate([np.arange(n), row]), np.concatenate([np.arange(n), col])


@cache
def basis(n: int) -> np.ndarray:
    """(n², n²) complex: row k is the flattened matrix that the k-th number stands for."""
    row, col = entries(n)
    matrices = np.zeros((n * n, n, n), complex)
    matrices[np.arange(n), row[:n], col[:n]] = 1
    real = np.arange(n, len(row))
    for index, value in ((real, 1), (real + len(real), 1j)):
        matrices[index, row[n:], col[n:]] = value / ROOT2
        matrices[index, col[n:], row[n:]] = np.conj(value) / ROOT2
    return matrices.reshape(n * n, n * n)


def to_matrices(vectors: np.ndarray, n: int) -> np.ndarray:
    """(count, n²) real to (count, n, n) complex."""
    return (vectors @ basis(n).view(float)).view(complex).reshape(-1, n, n)


def to_vectors(matrices: np.ndarray) -> np.ndarray:
    """The inverse of `to_matrices`; of a matrix that is not Hermitian, it keeps the Hermitian part."""
    n = matrices.shape[-1]
    return np.ascontiguousarray(matrices, complex).reshape(-1, n * n).view(float) @ basis(n).view(float).T


def bilinear(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each row of (m, n) arrays, the complex coefficients of `left X rightᴴ` on the numbers of X."""
    n = left.shape[1]
    return (left[:, :, None] * right.conj()[:, None, :]).reshape(-1, n * n) @ basis(n).T


@cache
def real_embedding(n: int) -> sp.csr_array:
    """Maps the numbers of X to the flattened [[Re X, −Im X], [Im X, Re X]], which is PSD exactly when X is."""
    X = basis(n).reshape(-1, n, n)
    return sp.csr_array(np.block([[X.real, -X.imag], [X.imag, X.real]]).reshape(n * n, -1).T)


LORENTZ = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, ROOT2, 0], [0, 0, 0, ROOT2]]) / ROOT2
"""Orthogonal and symmetric: takes the 2 × 2 PSD cone to the second-order cone of size 4, and back."""
