"""What a solver returns, and the checks that treat every solver's answer alike."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sdpflow.conic.duality import DualCheck, primal_residual
from sdpflow.conic.program import StandardForm

SolverOutcome = Literal["solved", "infeasible", "failed"]
USABLE = 1e-4
"""A run that stops early still counts as solved if its residuals are below this. `assess` measures how good it is."""
UNBOUNDED = "dual_infeasible"
"""The native solver's status when it has a ray along which the cost falls for ever."""
BOUND_REACHED = "bound_reached"
"""Its status when it stops for `SolverOptions.enough`. The outcome is "solved", but x may be far from feasible."""
UNCONFIRMED = ", not confirmed"
"""Follows the solver's own status when it claims infeasibility without a certificate that passes our check."""


@dataclass(frozen=True, eq=False)
class Start:
    """The solution of a similar program, from which the native solver makes a warm start."""

    x: np.ndarray
    y: np.ndarray


@dataclass(frozen=True)
class SolverOptions:
    """`None` leaves the back end's own default. Only the native solver reads the options from `enough` on."""

    tolerance: float | None = None
    max_iterations: int | None = None
    enough: float | None = None
    """The solve stops as soon as it has proven a bound of at least this."""
    roughness: float = 0.0
    """It stops too once its error is within this share of the amount by which its objective falls short of `enough`."""
    dual_size: float = 1.0
    """The first z is this multiple of the cones' identity. It should be large where the multipliers will be."""
    start: Start | None = None


@dataclass(frozen=True)
class SolverAnswer:
    """A back end's answer in the standard form's terms: `c − Aᵀ y` lies in the dual cone.

    If the outcome is "infeasible", y is a ray instead: `b·y > 0`, and `−Aᵀ y` lies in the dual cone.
    """

    outcome: SolverOutcome
    status: str
    """The solver's own word."""
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    iterations: int | None = None
    residuals: dict[str, float] = field(default_factory=dict)
    """The solver's own figures, under its own names."""
    settings: dict[str, Any] = field(default_factory=dict)
    other_y: np.ndarray | None = None
    """Other multipliers to try for a bound, if y falls short of the dual cone."""


@dataclass(frozen=True)
class Solution:
    solver: str
    answer: SolverAnswer
    form: StandardForm
    objective: float = np.nan
    bound: float = -np.inf
    """The dual objective less what its infeasibility could be worth. Infinite if the program is infeasible."""
    primal_residual: float = np.inf
    dual_residual: float = np.inf
    rigorous: bool = False
    """Whether the bound, or the certificate of infeasibility, holds with no assumption about the size of x."""
    note: str | None = None

    @property
    def x(self) -> np.ndarray:
        assert self.answer.x is not None
        return self.answer.x

    @property
    def y(self) -> np.ndarray:
        return np.zeros(len(self.form.b)) if self.answer.y is None else self.answer.y

    @cached_property
    def reduced_costs(self) -> np.ndarray:
        """c − Aᵀ y, and then a 0 that stands for the multiplier of a range's side with no slack."""
        return np.append(self.form.c - self.form.A.T @ self.y, 0.0)

    def multipliers(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The multipliers of the lower and upper sides of the program's range `number`."""
        lower, upper = self.form.slacks[number]
        return self.reduced_costs[lower], self.reduced_costs[upper]


def _if_finite(vector: np.ndarray | None) -> np.ndarray | None:
    return vector if vector is not None and np.isfinite(vector).all() else None


def assess(solver: str, answer: SolverAnswer, form: StandardForm) -> Solution:
    """Take nothing on the solver's word: check its certificate, or measure its residuals and bound the optimum.

    A claim of infeasibility that does not pass becomes a failure. A failure still has a bound, if it left multipliers.
    """
    check = DualCheck(form)
    x = _if_finite(answer.x)
    y = _if_finite(answer.y)
    if answer.outcome != "solved" and (certificate := check.certificate(y)):
        return Solution(
            solver, replace(answer, outcome="infeasible"), form, bound=np.inf, rigorous=certificate.rigorous
        )
    if answer.outcome == "infeasible":
        return Solution(solver, replace(answer, outcome="failed", status=answer.status + UNCONFIRMED), form)
    if x is None:
        answer = replace(answer, outcome="failed")

    infeasibility = np.inf if x is None else primal_residual(form, x)
    objective = form.objective(x) if x is not None and answer.outcome == "solved" else np.nan
    if y is None:
        return Solution(solver, answer, form, objective, primal_residual=infeasibility)
    bound = check.bound(y, x, infeasibility)
    if bound.shortfall > 0 and (other_y := _if_finite(answer.other_y)) is not None:
        other = check.bound(other_y, x, infeasibility)
        if other.value > bound.value:
            answer = replace(answer, y=other_y, other_y=y)
            bound = other
    value = -np.inf if np.isnan(bound.value) else bound.value
    return Solution(solver, answer, form, objective, value, infeasibility, bound.shortfall, bound.rigorous)
