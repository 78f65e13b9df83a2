"""The lifted blocks X = x xᴴ ⪰ 0, and products of linear forms as affine functions of them.

The solver does not see X but X', with X = T X' Tᴴ. T's first column is the idle power flow's x; the others span the
voltages at right angles to it and the currents, each at its natural size. This is a change of variables only. It puts
the solution near diag(1, 0, ...) and the directions in which it vanishes on the axes, where rounding cannot mix them
with the large one.
"""

import numpy as np

from sdpflow.conic import hermitian
from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.blocks.forms import LinearForms, require_same_block

_VOLTAGE_SCALE = 0.1
"""How far, in per unit, voltages are expected to move at right angles to their idle values."""
_DEAD = 1e-3
"""A block whose idle voltages are smaller than this, such as one on a neutral alone, has no direction of its own."""


def natural_basis(x: np.ndarray, inputs: np.ndarray, current: np.ndarray) -> np.ndarray:
    """The change of basis T of each block, for block vectors x whose first `inputs` entries are voltages.

    x and `current`, the size to expect of each current, are (blocks, width).
    """
    width = x.shape[1]
    is_voltage = np.arange(width) < inputs[:, None]
    u = x * is_voltage
    norm = np.linalg.norm(u, axis=1)
    # The reflection I − 2 w wᴴ / |w|² takes the first axis to u; its other columns are then at right angles to u.
    w = u.copy()
    w[:, 0] += np.exp(1j * np.angle(u[:, 0])) * np.maximum(norm, _DEAD)
    T = np.eye(width) - 2 * w[:, :, None] * w.conj()[:, None, :] / (np.abs(w) ** 2).sum(axis=1)[:, None, None]
    T *= np.where(is_voltage, _VOLTAGE_SCALE, current)[:, None, :]
    T[:, :, 0] = np.where(norm[:, None] > _DEAD, x, T[:, :, 0])
    return np.asarray(T)


def _pairs_within_runs(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every i ≤ j with the same label in a sorted array. The pairs with i = j come first."""
    offsets = range(np.bincount(labels).max())
    firsts = [np.flatnonzero(labels[offset:] == labels[: len(labels) - offset]) for offset in offsets]
    seconds = [first + offset for offset, first in enumerate(firsts)]
    return np.concatenate(firsts), np.concatenate(seconds)


class Lifted:
    """One Hermitian variable for each block. A block whose size is 1 is the constant 1."""

    def __init__(self, program: Program, sizes: np.ndarray, inputs: np.ndarray, T: np.ndarray) -> None:
        """`sizes` and `inputs` are the lengths of each block's x and of its voltages, and T is from `natural_basis`."""
        self.sizes = sizes
        self.inputs = inputs
        self.T = T
        self.groups = [(n, np.flatnonzero(sizes == n)) for n in np.unique(sizes[sizes > 1]).tolist()]
        """Each size, with the blocks that have it."""
        self.first = np.zeros(len(sizes), np.intp)
        """The first of each block's variables in the program."""
        for n, members in self.groups:
            self.first[members] = program.declare("hermitian", len(members), n)[:, 0]

    def _in_basis(self, forms: LinearForms) -> np.ndarray:
        """Write forms in the solver's variables x', by a · x = (a T) · x'."""
        return np.matmul(forms.coef[:, None, :], self.T[forms.block])[:, 0]

    def product(self, left: LinearForms, right: LinearForms) -> Affine:
        """`(left · x) conj(right · x)` for each pair of forms, which must share their block."""
        if len(left) != len(right):
            raise ValueError(f"cannot multiply {len(left)} forms by {len(right)}")
        require_same_block(left.block, right.block)
        return self._product(left.block, self._in_basis(left), self._in_basis(right))

    def _product(self, block: np.ndarray, L: np.ndarray, R: np.ndarray) -> Affine:
        """`L X' Rᴴ` for each row of L and R, which are (count, width)."""
        size = self.sizes[block]
        rows, cols, values = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0, complex)]
        for n, _ in self.groups:
            chosen = np.flatnonzero(size == n)
            if len(chosen):
                coefficients = hermitian.bilinear(L[chosen, :n], R[chosen, :n])
                i, j = np.nonzero(coefficients != 0)  # faster than on the complex numbers themselves
                rows.append(chosen[i])
                cols.append(self.first[block[chosen]][i] + j)
                values.append(coefficients[i, j])
        const = np.where(size == 1, L[:, 0] * R[:, 0].conj(), 0.0)
        return Affine(np.concatenate(rows), np.concatenate(cols), np.concatenate(values), const)

    def equate(
        self, program: Program, block: np.ndarray, own: np.ndarray, source: "Lifted", other: LinearForms
    ) -> None:
        """Require two lists of forms to have the same lifted matrix.

        They come in runs by `block`, and `own` is already in the variables x'.
        """
        theirs = source._in_basis(other)
        i, j = _pairs_within_runs(block)
        difference = self._product(block[i], own[i], own[j]) - source._product(other.block[i], theirs[i], theirs[j])
        program.equal(difference.real)
        _, off_diagonal = difference.imag.split(len(block))
        program.equal(off_diagonal)

    def equate_inputs(
        self, program: Program, block: np.ndarray, position: np.ndarray, source: "Lifted", feed: LinearForms
    ) -> None:
        """Li's (13) and (19): the voltage corner of each block is the lift of the forms that `feed` it.

        With u = F x_source, that is  v = F X_source Fᴴ. It is stated as  v' = (T⁻¹ F) X_source (T⁻¹ F)ᴴ,  so that each
        equation has a single variable of the block that is fed.
        """
        if not len(block):
            return
        width = self.T.shape[1]
        F = np.zeros((len(self.sizes), width, feed.coef.shape[1]), complex)
        F[block, position] = feed.coef
        is_voltage = np.arange(width) < self.inputs[:, None]
        T_voltage = np.where(is_voltage[:, :, None] & is_voltage[:, None, :], self.T, np.eye(width))
        feed_in_basis = LinearForms(feed.block, np.linalg.solve(T_voltage, F)[block, position])
        self.equate(program, block, np.eye(width)[position], source, feed_in_basis)

    def matrices(self, x: np.ndarray) -> np.ndarray:
        """The blocks X in per unit, as the solver left them, padded to one size."""
        X = np.zeros_like(self.T)
        X[self.sizes == 1, 0, 0] = 1.0
        for n, members in self.groups:
            X[members, :n, :n] = hermitian.to_matrices(x[self.first[members, None] + np.arange(n * n)], n)
        return np.asarray(self.T @ X @ self.T.conj().mT)

    def write(self, vectors: np.ndarray, x: np.ndarray) -> None:
        """Put the rank-one lift of block vectors into the program's variables x."""
        for n, members in self.groups:
            scaled = np.linalg.solve(self.T[members, :n, :n], vectors[members, :n, None])
            x[self.first[members, None] + np.arange(n * n)] = hermitian.to_vectors(scaled @ scaled.conj().mT)
