"""Add constraints and a cost written in CVXPY to a program, so that every back end can solve the result."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from sdpflow.conic import hermitian
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.errors import InputError


def as_cvxpy(expression: Affine, x: cp.Variable) -> Any:
    matrix = expression.matrix(x.size)
    real = matrix.real @ x + expression.const.real
    return real + 1j * (matrix.imag @ x + expression.const.imag) if np.iscomplexobj(matrix.data) else real


def absorb(program: Program, x: cp.Variable, constraints: Sequence[Any], objective: Any) -> Cost:
    """`x` stands for the program's first variables. CVXPY reduces the rest to `b − A v ∈ cones`."""
    if not all(isinstance(constraint, cp.Constraint) for constraint in constraints):
        raise InputError("relax: every constraint must be a CVXPY constraint, such as `expression <= 1`")
    try:
        problem = cp.Problem(cp.Minimize(objective), [*constraints, 0 * x[0] <= 1])  # x is there, whatever else is
        if any(variable is not x for variable in problem.variables()):
            cause = "only this relaxation's expressions can be checked in the AC power flow, not variables of your own"
            raise InputError(f"relax: {cause}; use atoms such as cp.max and cp.norm")
        data, _, inverse = problem.get_problem_data(cp.SCS, solver_opts={"use_quad_obj": False})
    except InputError:
        raise
    except (cp.DCPError, ValueError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"relax: the constraints and the objective must be convex, and the objective real: {cause}"
        ) from None
    dims, A = data["dims"], data["A"].tocoo()
    if dims.exp or dims.p3d:
        raise InputError("relax: exponential and power cones (log, exp, entropy) are not supported")
    first = data["param_prob"].var_id_to_col[x.id]
    extra = program.declare("free", len(data["c"]) - x.size)[:, 0]
    column = np.concatenate([extra[:first], np.arange(x.size), extra[first:]])
    rest = Affine(A.row, column[A.col], -A.data, data["b"])
    zero, rest = rest.split(dims.zero)
    program.equal(zero)
    nonneg, rest = rest.split(dims.nonneg)
    program.between(nonneg, 0.0)
    for size in dims.soc:
        cone, rest = rest.split(size)
        program.equal(Affine.variables(program.declare("soc", 1, size)[0]) - cone)
    for (
        size
    ) in dims.psd:  # SCS lists the lower triangle by columns; a real block is a Hermitian one with no imaginary part
        cone, rest = rest.split(size * (size + 1) // 2)
        place = {entry: k for k, entry in enumerate(zip(*hermitian.entries(size), strict=True))}
        targets = np.array([place[entry] for entry in zip(*np.triu_indices(size), strict=True)])
        program.equal(Affine.variables(program.declare("hermitian", 1, size)[0]) - cone.scattered(targets, size * size))
    return Cost(Affine(np.zeros(len(column), np.intp), column, data["c"], np.array([float(inverse[-1]["offset"])])))
