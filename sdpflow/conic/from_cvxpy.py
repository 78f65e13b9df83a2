"""Add constraints and a cost written in CVXPY to a program, so that every back end can solve the result.

CVXPY reduces them to: minimise c·v such that b − A v lies in a product of cones. Some of v stands for affine functions
of the program's variables, and the rest becomes new variables.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from sdpflow.conic import hermitian
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.equilibration import equilibrate
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution


class UnsupportedError(ValueError):
    """The problem is not convex, or needs a cone that programs lack."""


@dataclass(frozen=True)
class Placed:
    """Where a `Reduced` problem lies in one program."""

    cost: Cost
    v: Affine
    equalities: np.ndarray
    """For each row of A but the inequalities, its row among the program's equalities."""
    inequalities: int
    """The number of the program's range that holds the inequalities."""


def _triangle(size: int) -> np.ndarray:
    """SCS lists a symmetric matrix's lower triangle by columns. These are its entries' places in a Hermitian block."""
    place = {entry: k for k, entry in enumerate(zip(*hermitian.entries(size), strict=True))}
    return np.array([place[entry] for entry in zip(*np.triu_indices(size), strict=True)])


class Reduced:
    """A CVXPY problem in conic form. It can be placed in any number of programs."""

    def __init__(self, objective: Any, constraints: Sequence[cp.Constraint], given: Sequence[cp.Variable]) -> None:
        """`given` lists the plain real vector variables that will stand for quantities of a program."""
        try:
            dummy = cp.Variable()  # CVXPY reduces no problem that has no variable
            self._problem = cp.Problem(cp.Minimize(objective), [*constraints, 0 * dummy <= 1])
            if self._problem.is_mixed_integer():
                raise UnsupportedError("integer and boolean variables are not supported")
            data, self._chain, self._inverse = self._problem.get_problem_data(
                cp.SCS, solver_opts={"use_quad_obj": False}
            )
        except UnsupportedError:
            raise
        except (cp.DCPError, cp.SolverError, cp.error.ParameterError, ValueError, TypeError) as error:
            cause = str(error).splitlines()[0]
            raise UnsupportedError(
                f"the constraints and the objective must be convex, and the objective real: {cause}"
            ) from None
        self._dims = data["dims"]
        if self._dims.exp or self._dims.p3d:
            raise UnsupportedError("exponential and power cones (log, exp, entropy) are not supported")
        self._first_column = data["param_prob"].var_id_to_col
        self._dummy = dummy
        self._c = data["c"]
        self._offset = float(self._inverse[-1]["offset"])
        self._A = sp.csr_array(data["A"])
        self._b = data["b"]
        self._given = [dummy, *(variable for variable in given if variable.id in self._first_column)]
        self._is_given = np.zeros(len(self._c), bool)
        self._is_given[self._given_columns()] = True
        dims = self._dims
        group_sizes = [1] * (dims.zero + dims.nonneg) + dims.soc + [size * (size + 1) // 2 for size in dims.psd]
        self._scaling = equilibrate(self._A, self._b, group_sizes, self._is_given)

    def _given_columns(self) -> np.ndarray:
        return np.concatenate([self._first_column[variable.id] + np.arange(variable.size) for variable in self._given])

    def _given_part(self, given: Mapping[int, Affine]) -> Affine:
        """The entries of v that are given, and 0 for the others."""
        given = {**given, self._dummy.id: Affine.constant(0.0)}
        entries = Affine.stack([given[variable.id] for variable in self._given])
        return entries.scattered(self._given_columns(), len(self._c))

    def _new_part(self, program: Program) -> Affine:
        """A new variable of the program for each entry of v that is not given, and 0 for the others."""
        others = np.flatnonzero(~self._is_given)
        new = program.free_within_reach(self._scaling.reach[others]) * self._scaling.columns[others]
        return new.scattered(others, len(self._c))

    def place(self, program: Program, given: Mapping[int, Affine]) -> Placed:
        """Add the problem to a program. `given` maps the id of each given variable to what it stands for."""
        known = self._given_part(given)
        new = self._new_part(program)
        v = known + new
        rest = (self._b - known.mapped(self._A)).without_rounding(abs(self._A) @ known.sizes())
        rest = (rest - new.mapped(self._A)) * self._scaling.rows
        zero, rest = rest.split(self._dims.zero)
        rows = [np.r_[program.equal(zero)]]
        nonneg, rest = rest.split(self._dims.nonneg)
        inequalities = program.between(nonneg, 0.0)
        for size in self._dims.soc:
            cone, rest = rest.split(size)
            rows.append(np.r_[program.equal(cone - Affine.variables(program.declare("soc", 1, size)[0]))])
        for size in self._dims.psd:  # a real block is a Hermitian one with no imaginary part
            places = _triangle(size)
            cone, rest = rest.split(len(places))
            block = Affine.variables(program.declare("hermitian", 1, size)[0])
            rows.append(np.r_[program.equal(cone.scattered(places, size * size) - block)][places])
        return Placed(Cost((v * self._c).sum() + self._offset), v, np.concatenate(rows), inequalities)

    def unpack(self, placed: Placed, solution: Solution) -> None:
        """Set `value` on the problem's variables and `dual_value` on its constraints, as a solve in CVXPY would."""
        v = placed.v.value(solution.x)
        zero, cones = np.split(solution.y[placed.equalities], [self._dims.zero])
        y = np.concatenate([zero, solution.multipliers(placed.inequalities)[0], cones]) * self._scaling.rows
        self._set_values(v, y)

    def set_typical_values(self) -> None:
        """Set each variable's `value` to about the size that the constraints call for."""
        self._set_values(self._scaling.columns, np.zeros(len(self._b)))

    def _set_values(self, v: np.ndarray, y: np.ndarray) -> None:
        """Hand a point v and multipliers y back to the problem's own variables and constraints."""
        info = {"status_val": 1, "pobj": float(self._c @ v), "solve_time": 0.0, "setup_time": 0.0, "iter": 0}
        # CVXPY's own `unpack_results` would also evaluate the objective, which fails outside its domain.
        found = self._chain.invert({"x": v, "y": y, "info": info}, self._inverse)
        for variable in self._problem.variables():
            value = found.primal_vars[variable.id]
            variable.save_value(value.toarray() if sp.issparse(value) else value)  # atoms cannot index a sparse value
        for constraint in self._problem.constraints:
            if constraint.id in found.dual_vars:
                constraint.save_dual_value(found.dual_vars[constraint.id])
