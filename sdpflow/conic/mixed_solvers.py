"""Choosing a mixed-integer back end by name, and solving with it."""

from importlib import import_module

import numpy as np

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.mixed_integer import COST_SIZE, MixedAnswer, SearchLimits, Squares, mixed_form
from sdpflow.conic.program import Program
from sdpflow.conic.solvers import check_backend, solve
from sdpflow.errors import InputError, suggestion

_BACKENDS = {
    "scip": "sdpflow.conic.backends.scip",
    "highs": "sdpflow.conic.backends.highs",
    "cvxpy": "sdpflow.conic.backends.cvxpy_mip",
}


def check_mixed_solver(solver: str) -> str:
    """The name that `solver` stands for. Refuses one that is unknown or not installed."""
    name, _, inner = str(solver).lower().partition(":")
    name = "scip" if name == "auto" else name
    if name not in _BACKENDS or bool(inner) != (name == "cvxpy"):
        hint = suggestion(name, ("scip", "highs")) or "; for reconfigure they are auto, scip, highs and cvxpy:NAME"
        raise InputError(f'unknown mixed-integer solver "{solver}"{hint}')
    check_backend(solver, _BACKENDS[name], inner)
    return f"{name}:{inner}" if inner else name


def relaxed_bound(program: Program, cost: Squares) -> float:
    """The bound of the continuous relaxation. It is infinite if that is infeasible."""
    expressions, lower, upper = zip(*program.ranges, strict=True)
    merged = Program()
    merged.free(program.size)
    merged.equal(Affine.stack(program.equalities))
    merged.between(Affine.stack(expressions), np.concatenate(lower), np.concatenate(upper))
    solution = solve(merged, Cost(Affine.constant(cost.offset), cost.residuals), "clarabel")
    if solution.answer.outcome == "infeasible":
        return np.inf
    return max(solution.bound if solution.answer.outcome == "solved" else 0.0, cost.offset)


def solve_mixed(program: Program, cost: Squares, solver: str, limits: SearchLimits, typical: float) -> MixedAnswer:
    """Solve a mixed-integer program.

    `solver` comes from `check_mixed_solver`, and `typical` is about the size of the least cost.
    """
    name, _, inner = solver.partition(":")
    scale = COST_SIZE / max(typical, 1e-9)
    scaled = SearchLimits(limits.gap, max(limits.seconds, 0.0), limits.cutoff * scale, limits.tick)
    found = import_module(_BACKENDS[name]).solve(mixed_form(program, cost, scale), scaled, *([inner] if inner else []))
    x = None if found.x is None else found.x[: program.size]
    return MixedAnswer(found.outcome, found.status, x, max(found.bound / scale, cost.offset), found.nodes)
