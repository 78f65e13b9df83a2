"""The lifted blocks X = x xᴴ ⪰ 0 of the moment relaxation, and their agreement on what they share."""

import numpy as np

from sdpflow.conic import hermitian
from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.blocks.forms import LinearForms, require_same_block
from sdpflow.formulations.moment.network import FoldedNetwork

_ROUNDING = 1e-15
"""Of a product's largest coefficient. Smaller ones are what rounding leaves of a zero."""


class Moments:
    """One Hermitian variable for each block. Its first column stands for x, and the rest for x's second moments."""

    def __init__(self, program: Program, network: FoldedNetwork, reach: float) -> None:
        """`reach` bounds ‖ξ‖² at every point that matters. Each x is 1 and orthonormal combinations of ξ."""
        self._network = network
        self._sizes = sizes = network.sizes
        self._first = np.zeros(len(sizes), np.intp)
        """The first variable of each block."""
        self._groups = [(n, np.flatnonzero(sizes == n)) for n in np.unique(sizes[sizes > 1]).tolist()]
        for n, members in self._groups:
            self._first[members] = program.declare("hermitian", len(members), n, trace=1 + reach)[:, 0]
        program.equal(Affine.variables(self._first[sizes > 1]) - 1.0)
        self._add_agreement(program)

    def product(self, left: LinearForms, right: LinearForms) -> Affine:
        """(left · x) conj(right · x) for each pair of forms. The corner X₀₀ = 1 goes into the constant."""
        require_same_block(left.block, right.block)
        parts = [Affine.constant(left.coef[:, 0] * right.coef[:, 0].conj())]
        size = self._sizes[left.block]
        for n, _ in self._groups:
            chosen = np.flatnonzero(size == n)
            coefficients = hermitian.bilinear(left.coef[chosen, :n], right.coef[chosen, :n])[:, 1:]
            magnitudes = np.abs(coefficients)
            row, column = np.nonzero(magnitudes > _ROUNDING * magnitudes.max(axis=1, keepdims=True))
            variables = self._first[left.block[chosen]][row] + 1 + column
            parts.append(Affine(chosen[row], variables, coefficients[row, column], np.zeros(len(left))))
        return sum(parts[1:], start=parts[0])

    def squared(self, forms: LinearForms) -> Affine:
        return self.product(forms, forms).real

    def mean(self, forms: LinearForms) -> Affine:
        """The forms themselves: their products with the constant 1."""
        one = np.zeros_like(forms.coef)
        one[:, 0] = 1.0
        return self.product(forms, LinearForms(forms.block, one))

    def _add_agreement(self, program: Program) -> None:
        """A block's corner on [1; ζ; η] equals B X Bᴴ, where X is its parent and B is its `shared`."""
        by_shape: dict[tuple[int, int], list[int]] = {}
        for number, block in enumerate(self._network.blocks):
            if len(block.shared) > 1:
                by_shape.setdefault(block.shared.shape, []).append(number)
        width = self._sizes.max()
        for (count, parent_size), members in by_shape.items():
            blocks = [self._network.blocks[number] for number in members]
            shared = np.zeros((len(members), count, width), complex)
            shared[:, :, :parent_size] = [block.shared for block in blocks]
            row, column = (index[1:] for index in hermitian.entries(count))
            parent = np.repeat([block.parent for block in blocks], len(row))
            child = np.repeat(members, len(row))
            axes = np.broadcast_to(np.eye(count, width), shared.shape)
            theirs = [LinearForms(parent, shared[:, index].reshape(-1, width)) for index in (row, column)]
            ours = [LinearForms(child, axes[:, index].reshape(-1, width)) for index in (row, column)]
            difference = self.product(*ours) - self.product(*theirs)
            program.equal(difference.real)
            program.equal(difference.imag[np.flatnonzero(np.tile(row != column, len(members)))])

    def write(self, vectors: np.ndarray, x: np.ndarray) -> None:
        """Put the rank-one lift of the block vectors (blocks, width) into the program's variables x."""
        for n, members in self._groups:
            columns = vectors[members, :n, None]
            x[self._first[members, None] + np.arange(n * n)] = hermitian.to_vectors(columns @ columns.conj().mT)
