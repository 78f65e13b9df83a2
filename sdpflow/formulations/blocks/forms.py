"""Linear forms in the vectors of blocks.

Each block has a vector x, and each voltage or current in it is a form a · x. The SDP lifts every block on its own, to
X = x xᴴ, so it can express a product of two forms only if both are in the same block.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


class MixedBlocksError(ValueError):
    """A term combines quantities of two blocks, whose products the SDP does not have."""

    def __init__(self, first: int, second: int) -> None:
        super().__init__(first, second)

    def __str__(self) -> str:
        return (
            f"a term combines voltages or currents of blocks {self.args[0]} and {self.args[1]}, but the SDP lifts each "
            "block on its own; write the term bus by bus, or through squared magnitudes and angles"
        )


def require_same_block(first: np.ndarray, second: np.ndarray) -> None:
    """Raise `MixedBlocksError` unless two lists of block numbers agree."""
    differ = np.flatnonzero(first != second)
    if len(differ):
        raise MixedBlocksError(int(first[differ[0]]), int(second[differ[0]]))


@dataclass(frozen=True, slots=True)
class LinearForms:
    """Linear forms, each in the vector of one block."""

    block: np.ndarray
    """The block of each form."""
    coef: np.ndarray
    """The coefficients, with a row for each form. Rows of small blocks are padded with zeros."""

    def __len__(self) -> int:
        return len(self.block)

    def __getitem__(self, index: np.ndarray | slice) -> LinearForms:
        return LinearForms(self.block[index], self.coef[index])

    def __add__(self, other: LinearForms) -> LinearForms:
        require_same_block(self.block, other.block)
        return LinearForms(self.block, self.coef + other.coef)

    def combine(self, rows: sp.csr_array) -> LinearForms:
        """`rows @ self`. Raises `MixedBlocksError` if a row draws on two blocks. An empty row is in block 0."""
        used = rows.data != 0
        row = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))[used]
        drawn_from = self.block[rows.indices[used]]
        block = np.zeros(rows.shape[0], np.intp)
        block[row] = drawn_from
        require_same_block(drawn_from, block[row])
        return LinearForms(block, rows @ self.coef)

    def at(self, x: np.ndarray) -> np.ndarray:
        """The values, for block vectors x of shape (blocks, width)."""
        return np.asarray(np.einsum("ij,ij->i", self.coef, x[self.block]))
