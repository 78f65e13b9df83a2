"""A conic program under construction, and the standard form that solvers receive."""

from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost

Kind = Literal["free", "nonneg", "soc", "hermitian"]
Epigraph = Literal["modulus", "squares"]

SQUARE_SCALE = 0.1
"""The size of residual at which the cone of a square is best conditioned."""


@dataclass(frozen=True, slots=True)
class Cones:
    """`count` cones of one kind and size, on consecutive variables from `start`."""

    kind: Kind
    size: int
    count: int
    start: int
    trace: np.ndarray | None = field(default=None, compare=False)
    """Known bounds on the cones' traces, or infinity; see `Program.declare`."""
    epigraph: Epigraph | None = None
    """What these cones bound from above, if that is all they are for. Their first entry may as well be its least."""
    reach: np.ndarray | None = field(default=None, compare=False)
    """For variables whose scale we did not choose, how large each could plausibly be. It widens an assumed trace."""

    @property
    def dim(self) -> int:
        return self.size**2 if self.kind == "hermitian" else self.size

    @property
    def index(self) -> np.ndarray:
        """The indices of the variables, with a row for each cone."""
        return np.arange(self.start, self.start + self.count * self.dim).reshape(self.count, self.dim)

    @property
    def diagonal(self) -> int:
        """How many of a cone's variables, from the first, sum to its trace."""
        return self.size if self.kind == "hermitian" else 1

    def of(self, vector: np.ndarray) -> np.ndarray:
        """A view of these cones' part of a vector, with a row for each cone."""
        return vector[self.start : self.start + self.count * self.dim].reshape(self.count, self.dim)


def joined_orthants(groups: list[Cones]) -> list[Cones]:
    """Consecutive groups, with each run of plain non-negative variables as one. Every check walks the groups."""
    joined: list[Cones] = []
    for is_plain, run in groupby(groups, lambda cones: cones.kind == "nonneg" and cones.trace is None):
        members = list(run)
        joined += [replace(members[0], count=sum(each.count for each in members))] if is_plain else members
    return joined


@dataclass(frozen=True)
class StandardForm:
    """Minimise `c·x + offset + ‖squares(x)‖²` over x in the cones with `A x = b`."""

    c: np.ndarray
    offset: float
    A: sp.csr_array
    b: np.ndarray
    cones: list[Cones]
    squares: Affine
    slacks: list[tuple[np.ndarray, np.ndarray]]
    """For each range of the program, the slack variables of its lower and upper sides; −1 where it has none."""
    is_linking: np.ndarray
    """For each row, whether it was marked by `Program.link`."""

    def objective(self, x: np.ndarray) -> float:
        return float(self.c @ x + self.offset + np.sum(self.squares.value(x) ** 2))


