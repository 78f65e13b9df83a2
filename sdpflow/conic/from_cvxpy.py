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
    """The number of their range."""


def _triangle(size: int) -> np.ndarray:
    """SCS lists a symmetric matrix's lower triangle by columns. These are its entries' places in a Hermitian block."""
    place = {entry: k for k, entry in enumerate(zip(*hermitian.entries(size), strict=True))}
    return np.array([place[entry] for entry in zip(*np.triu_indices(size), strict=True)])


class Reduced:
    """A CVXPY problem in conic form. It can be placed in any number of programs."""

    def __init__(self, objective: Any, constraints: Sequence[cp.Constraint]) -> None:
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
        self._row_scale = self._row_scales()

    def _row_scales(self) -> np.ndarray:
        """Bring each row's largest coefficient to 1, or each cone's, whatever units the problem is written in."""
        dims = self._dims
        sizes = [1] * (dims.zero + dims.nonneg) + dims.soc + [size * (size + 1) // 2 for size in dims.psd]
        largest = np.maximum.reduceat(abs(self._A).max(axis=1).toarray().ravel(), np.cumsum([0, *sizes[:-1]]))
        return np.repeat(1 / np.where(largest > 0, largest, 1.0), sizes)

    def _variables(self, program: Program, given: Mapping[int, Affine]) -> Affine:
        """v, in the program's variables."""
        given = {**given, self._dummy.id: Affine.constant(0.0)}
        known = [key for key in given if key in self._first_column]
        columns = np.concatenate([self._first_column[key] + np.arange(len(given[key])) for key in known])
        others = np.setdiff1d(np.arange(len(self._c)), columns)
        entries = Affine.stack([*(given[key] for key in known), program.free(len(others))])
        return entries.scattered(np.concatenate([columns, others]), len(self._c))

    def place(self, program: Program, given: Mapping[int, Affine]) -> Placed:
        """`given` maps the ids of plain real vector variables to what they stand for."""
        v = self._variables(program, given)
        rest = (self._b - v.mapped(self._A)) * self._row_scale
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
        y = np.concatenate([zero, solution.multipliers(placed.inequalities)[0], cones]) * self._row_scale
        info = {"status_val": 1, "pobj": float(self._c @ v), "solve_time": 0.0, "setup_time": 0.0, "iter": 0}
        self._problem.unpack_results({"x": v, "y": y, "info": info}, self._chain, self._inverse)
