"""Linear and Hermitian forms in complex variables z, and the least value of a Hermitian form."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from flint import acb, arb

from .schema import require

CONSTANT = 0
"""The number of the variable that is always 1."""
_PENALTY = 2**128
"""Any weight on the equations gives a valid bound. This one is so large that the bound loses nothing."""
_WIDEST = 1e-40
"""A minimum whose ball is wider than this is found again with more digits."""
_MOST_NEIGHBOURS = 300
"""Eliminating a variable costs the square of its neighbours. A feeder's have a few dozen."""

Scalar = acb | arb | float
Symbol = tuple[str, int, int]
"""A real variable other than z: its kind, its step and its number."""


class Linear(dict[int, acb]):
    """The form Σ coefficient × z[variable]."""

    def __add__(self, other: "Linear") -> "Linear":
        total = Linear(self)
        total.add(other)
        return total

    def add(self, other: "Linear") -> None:
        for variable, value in other.items():
            self[variable] = self[variable] + value if variable in self else value

    def __mul__(self, factor: Scalar) -> "Linear":
        return Linear() if factor == 0 else Linear({variable: value * factor for variable, value in self.items()})

    def __sub__(self, other: "Linear") -> "Linear":
        return self + other * -1

    def at(self, z: Mapping[int, acb]) -> acb:
        return sum((value * z[variable] for variable, value in self.items()), acb(0))


ONE = Linear({CONSTANT: acb(1)})


def combination(weights: Iterable[Scalar], forms: Iterable[Linear]) -> Linear:
    return sum((form * weight for weight, form in zip(weights, forms, strict=True)), Linear())


@dataclass
class Quantity:
    """The real number Σ Re(c × left × conj right) + Σ weight × symbol."""

    products: list[tuple[Scalar, Linear, Linear]] = field(default_factory=list)
    symbols: list[tuple[Scalar, Symbol]] = field(default_factory=list)

    def __add__(self, other: "Quantity") -> "Quantity":
        return Quantity(self.products + other.products, self.symbols + other.symbols)

    def __mul__(self, factor: arb | float) -> "Quantity":
        ball = arb(factor)  # so that no two floats are ever multiplied
        products: list[tuple[Scalar, Linear, Linear]] = [(ball * c, left, right) for c, left, right in self.products]
        return Quantity(products, [(ball * weight, name) for weight, name in self.symbols])

    def __sub__(self, other: "Quantity") -> "Quantity":
        return self + other * -1

    def at(self, z: Mapping[int, acb], symbols: Mapping[Symbol, arb]) -> arb:
        value = sum(((c * left.at(z) * right.at(z).conjugate()).real for c, left, right in self.products), arb(0))
        return sum(((weight * symbols[name]).real for weight, name in self.symbols), value)


def product(left: Linear, right: Linear, c: Scalar = 1) -> Quantity:
    """Re(c × left × conj right)."""
    return Quantity([(c, left, right)])


def squared(form: Linear) -> Quantity:
    return product(form, form)


def constant(value: Scalar) -> Quantity:
    return product(ONE, ONE, value)


def symbol(kind: str, step: int, number: int) -> Quantity:
    return Quantity(symbols=[(1, (kind, step, number))])


def total(quantities: Iterable[Quantity]) -> Quantity:
    found = Quantity()
    for quantity in quantities:
        found.products += quantity.products
        found.symbols += quantity.symbols
    return found


Matrix = dict[tuple[int, int], acb]
"""The Hermitian form Σ Re(entry[i, j] × z[i] × conj z[j]), with i ≤ j."""


def matrix_of(quantity: Quantity, start: Matrix | None = None) -> Matrix:
    """The matrix of a quantity's products, added to a copy of `start`."""
    matrix: Matrix = defaultdict(acb, start or {})
    for c, left, right in quantity.products:
        if c == 0:
            continue
        conjugates = [(j, b.conjugate()) for j, b in right.items()]
        for i, a in left.items():
            scaled = a * c
            for j, b in conjugates:
                if i <= j:
                    matrix[i, j] += scaled * b
                else:
                    matrix[j, i] += (scaled * b).conjugate()
    return matrix


def penalty(equations: Iterable[Linear]) -> Quantity:
    """A large multiple of Σ |equation|². It is zero wherever the equations hold."""
    return Quantity([(_PENALTY, equation, equation) for equation in equations])


def _elimination_order(matrix: Matrix) -> list[int]:
    """The variable with the fewest neighbours goes first, which keeps the matrix sparse. The constant is last."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for i, j in matrix:
        neighbours[i].add(j)
        neighbours[j].add(i)
    neighbours.pop(CONSTANT, None)
    for variable, others in neighbours.items():
        others -= {variable, CONSTANT}
    heap = sorted((len(others), variable) for variable, others in neighbours.items())
    order = []
    while heap:
        count, variable = heapq.heappop(heap)
        if variable in neighbours and count == len(neighbours[variable]):
            require(count <= _MOST_NEIGHBOURS, "the network is too densely meshed to check")
            order.append(variable)
            others = neighbours.pop(variable)
            for other in others:
                neighbours[other] |= others
                neighbours[other] -= {variable, other}
                heapq.heappush(heap, (len(neighbours[other]), other))
    return [*order, CONSTANT]


class Imprecise(Exception):
    """The balls have grown too wide, and more digits may help."""


def least(matrix: Matrix) -> arb:
    """The minimum of a Hermitian form over all its variables, which must be positive definite in them.

    If d > 0, the least value of d |x|² + Re(x conj w) over x is −|w|² / (4 d). That removes one variable, and leaves a
    Hermitian form in the others. When only the constant is left, its entry is the minimum.
    """
    place = {variable: k for k, variable in enumerate(_elimination_order(matrix))}
    rows: list[dict[int, acb]] = [defaultdict(acb) for _ in place]
    for (i, j), value in matrix.items():
        if place[i] <= place[j]:
            rows[place[i]][place[j]] = value
        else:
            rows[place[j]][place[i]] = value.conjugate()
    for k, row in enumerate(rows[:-1]):
        pivot = row.pop(k, acb(0)).real
        if not (pivot > 0 or pivot <= 0):
            raise Imprecise
        require(pivot > 0, "a quadratic form is not positive definite")
        entries = sorted(row.items())
        factor = -1 / (2 * pivot)
        for n, (i, a) in enumerate(entries):
            scaled = a.conjugate() * factor
            target = rows[i]
            target[i] += scaled * a / 2
            for j, b in entries[n + 1 :]:
                target[j] += scaled * b
        row.clear()
    minimum = rows[-1][len(rows) - 1].real
    if not minimum.rad() < _WIDEST:
        raise Imprecise
    return minimum
