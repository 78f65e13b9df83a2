"""Mistakes that would give wrong numbers in silence raise errors, and Ctrl-C stays Ctrl-C."""

import operator
import os
import signal
import sys
import threading

import numpy as np
import pytest
import scs

from sdpflow.conic import solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import SolverOptions


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul])
@pytest.mark.parametrize("lengths", [(1, 3), (3, 1), (2, 3)])
def test_vectors_of_unequal_length_do_not_combine(operation, lengths):
    first, second = (Affine.variables(np.arange(length)) for length in lengths)
    with pytest.raises(ValueError, match="length"):
        operation(first, np.ones(len(second)))
    with pytest.raises(ValueError, match="length"):
        operation(np.ones(len(second)), first)
    with pytest.raises(TypeError if operation is operator.mul else ValueError):
        operation(first, second)


@pytest.mark.parametrize("index", [[3, 0], [1, 1, 2], [-1, 3], [True, False, True, False], []])
def test_picking_entries_is_as_in_numpy(index):
    index = np.array(index, None if index else int)
    rng = np.random.default_rng(0)
    vector = Affine(rng.integers(4, size=20), rng.integers(3, size=20), rng.normal(size=20), rng.normal(size=4))
    x = rng.normal(size=3)
    assert vector[index].value(x) == pytest.approx(vector.value(x)[index])


def test_numbers_are_still_broadcast():
    assert (2 * Affine.variables(np.arange(2)) + 1).value(np.array([3.0, 4.0])).tolist() == [7, 9]


@pytest.mark.parametrize("solver", ["auto", "native", "clarabel", "scs"])
def test_continuous_solvers_refuse_integer_variables(solver):
    program = Program()
    switch = program.binary(1)
    with pytest.raises(ValueError, match="integer"):
        solvers.solve(program, Cost(squares=switch - 0.5), solver)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("solver", ["scs", "cvxpy:scs"])
def test_ctrl_c_inside_scs_is_an_interrupt(solver, monkeypatch):
    real_solve = scs.SCS.solve
    statuses = []

    def interrupted(self, *args, **kwargs):
        timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
        timer.start()
        result = real_solve(self, *args, **kwargs)
        timer.cancel()
        statuses.append(result["info"]["status"])
        return result

    monkeypatch.setattr(scs.SCS, "solve", interrupted)
    program = Program()
    M = np.random.default_rng(0).normal(size=(30, 10))
    cost = Cost(moduli=program.free(10).mapped(M) - 1.0)
    with pytest.raises(KeyboardInterrupt):
        solvers.solve(program, cost, solver, SolverOptions(tolerance=1e-300, max_iterations=10**7))
    assert statuses == ["interrupted"]  # SCS took the signal, not Python
