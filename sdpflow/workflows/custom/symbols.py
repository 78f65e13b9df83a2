"""CVXPY variables that stand for physical quantities, so that what is written in them belongs to no one model."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.formulations.quantities import Formula, Quantities


class Symbol(cp.Variable):
    """A variable that holds the real parts of a physical quantity's entries, and then their imaginary parts."""

    def __init__(self, name: str, formula: Formula, step: int, shape: tuple[int, ...], typical: float) -> None:
        """`step` counts from 0. `typical` is about the size of the largest entry."""
        super().__init__(2 * int(np.prod(shape)), name=name)
        self.typical = typical
        self._formula = formula
        self._step = step
        self._quantity_shape = shape

    def quantity(self) -> Any:
        """The complex vector or matrix that the user sees."""
        count = self.size // 2
        return cp.reshape(self[:count] + 1j * self[count:], self._quantity_shape, order="C")

    def in_model(self, steps: Sequence[Quantities]) -> Affine:
        """The entries as functions of a model's variables."""
        entries = self._formula(steps[self._step]) * (1 + 0j)
        return Affine.stack([entries.real, entries.imag]).without_rounding(np.tile(entries.sizes(), 2))


def symbols_in(expression: Any) -> list[Symbol]:
    """The physical quantities that a CVXPY expression or constraint uses."""
    return [variable for variable in expression.variables() if isinstance(variable, Symbol)]
