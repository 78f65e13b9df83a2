"""A user's constraints and objective term, in the forms that relaxations, the local method and the replay need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
from sdpflow.workflows.custom.excess import breach, clipped_to_domain, domain_of, excess_unit, sizes, value_of
from sdpflow.workflows.custom.symbols import Symbol, symbols_in

Constraints = Sequence[Any] | Mapping[str, Any]

_OUTSIDE_DOMAIN = 1e3
"""The excess of an expression that has no value, such as the root of a negative number."""
_ROOM = 1e-10
"""The excess may be this far above its least, so that the solver has an interior when it sets the user's variables."""
_NO_VARIABLES = np.zeros(0)


def _named(constraints: Constraints) -> dict[str, cp.Constraint]:
    """Name each constraint by its key, by its CVXPY label, or by its place in the list and its quantities."""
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


def _reduced(objective: Any, constraints: Sequence[cp.Constraint], given: Sequence[cp.Variable]) -> Reduced:
    try:
        return Reduced(objective, constraints, given)
    except UnsupportedError as error:
        raise InputError(f"relax: {error}") from None


@dataclass(frozen=True)
class _Condition:
    """A constraint, or a part of a domain, in the form that the replay checks."""

    name: str
    shape: tuple[int, ...]
    breach: Any
    """A convex vector that is at most 0 where the condition holds."""
    unit: np.ndarray
    """A breach of this size counts as an excess of 1, entry by entry."""

    @cached_property
    def _clipped(self) -> Any:
        return clipped_to_domain(self.breach)

    def worst_entry(self) -> Violation:
        """The condition's worst entry at the variables' present values, broken or not."""
        shares = np.nan_to_num(value_of(self._clipped) / self.unit, nan=_OUTSIDE_DOMAIN, posinf=_OUTSIDE_DOMAIN)
        worst = int(shares.argmax())
        shape = self.shape if np.prod(self.shape) == self.breach.size else self.breach.shape
        entry = f" at entry {list(map(int, np.unravel_index(worst, shape)))}" if self.breach.size > 1 else ""
        return _violation(self.name + entry, shares[worst] * self.unit[worst], shares[worst])


class Additions:
    """A user's constraints and objective term.

    Using them overwrites the `value` of their variables; `publish` sets it for the user at the end.
    """

    def __init__(self, constraints: Constraints, objective: Any, tolerance: float) -> None:
        self._constraints = _named(constraints)
        self._tolerance = tolerance
        parts = [*self._constraints.values(), *([objective] if isinstance(objective, cp.Expression) else [])]
        variables = list({variable.id: variable for part in parts for variable in part.variables()}.values())
        self.symbols = [variable for variable in variables if isinstance(variable, Symbol)]
        self._own = [variable for variable in variables if not isinstance(variable, Symbol)]
        self._hard = _reduced(objective, list(self._constraints.values()), self.symbols)
        self._objective = cp.Minimize(objective).expr
        self._clipped_objective = clipped_to_domain(self._objective)

        self._hard.set_typical_values()
        self._typical = [(symbol, symbol.typical) for symbol in self.symbols]
        self._typical += [(own, np.abs(own.value)) for own in self._own]
        self._stated = self._conditions(list(self._constraints.items()))
        sides_of = [(name, constraint.args) for name, constraint in self._constraints.items()]
        sides_of.append(("the objective", [self._objective]))
        self._domains = self._conditions(
            [(f"the domain of {name}", condition) for name, sides in sides_of for condition in domain_of(sides)]
        )
        ((_, objective_terms),) = sizes([self._objective], self._typical)
        self.scale = float(objective_terms.max())
        """About how much the added term can vary."""
        self._excess = cp.Variable(1)
        self.solved: tuple[Sequence[Quantities], Placed, Solution] | None = None
        """The steps of the relaxation whose solution is reported, these additions' place in it, and that solution."""

    def _conditions(self, named: list[tuple[str, cp.Constraint]]) -> list[_Condition]:
        """Turn named constraints into conditions that the replay can check."""
        breaches = [breach(name, constraint) for name, constraint in named]
        units = [excess_unit(*size) for size in sizes(breaches, self._typical)]
        return [
            _Condition(name, constraint.shape, amount, unit)
            for (name, constraint), amount, unit in zip(named, breaches, units, strict=True)
        ]

    def _given(self, steps: Sequence[Quantities]) -> dict[int, Affine]:
        return {symbol.id: symbol.in_model(steps) for symbol in self.symbols}

    def place(self, program: Program, steps: Sequence[Quantities]) -> Placed:
        """Add the constraints to a program, and return where they lie in it."""
        return self._hard.place(program, self._given(steps))

    @cached_property
    def _soft(self) -> Reduced:
        """The constraints with room for an excess. Their domains stay hard, since the atoms need them."""
        eased = [cp.multiply(each.breach, 1 / each.unit) <= self._excess[0] for each in self._stated]
        return _reduced(self._objective, eased, [*self.symbols, self._excess])

    def _place_softly(self, program: Program, steps: Sequence[Quantities], excess: Affine) -> Placed:
        return self._soft.place(program, self._given(steps) | {self._excess.id: excess})

    def add_softly(self, program: Program, steps: Sequence[Quantities], excess: Affine) -> Cost:
        """Add the constraints as `place` does, but let each be broken by `excess`, a share of its size."""
        return self._place_softly(program, steps, excess).cost

    def _settle_own_variables(self, steps: Sequence[Quantities]) -> None:
        """Set the user's variables to the values that break the constraints least, and among those cost least."""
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
        """The worst entry of each domain and constraint. Outside a domain the constraints' values mean nothing."""
        on_domains = [condition.worst_entry() for condition in self._domains]
        if any(entry.excess > self._tolerance for entry in on_domains):
            return on_domains
        return on_domains + [condition.worst_entry() for condition in self._stated]

    def amend(self, replay: Replay) -> Replay:
        """Count the added term and the broken constraints, all in the first step."""
        if not replay.converged:
            return replay
        steps = [FlowQuantities(state) for state in replay.states]
        if self._own:
            self._settle_own_variables(steps)
        for symbol in self.symbols:
            symbol.save_value(symbol.in_model(steps).value(_NO_VARIABLES))
        entries = self._worst_entries()
        broken = [entry for entry in entries if entry.excess > self._tolerance]
        added = float(value_of(self._clipped_objective).sum())
        if not np.isfinite(added):
            added = 0.0
            if not broken:
                broken = entries = [_violation("the domain of the objective", _OUTSIDE_DOMAIN, _OUTSIDE_DOMAIN)]
        return replace(
            replay,
            terms=[terms | {"custom": added if k == 0 else 0.0} for k, terms in enumerate(replay.terms)],
            objectives=[replay.objectives[0] + added, *replay.objectives[1:]],
            violations=[sorted(broken + replay.violations[0], key=lambda each: -each.excess), *replay.violations[1:]],
            excess=replay.excess + max([0.0, *(entry.excess for entry in entries)]),
        )

    def publish_at(self, replay: Replay) -> None:
        """Give the user's own variables their values at a decision, in the place of those that `publish` gave."""
        if self._own and replay.converged:
            self._settle_own_variables([FlowQuantities(state) for state in replay.states])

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
