"""What a solver returns, and the checks that treat every solver's answer alike."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from sdpflow.conic.hermitian import to_matrices
from sdpflow.conic.program import Cones, StandardForm

SolverOutcome = Literal["solved", "infeasible", "failed"]
UNBOUNDED = "dual_infeasible"
"""The native solver's status when it has a ray along which the cost falls for ever."""

_SIZE_MARGIN = 2.0
"""An optimal point is taken to be at most this many times as large as the solver's, cone by cone."""


@dataclass(frozen=True)
class SolverOptions:
    """`None` leaves the back end's own default."""

    tolerance: float | None = None
    max_iterations: int | None = None


@dataclass(frozen=True)
class SolverAnswer:
    """A back end's answer in the standard form's terms: `c − Aᵀ y` lies in the dual cone."""

    outcome: SolverOutcome
    status: str
    """The solver's own word."""
    x: np.ndarray | None = None
    y: np.ndarray | None = None
    iterations: int | None = None
    residuals: dict[str, float] = field(default_factory=dict)
    """The solver's own figures, under its own names."""
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    solver: str
    answer: SolverAnswer
    form: StandardForm
    objective: float = np.nan
    bound: float = -np.inf
    """The dual objective less what its infeasibility could be worth."""
    primal_residual: float = np.inf
    dual_residual: float = np.inf
    note: str | None = None

    @property
    def x(self) -> np.ndarray:
        assert self.answer.x is not None
        return self.answer.x

    @property
    def y(self) -> np.ndarray:
        return np.zeros(len(self.form.b)) if self.answer.y is None else self.answer.y

    def multipliers(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the lower and upper sides of the program's range `number`."""
        z = np.append(self.form.c - self.form.A.T @ self.y, 0.0)
        lower, upper = self.form.slacks[number]
        return z[lower], z[upper]


def shortfall(cones: Cones, vector: np.ndarray) -> np.ndarray:
    """For each cone, the multiple of its identity element that would bring `vector` into it."""
    values = vector[cones.index]
    if cones.kind == "hermitian":
        least = np.linalg.eigvalsh(to_matrices(values, cones.size))[:, 0]
    else:
        least = values[:, 0] - np.linalg.norm(values[:, 1:], axis=1)
    return np.maximum(-least, 0.0)


def assess(solver: str, answer: SolverAnswer, form: StandardForm) -> Solution:
    """Measure the residuals afresh, and bound the optimum from the dual side.

    For any y and any feasible x, `c·x = b·y + z·x` with `z = c − Aᵀ y`. Where z falls short of the dual cone by δ,
    `z·x ≥ −δ trace(x)`. So no accuracy of the solver's is taken on trust but the rough size of x.
    """
    x, y = answer.x, answer.y
    if answer.outcome != "solved" or x is None:
        return Solution(solver, answer, form)
    primal = float(np.abs(form.A @ x - form.b).max(initial=0.0))
    for cones in form.cones:
        if cones.kind != "free":
            primal = max(primal, float(shortfall(cones, x).max()))
    if y is None:
        return Solution(solver, answer, form, form.objective(x), primal_residual=primal)
    residuals = form.squares.value(x)  # a convex cost lies above its tangent at x
    gradient = 2 * np.bincount(form.squares.cols, form.squares.vals * residuals[form.squares.rows], len(x))
    z = form.c + gradient - form.A.T @ y
    bound, dual = form.offset + form.b @ y + residuals @ residuals - gradient @ x, 0.0
    for cones in form.cones:
        short = np.abs(z[cones.index[:, 0]]) if cones.kind == "free" else shortfall(cones, z)
        trace = np.abs(x[cones.index[:, : cones.size if cones.kind == "hermitian" else 1]]).sum(axis=1)
        bound -= _SIZE_MARGIN * short @ trace
        dual = max(dual, float(short.max()))
    return Solution(solver, answer, form, form.objective(x), float(bound), primal, dual)
