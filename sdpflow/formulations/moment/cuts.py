"""Cuts as small forms in one port's own quantities, apart from any program.

A port has the voltage u and draws the current i, and stars mark the anchor. Each of these quantities is a Hermitian
form in (1, u, i), and so is linear in the lift:

    P + jQ = u conj(i),    E = |u|²,    l = |i|²,    D = |u − u*|²,    drift = |i − y* u|².

A device phase also has variables of its own: its powers p and q, t for |s| and M for |s|². A cut is a weighted sum of
these that is at most 0 at every power flow. The same cut gives a row of the program and a term of the Lagrangian.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution

ROOM = 1e-10
"""Every cut is eased by this share of its scale, so that the program has an interior where no device moves a port."""

Symbol = Literal["P", "Q", "E", "l", "D", "drift", "p", "q", "t", "M"]
Lifted = Mapping[Symbol, Affine]
"""What stands for each symbol in a program, with one entry for each port."""
_Weights = np.ndarray | float


@dataclass(frozen=True)
class Form:
    """`constant + Σ weights[symbol] × symbol`. Each weight is one number, or one for each port."""

    weights: Mapping[Symbol, _Weights]
    constant: _Weights = 0.0

    __array_ufunc__ = None  # `array * form` must come here, not broadcast

    def __add__(self, other: "Form | _Weights") -> "Form":
        if not isinstance(other, Form):
            return Form(self.weights, self.constant + other)
        summed = {symbol: self.weights.get(symbol, 0.0) + weight for symbol, weight in other.weights.items()}
        return Form({**self.weights, **summed}, self.constant + other.constant)

    def __mul__(self, factor: _Weights) -> "Form":
        return Form({symbol: weight * factor for symbol, weight in self.weights.items()}, self.constant * factor)

    def __sub__(self, other: "Form | _Weights") -> "Form":
        return self + other * -1.0

    def __rsub__(self, other: _Weights) -> "Form":
        return self * -1.0 + other

    def at(self, lifted: Lifted) -> Affine:
        """The form as a function of a program's variables."""
        first, *others = (lifted[symbol] * weight for symbol, weight in self.weights.items())
        return sum(others, start=first) + self.constant


def symbols(*names: Symbol) -> list[Form]:
    """The form of each symbol by itself."""
    return [Form({name: 1.0}) for name in names]


@dataclass(frozen=True)
class Cut:
    """`form ≤ 0`, or `form = 0` for an equation, at every port or at those that `where` marks."""

    family: str
    """What the cut stands for. Cuts of one family are priced together."""
    form: Form
    scale: _Weights = 1.0
    """The natural size of the form, by which the program's row is divided."""
    where: np.ndarray | None = None
    is_equation: bool = False


class PlacedCuts:
    """Some ports' cuts, added to a program."""

    def __init__(self, program: Program, cuts: Sequence[Cut], lifted: Lifted) -> None:
        self.cuts = cuts
        self._count = len(next(iter(lifted.values())))
        self._rows: list[slice | int] = []
        for cut in cuts:
            rows = (cut.form * (1 / cut.scale)).at(lifted)
            rows = rows if cut.where is None else rows[np.flatnonzero(cut.where)]
            self._rows.append(program.equal(rows) if cut.is_equation else program.between(rows, upper=ROOM))

    def multipliers(self, solution: Solution) -> list[np.ndarray]:
        """Each cut's λ at each port, in the Lagrangian  cost + Σ λ form.  It is 0 where the cut does not apply."""
        found = []
        for cut, rows in zip(self.cuts, self._rows, strict=True):
            values = np.zeros(self._count)
            of_rows = -solution.y[rows] if isinstance(rows, slice) else solution.multipliers(rows)[1]
            values[slice(None) if cut.where is None else cut.where] = of_rows
            found.append(values / cut.scale)
        return found

    def prices(self, solution: Solution, *, with_equations: bool = False) -> dict[str, np.ndarray]:
        """For each family and port, what easing all its inequalities by one would take off the bound."""
        prices = {cut.family: np.zeros(self._count) for cut in self.cuts}
        for cut, values in zip(self.cuts, self.multipliers(solution), strict=True):
            if with_equations or not cut.is_equation:
                prices[cut.family] += np.abs(values)
        return prices


class RootOfProduct:
    """The constraint root² ≤ first · second, as second-order cones whose variables are `index`, (count, 3)."""

    def __init__(self, program: Program, first: Affine, second: Affine, root: Affine) -> None:
        self._sides = first, second, root
        self.index = program.declare("soc", len(root), 3)
        mean, half_difference, own_root = map(Affine.variables, self.index.T)
        program.equal(mean + half_difference - first)
        program.equal(mean - half_difference - second)
        program.equal(own_root - root)

    def write(self, x: np.ndarray) -> None:
        """Fill in the cones' variables from the others in x."""
        first, second, root = (side.value(x) for side in self._sides)
        x[self.index] = np.stack([(first + second) / 2, (first - second) / 2, root], axis=1)
