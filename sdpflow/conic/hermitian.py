"""Hermitian matrices as real vectors.

An n × n matrix is n² numbers: its diagonal, then √2 times the real and the imaginary parts of its upper triangle.
The dot product of two such vectors is the trace of the product of their matrices.
"""

from functools import cache

import numpy as np
import scipy.sparse as sp

ROOT2 = 2**0.5
_SMALL = 7
"""Up to this size, a product with the whole basis converts matrices faster than picking their entries does."""


@cache
def entries(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of the diagonal entries, then of those above it."""
    row, col = np.triu_indices(n, 1)
    return np.concatenate([np.arange(n), row]), np.concatenate([np.arange(n), col])


@cache
def basis(n: int) -> np.ndarray:
    """The complex (n², n²) matrix whose row k is the flattened matrix that the k-th number stands for."""
    row, col = entries(n)
    matrices = np.zeros((n * n, n, n), complex)
    matrices[np.arange(n), row[:n], col[:n]] = 1
    real = np.arange(n, len(row))
    for index, value in ((real, 1), (real + len(real), 1j)):
        matrices[index, row[n:], col[n:]] = value / ROOT2
        matrices[index, col[n:], row[n:]] = np.conj(value) / ROOT2
    return matrices.reshape(n * n, n * n)


@cache
def sources(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two (n², 2) arrays: which number gives the real and the imaginary part of each entry, and times what."""
    parts = basis(n).view(float)
    return np.abs(parts).argmax(axis=0).reshape(-1, 2), parts.sum(axis=0).reshape(-1, 2)


@cache
def _places(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two (2, n²) arrays: each number's places in a matrix, one on each side of the diagonal, and their weights."""
    parts = basis(n).view(float)
    place = np.argsort(-np.abs(parts), axis=1, kind="stable")[:, :2]
    return place.T.copy(), np.take_along_axis(parts, place, axis=1).T.copy()


def to_matrices(vectors: np.ndarray, n: int) -> np.ndarray:
    """Turn real vectors, (count, n²), into the Hermitian matrices that they stand for."""
    if n <= _SMALL:
        parts = vectors @ basis(n).view(float)
    else:
        source, weight = sources(n)
        parts = vectors.take(source.ravel(), axis=-1) * weight.ravel()
    return parts.view(complex).reshape(-1, n, n)


def to_vectors(matrices: np.ndarray) -> np.ndarray:
    """The inverse of `to_matrices`; of a matrix that is not Hermitian, it keeps the Hermitian part."""
    n = matrices.shape[-1]
    parts = np.ascontiguousarray(matrices, complex).reshape(-1, n * n).view(float)
    if n <= _SMALL:
        return parts @ basis(n).view(float).T
    place, weight = _places(n)
    return parts.take(place[0], axis=1) * weight[0] + parts.take(place[1], axis=1) * weight[1]


def bilinear(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each row of (m, n) arrays, the complex coefficients of `left X rightᴴ` on the numbers of X."""
    n = left.shape[1]
    products = (left[:, :, None] * right.conj()[:, None, :]).reshape(-1, n * n)
    if n <= _SMALL:
        return products @ basis(n).T
    place, weight = _places(n)
    entry, is_imaginary = np.divmod(place, 2)
    factor = weight * np.where(is_imaginary, 1j, 1.0)
    return products.take(entry[0], axis=1) * factor[0] + products.take(entry[1], axis=1) * factor[1]


@cache
def real_embedding(n: int) -> sp.csr_array:
    """Maps the numbers of X to the flattened [[Re X, −Im X], [Im X, Re X]], which is PSD exactly when X is."""
    X = basis(n).reshape(-1, n, n)
    return sp.csr_array(np.block([[X.real, -X.imag], [X.imag, X.real]]).reshape(n * n, -1).T)


LORENTZ = np.array([[1, 1, 0, 0], [1, -1, 0, 0], [0, 0, ROOT2, 0], [0, 0, 0, ROOT2]]) / ROOT2
"""This orthogonal, symmetric map takes the 2 × 2 PSD cone to the second-order cone of size 4, and back."""
