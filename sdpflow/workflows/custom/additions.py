"""A user's constraints and objective term, in the forms that relaxations, the local method and the replay need."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from sdpflow.conic import solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.from_cvxpy import Placed, Reduced, UnsupportedError
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.errors import InputError
from sdpflow.evaluation import Replay
from sdpflow.formulations.quantities import FlowQuantities, Quantities
from sdpflow.results.records import Violation
from sdpflow.workflows.custom.excess import breach, excess_unit, sizes
from sdpflow.workflows.custom.symbols import Symbol, symbols_in

Constraints = Sequence[Any] | Mapping[str, Any]

_OUTSIDE_DOMAIN = 1e3
"""The excess of an expression that has no value, such as the root of a negative number."""
_ROOM = 1e-10
"""Beyond the least excess, so that the solver has an interior when it sets the user's own variables."""
_NO_VARIABLES = np.zeros(0)


def _named(constraints: Constraints) -> dict[str, cp.Constraint]:
    """A constraint is named by its key, by its CVXPY label, or by its place in the list and its quantities."""
    if isinstance(constraints, cp.Constraint):
        constraints = [constraints]
    keyed = isinstance(constraints, Mapping)
    named = {}
    for key, constraint in constraints.items() if isinstance(constraints, Mapping) else enumerate(constraints):
        name = str(key) if keyed else f"constraints[{key}]"
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"relax: {name} is not a CVXPY constraint, such as `expression <= 1`")
        about = constraint.label or ", ".join(symbol.name() for symbol in symbols_in(constraint)[:3])
        named[name if keyed or not about else f"{name}: {about}"] = constraint
    return named


def _reduced(objective: Any, constraints: Sequence[cp.Constraint]) -> Reduced:
    try:
        return Reduced(objective, constraints)
    except UnsupportedError as error:
        raise InputError(f"relax: {error}") from None


class Additions:
    """Using them overwrites the `value` of their variables; `publish` sets it for the user at the end."""

    def __init__(self, constraints: Constraints, objective: Any, tolerance: float) -> None:
        self._constraints = _named(constraints)
        self._hard = _reduced(objective, list(self._constraints.values()))
        self._objective = cp.Minimize(objective).expr
        self._tolerance = tolerance
        variables = cp.Problem(cp.Minimize(objective), list(self._constraints.values())).variables()
        self.symbols = [variable for variable in variables if isinstance(variable, Symbol)]
        self._own = [variable for variable in variables if not isinstance(variable, Symbol)]

        self._breaches = [breach(name, constraint) for name, constraint in self._constraints.items()]
        (_, objective_terms), *others = sizes([self._objective, *self._breaches])
        self.scale = float(objective_terms.max())
        """About how much the added term can vary."""
        self._units = [excess_unit(*size) for size in others]
        self._excess = cp.Variable(1)
        self.solved: tuple[Sequence[Quantities], Placed, Solution] | None = None
        """The steps of the relaxation whose solution is reported, these additions' place in it, and that solution."""

    def _given(self, steps: Sequence[Quantities]) -> dict[int, Affine]:
        return {symbol.id: symbol.in_model(steps) for symbol in self.symbols}

    def place(self, program: Program, steps: Sequence[Quantities]) -> Placed:
        return self._hard.place(program, self._given(steps))

    def add_to(self, program: Program, steps: Sequence[Quantities]) -> Cost:
        """Add the constraints to a relaxation, and return the added cost."""
        return self.place(program, steps).cost

    @cached_property
    def _soft(self) -> Reduced:
        pairs = zip(self._breaches, self._units, strict=True)
        return _reduced(self._objective, [cp.multiply(amount, 1 / unit) <= self._excess[0] for amount, unit in pairs])

    def _place_softly(self, program: Program, steps: Sequence[Quantities], excess: Affine) -> Placed:
        return self._soft.place(program, self._given(steps) | {self._excess.id: excess})

    def add_softly(self, program: Program, steps: Sequence[Quantities], excess: Affine) -> Cost:
        """As `add_to`, but each constraint may be broken by `excess`, a share of its size."""
        return self._place_softly(program, steps, excess).cost

    def _settle_own_variables(self, steps: Sequence[Quantities]) -> None:
        """At a power flow they take the values that break the constraints least, and among those that cost least."""
        program = Program()
        excess = Affine.variables(program.declare("nonneg", 1)[:, 0])
        placed = self._place_softly(program, steps, excess)
        solution = solvers.solve(program, Cost(excess))
        if solution.answer.outcome != "solved":
            for variable in self._own:
                variable.save_value(np.full(variable.shape, np.nan))
            return
        if not self._objective.is_constant():
            program.between(excess, upper=max(solution.objective, 0.0) + _ROOM)
            cheapest = solvers.solve(program, placed.cost)
            solution = cheapest if cheapest.answer.outcome == "solved" else solution
        self._soft.unpack(placed, solution)

    def _worst_entries(self) -> list[Violation]:
        """Of each constraint, broken or not, at the variables' present values."""
        found = []
        for (name, constraint), amount, unit in zip(
            self._constraints.items(), self._breaches, self._units, strict=True
        ):
            shares = np.nan_to_num(np.real(amount.value) / unit, nan=_OUTSIDE_DOMAIN, posinf=_OUTSIDE_DOMAIN)
            worst = int(shares.argmax())
            shape = constraint.shape if constraint.size == amount.size else amount.shape
            entry = f" at entry {list(map(int, np.unravel_index(worst, shape)))}" if amount.size > 1 else ""
            found.append(_violation(name + entry, shares[worst] * unit[worst], shares[worst]))
        return found

    def amend(self, replay: Replay) -> Replay:
        """Count the added term and the broken constraints, all in the first step."""
        if not replay.converged:
            return replay
        steps = [FlowQuantities(state) for state in replay.states]
        if self._own:
            self._settle_own_variables(steps)
        for symbol in self.symbols:
            symbol.save_value(symbol.in_model(steps).value(_NO_VARIABLES))
        with np.errstate(all="ignore"):
            entries = self._worst_entries()
            added = float(np.real(self._objective.value).sum())
        if not np.isfinite(added):
            entries.append(_violation("the domain of the objective", _OUTSIDE_DOMAIN, _OUTSIDE_DOMAIN))
            added = 0.0
        broken = [entry for entry in entries if entry.excess > self._tolerance]
        return replace(
            replay,
            terms=[terms | {"custom": added if k == 0 else 0.0} for k, terms in enumerate(replay.terms)],
            objectives=[replay.objectives[0] + added, *replay.objectives[1:]],
            violations=[sorted(broken + replay.violations[0], key=lambda each: -each.excess), *replay.violations[1:]],
            excess=replay.excess + max([0.0, *(entry.excess for entry in entries)]),
        )

    def publish(self) -> None:
        """Give the variables and the constraints' multipliers their values in the relaxation, or None without one."""
        if self.solved is not None:
            self._hard.unpack(*self.solved[1:])
            return
        for variable in self._own:
            variable.save_value(None)
        for constraint in self._constraints.values():
            for multiplier in constraint.dual_variables:
                multiplier.save_value(None)


def _violation(element: str, amount: float, share: float) -> Violation:
    return Violation(limit="constraint", element=element, phase="", value=amount, bound=0.0, excess=share)
