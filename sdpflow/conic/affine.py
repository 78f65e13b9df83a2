"""Vectors of affine functions of a program's variables, and convex costs made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

_NO_INDEX = np.zeros(0, np.intp)
_ROUNDING = 1e-14
"""A number below this share of the terms that it was computed from is what rounding has left of a zero."""


@dataclass(frozen=True, slots=True)
class Affine:
    """`M x + const` for real x. M is held as triplets that may repeat, and may be complex."""

    rows: np.ndarray
    cols: np.ndarray
    vals: np.ndarray
    const: np.ndarray

    __array_ufunc__ = None  # `array * affine` must come here, not broadcast

    @staticmethod
    def constant(values: Any) -> Affine:
        return Affine(_NO_INDEX, _NO_INDEX, np.zeros(0), np.atleast_1d(np.asarray(values) * 1.0))

    @staticmethod
    def variables(index: np.ndarray) -> Affine:
        return Affine(np.arange(len(index)), index, np.ones(len(index)), np.zeros(len(index)))

    @staticmethod
    def stack(parts: Sequence[Affine]) -> Affine:
        """Join vectors end to end."""
        if not parts:
            return Affine.constant([])
        starts = np.array([0, *accumulate(map(len, parts))])
        return Affine(
            np.concatenate([part.rows + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.cols for part in parts]),
            np.concatenate([part.vals for part in parts]),
            np.concatenate([part.const for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.const)

    def _require_same_length(self, other: Any, verb: str) -> None:
        """Refuse an operand of another length.

        Only numbers are broadcast: NumPy would stretch the constants of a short vector, but not its variables.
        """
        shape = (len(other),) if isinstance(other, Affine) else np.shape(other)
        if shape not in ((), self.const.shape):
            raise ValueError(f"cannot {verb} an affine vector of length {len(self)} and one of shape {shape}")

    def __add__(self, other: Any) -> Affine:
        self._require_same_length(other, "add")
        if not isinstance(other, Affine):
            return Affine(self.rows, self.cols, self.vals, self.const + other)
        return Affine(
            np.concatenate([self.rows, other.rows]),
            np.concatenate([self.cols, other.cols]),
            np.concatenate([self.vals, other.vals]),
            self.const + other.const,
        )

    def __mul__(self, factor: Any) -> Affine:
        """Multiply by a number, or entry by entry by an array."""
        if isinstance(factor, Affine):
            raise TypeError("the product of two affine vectors is not affine")
        self._require_same_length(factor, "multiply")
        scale = factor[self.rows] if np.ndim(factor) else factor
        return Affine(self.rows, self.cols, self.vals * scale, self.const * factor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Any) -> Affine:
        return self + -other

    def __rsub__(self, other: Any) -> Affine:
        return -self + other

    def __getitem__(self, index: np.ndarray) -> Affine:
        if not len(self.vals):
            return Affine.constant(self.const[index])
        const = self.const[index]
        new_row = np.full(len(self), -1)
        new_row[index] = np.arange(len(const))
        if np.count_nonzero(new_row >= 0) < len(const):  # some entry is taken twice
            return self._taken(np.arange(len(self))[index])
        rows = new_row[self.rows]
        kept = rows >= 0
        return Affine(rows[kept], self.cols[kept], self.vals[kept], const)

    def _taken(self, index: np.ndarray) -> Affine:
        """The entries with these numbers, which may repeat."""
        counts = np.bincount(self.rows, minlength=len(self))
        repeats = counts[index]
        rows = np.repeat(np.arange(len(index)), repeats)
        offsets = (np.cumsum(counts) - counts)[index] - (np.cumsum(repeats) - repeats)
        terms = np.argsort(self.rows, kind="stable")[np.arange(len(rows)) + offsets[rows]]
        return Affine(rows, self.cols[terms], self.vals[terms], self.const[index])

    def split(self, at: int) -> tuple[Affine, Affine]:
        """The entries before `at`, and the rest."""
        head, tail = self.rows < at, self.rows >= at
        return (
            Affine(self.rows[head], self.cols[head], self.vals[head], self.const[:at]),
            Affine(self.rows[tail] - at, self.cols[tail], self.vals[tail], self.const[at:]),
        )

    @property
    def real(self) -> Affine:
        return Affine(self.rows, self.cols, self.vals.real, self.const.real)

    @property
    def imag(self) -> Affine:
        return Affine(self.rows, self.cols, self.vals.imag, self.const.imag)

    def conj(self) -> Affine:
        return Affine(self.rows, self.cols, self.vals.conj(), self.const.conj())

    def mapped(self, matrix: Any) -> Affine:
        """The product `matrix @ self`."""
        if not len(self.vals):
            return Affine.constant(matrix @ self.const)
        if isinstance(matrix, sp.csr_array) and (np.diff(np.sort(self.cols)) > 0).all():  # no terms are to be summed
            picked = self._taken(matrix.indices)
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))[picked.rows]
            return Affine(rows, picked.cols, matrix.data[picked.rows] * picked.vals, matrix @ self.const)
        first = self.cols.min()  # SciPy's product takes time for every column, and a late step has many before its own
        own = Affine(self.rows, self.cols - first, self.vals, self.const)
        product = (sp.csr_array(matrix) @ own.matrix()).tocoo()
        return Affine(product.row, product.col + first, product.data, matrix @ self.const)

    def sizes(self) -> np.ndarray:
        """The largest magnitude among each entry's coefficients and its constant."""
        sizes = np.abs(self.const).astype(float)
        np.maximum.at(sizes, self.rows, np.abs(self.vals))
        return sizes

    def without_rounding(self, sizes: np.ndarray) -> Affine:
        """The same vector without the numbers that are rounding error in entries computed from terms of these sizes.

        A solver scales each row, so it would take `1e-17 x = 0` for the constraint x = 0.
        """
        summed = self.matrix().tocoo()
        kept = np.abs(summed.data) > _ROUNDING * sizes[summed.row]
        const = np.where(np.abs(self.const) > _ROUNDING * sizes, self.const, 0.0)
        return Affine(summed.row[kept], summed.col[kept], summed.data[kept], const)

    def scattered(self, targets: np.ndarray, size: int) -> Affine:
        """A vector of `size` entries in which entry `i` of this one is added to entry `targets[i]`."""
        const = np.zeros(size, self.const.dtype)
        np.add.at(const, targets, self.const)
        return Affine(targets[self.rows], self.cols, self.vals, const)

    def sum(self) -> Affine:
        return Affine(np.zeros_like(self.rows), self.cols, self.vals, self.const.sum(keepdims=True))

    def compact(self) -> Affine:
        """The same vector in the least memory, without the many zeros such as real numbers' imaginary parts."""
        used = self.vals != 0
        return Affine(self.rows[used].astype(np.int32), self.cols[used].astype(np.int32), self.vals[used], self.const)

    def matrix(self, width: int | None = None) -> sp.csr_array:
        width = int(self.cols.max(initial=0)) + 1 if width is None else width
        return sp.csr_array((self.vals, (self.rows, self.cols)), shape=(len(self), width))

    def value(self, x: np.ndarray) -> np.ndarray:
        terms = self.vals * x[self.cols]
        total = self.const + np.bincount(self.rows, terms.real, len(self))
        return total + 1j * np.bincount(self.rows, terms.imag, len(self)) if np.iscomplexobj(terms) else total