class Program:
    """Variables are declared in their cones; constraints and costs are added as whole vectors."""

    def __init__(self) -> None:
        self.size = 0
        self.cones: list[Cones] = []
        self.integers: list[np.ndarray] = []
        self.equalities: list[Affine] = []
        self.ranges: list[tuple[Affine, np.ndarray, np.ndarray]] = []
        self.named: dict[str, list[tuple[slice, np.ndarray | float]]] = {}
        self.linking: list[slice] = []
        self.row_count = 0

    def copy(self) -> "Program":
        twin = Program()
        vars(twin).update({key: list(v) if isinstance(v, list) else v for key, v in vars(self).items()})
        return twin

    def declare(self, kind: Kind, count: int, size: int = 1, *, trace: Any = None) -> np.ndarray:
        """Declare new variables in cones. Returns their indices, one row for each cone.

        `trace` is a promise and not a constraint: at every point that matters, each cone's trace is at most this
        number, or its entry of this array. The trace of a second-order cone is its first variable, and that of a
        free variable is its absolute value. Bounds and certificates then hold for those points with no assumption.
        """
        if trace is not None:
            trace = np.broadcast_to(np.asarray(trace, float), count)
            if not (trace >= 0).all():
                raise ValueError("a bound on a trace must be a number that is not negative, or infinity")
        return self._append(Cones(kind, size, count, self.size, trace))

    def _append(self, cones: Cones) -> np.ndarray:
        if cones.count:
            self.cones.append(cones)
            self.size += cones.count * cones.dim
        return cones.index

    def free(self, count: int, *, largest: Any = None) -> Affine:
        """Declare free variables. `largest` is a promise about their absolute values, as `trace` is in `declare`."""
        return Affine.variables(self.declare("free", count, trace=largest)[:, 0])

    def free_within_reach(self, reach: np.ndarray) -> Affine:
        """Declare free variables that may have to be about as large as `reach`, even if a solver leaves them small."""
        return Affine.variables(self._append(Cones("free", 1, len(reach), self.size, reach=reach))[:, 0])

    def unit_interval(self, count: int) -> Affine:
        """Declare variables between 0 and 1."""
        inside, rest = (Affine.variables(self.declare("nonneg", count)[:, 0]) for _ in range(2))
        self.equal(inside + rest - 1.0)
        return inside

    def binary(self, count: int) -> Affine:
        variables = self.free(count)
        self.integers.append(variables.cols)
        self.between(variables, 0.0, 1.0)
        return variables

    def disc(self, count: int) -> tuple[Affine, Affine]:
        """Declare real t and complex s with |s| ≤ t."""
        t, p, q = map(Affine.variables, self.declare("soc", count, 3).T)
        return t, p + 1j * q

    def equal(self, expression: Affine) -> slice:
        """Require `expression = 0`.

        Returns where its multipliers lie in a solution's `y`: real parts, then imaginary.
        """
        is_complex = np.iscomplexobj(expression.vals) or np.iscomplexobj(expression.const)
        first = self.row_count
        for part in (expression.real, expression.imag) if is_complex else (expression,):
            self.equalities.append(part.compact())
            self.row_count += len(part)
        return slice(first, self.row_count)

    def name(self, name: str, rows: slice, factor: np.ndarray | float = 1.0) -> None:
        """Record that some equations are `factor` times those that a certificate knows by this name."""
        self.named = {**self.named, name: [*self.named.get(name, ()), (rows, factor)]}

    def link(self, rows: slice) -> slice:
        """Mark a few equations as all that joins large parts of the program, such as steps, and return them.

        The native solver eliminates them last. Taken early, they would merge the parts' fronts into huge ones.
        """
        self.linking.append(rows)
        return rows

    def between(self, expression: Affine, lower: Any = -np.inf, upper: Any = np.inf) -> int:
        """Require `lower ≤ expression ≤ upper`, entry by entry. Returns the range's number, for its multipliers."""
        shape = len(expression)
        self.ranges.append((expression.compact(), np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)))
        return len(self.ranges) - 1

    def modulus(self, expression: Affine) -> Affine:
        """New variables that are at least `|expression|`. Use them only where less is better: a cost, a ceiling."""
        index = self._append(Cones("soc", 3, len(expression), self.size, epigraph="modulus"))
        t, real, imaginary = map(Affine.variables, index.T)
        self.equal(real + 1j * imaginary - expression)
        return t

    def _square_epigraph(self, residuals: Affine) -> Affine:
        """Bounds on the squares of pairs of residuals. Small cones keep the solvers' linear systems sparse.

        With head − tail = σ, the cone head² ≥ tail² + r₁² + r₂² says that σ (head + tail) ≥ r₁² + r₂².
        """
        residuals = Affine.stack([residuals, Affine.constant(np.zeros(len(residuals) % 2))])
        index = self._append(Cones("soc", 4, len(residuals) // 2, self.size, epigraph="squares"))
        head, tail = Affine.variables(index[:, 0]), Affine.variables(index[:, 1])
        self.equal(head - tail - SQUARE_SCALE)
        self.equal(Affine.variables(index[:, 2:].ravel()) - residuals)
        return (head + tail) * SQUARE_SCALE

    def epigraph(self, cost: Cost) -> Affine:
        """One affine function, of new variables too, that is at least the cost."""
        return Affine.stack(
            [cost.linear, self.modulus(cost.moduli), self._square_epigraph(real_parts(cost.squares))]
        ).sum()

    def _slacks_where(self, wanted: np.ndarray) -> np.ndarray:
        """A new non-negative variable for each entry that is wanted, and −1 for the others."""
        slacks = np.full(len(wanted), -1)
        slacks[wanted] = self.declare("nonneg", int(wanted.sum()))[:, 0]
        return slacks

    def _slack_rows(self, expression: Affine, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """State a range as equalities, and return the slacks s and t of its lower and upper sides.

        An entry becomes  expression − s = lower,  or with no lower side  expression + t = upper.  With both it adds
        s + t = upper − lower,  which touches only the two slacks and so costs the factorisation next to nothing.
        """
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        s = self._slacks_where(has_lower)
        t = self._slacks_where(has_upper)

        limited = has_lower | has_upper
        if not limited.all():
            expression = expression[np.flatnonzero(limited)]
        slack = Affine.variables(np.where(has_lower, s, t)[limited]) * np.where(has_lower, 1.0, -1.0)[limited]
        self.equal(expression - slack - np.where(has_lower, lower, upper)[limited])

        both = has_lower & has_upper
        self.equal(Affine.variables(s[both]) + Affine.variables(t[both]) - (upper[both] - lower[both]))
        return s, t

    def standard_form(self, cost: Cost, *, keep_squares: bool = False) -> StandardForm:
        """Turn ranges into slacks and the cost into cones. The program itself is left as it is."""
        if any(len(index) for index in self.integers):
            raise ValueError("the continuous solvers would ignore this program's integer variables; use solve_mixed")
        program = self.copy()
        total = program.epigraph(Cost(cost.linear, moduli=cost.moduli) if keep_squares else cost)
        squares = real_parts(cost.squares) if keep_squares else Affine.constant([])
        slacks = [program._slack_rows(*bounds) for bounds in self.ranges]
        A, b = _matrix_form(program.equalities, program.size)
        c = np.bincount(total.cols, total.vals, program.size).astype(float)
        is_linking = np.zeros(len(b), bool)
        for rows in self.linking:
            is_linking[rows] = True
        cones = joined_orthants(program.cones)
        return StandardForm(c, float(total.const.sum()), A, b, cones, squares, slacks, is_linking)


def _matrix_form(equalities: list[Affine], width: int) -> tuple[sp.csr_array, np.ndarray]:
    """Stack the equalities into the A and b of A x = b."""
    index_type = sp.get_index_dtype(maxval=max(width, sum(len(part.vals) + len(part) for part in equalities)))
    rows = [np.zeros(0, index_type)]
    cols = [np.zeros(0, index_type)]
    vals = [np.zeros(0)]
    first = 0
    for part in equalities:
        rows.append(part.rows.astype(index_type) + first)
        cols.append(part.cols)
        vals.append(part.vals)
        first += len(part)
    A = sp.csr_array((np.concatenate(vals), (np.concatenate(rows), np.concatenate(cols))), (first, width))
    A.eliminate_zeros()  # sums that cancel
    return A, -np.concatenate([np.zeros(0), *(part.const for part in equalities)])


def _side_by_side(squares: Affine) -> Affine:
    n = len(squares)
    return squares.real.scattered(2 * np.arange(n), 2 * n) + squares.imag.scattered(2 * np.arange(n) + 1, 2 * n)


def used_parts(squares: Affine) -> np.ndarray:
    """Whether the real part of each residual is other than zero, and beside it whether its imaginary part is."""
    both = _side_by_side(squares)
    used = both.const != 0
    used[both.rows[both.vals != 0]] = True
    return np.asarray(used)


def real_parts(squares: Affine) -> Affine:
    """Real residuals with the same sum of squares, each real part beside its imaginary one."""
    return _side_by_side(squares)[np.flatnonzero(used_parts(squares))] if len(squares) else squares.real