_NOTHING = Affine.constant([])


@dataclass(frozen=True, slots=True)
class Cost:
    """`Σ linear + Σ |squares|² + Σ |moduli|`. The last two may be complex."""

    linear: Affine = _NOTHING
    squares: Affine = _NOTHING
    moduli: Affine = _NOTHING

    @staticmethod
    def total(costs: Sequence[Cost]) -> Cost:
        return Cost(
            Affine.stack([cost.linear for cost in costs]),
            Affine.stack([cost.squares for cost in costs]),
            Affine.stack([cost.moduli for cost in costs]),
        )

    def __add__(self, other: Cost) -> Cost:
        return Cost.total([self, other])

    def __mul__(self, weight: float) -> Cost:
        return Cost(self.linear * weight, self.squares * weight**0.5, self.moduli * weight)

    def gathered(self) -> Cost:
        """The same cost, with one linear coefficient for each variable."""
        variables, position = np.unique(self.linear.cols, return_inverse=True)
        coefficients = np.bincount(position, self.linear.vals, len(variables)).astype(float)
        linear = Affine(np.zeros_like(variables), variables, coefficients, self.linear.const.sum(keepdims=True))
        return Cost(linear, self.squares, self.moduli)

    def value(self, x: np.ndarray) -> float:
        squares, moduli = np.abs(self.squares.value(x)), np.abs(self.moduli.value(x))
        return float(self.linear.value(x).sum() + squares @ squares + moduli.sum())
