"""Bounds and certificates hold whatever a solver says."""

import numpy as np
import pytest

from sdpflow.conic import hermitian, native, solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.backends import scs
from sdpflow.conic.program import Program
from sdpflow.conic.solution import SolverAnswer, SolverOptions, assess
from sdpflow.conic.traces import known_traces


def eigenvalue_program(seed, trace, *, promised):
    """min tr(C X) with tr X = `trace`, written so that no single row bounds X. Returns its optimum too."""
    rng = np.random.default_rng(seed)
    C = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
    C += C.conj().T
    program = Program()
    index = program.declare("hermitian", 1, 4, trace=trace if promised else None)[0]
    total = Affine.variables(index[:4]).sum()
    spare = program.free(2, largest=trace if promised else None).sum()
    program.equal(total + spare - trace)
    program.equal(spare)
    cost = Cost(Affine.variables(index) * hermitian.to_vectors(C[None])[0])
    return program, cost, trace * np.linalg.eigvalsh(C)[0]


@pytest.mark.parametrize("promised", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_any_answer_at_all_gives_a_valid_bound(seed, promised):
    program, cost, optimum = eigenvalue_program(seed, 300.0, promised=promised)
    form = program.standard_form(cost)
    rng = np.random.default_rng(seed)
    for outcome in ("solved", "failed"):
        for x in (None, np.zeros(len(form.c)), rng.normal(size=len(form.c))):
            solution = assess("test", SolverAnswer(outcome, "", x, rng.normal(size=2)), form)
            assert -np.inf < solution.bound <= optimum
            assert solution.rigorous == promised


@pytest.mark.parametrize("solver", ["native", "clarabel", "scs"])
def test_a_solver_stopped_early_leaves_a_weaker_bound(solver):
    program, cost, optimum = eigenvalue_program(0, 300.0, promised=True)
    bounds = [solvers.solve(program, cost, solver, SolverOptions(max_iterations=n)).bound for n in (3, 5, 1000)]
    assert max(bounds) <= optimum
    assert np.isfinite(bounds[1]) or solver == "scs"  # SCS guesses at a ray when it runs out of iterations
    assert bounds[-1] == pytest.approx(optimum, rel=1e-6)


def test_traces_follow_from_promises_and_rows():
    program = Program()
    x = program.free(1, largest=2.0)
    t, _ = program.disc(1)
    program.between(t, upper=5.0)
    program.between(3 * x, lower=-1.0)
    program.free(1)
    form = program.standard_form(Cost(moduli=x + 4j, squares=x - 1.0))
    squares_head = (3**2 / 0.1 + 0.1) / 2
    assert known_traces(form) == pytest.approx([2, 5, np.inf, np.hypot(2, 4), squares_head, 5, 7])


def nearly_infeasible(**promise):
    """u − 0.001 v = −1 has the solution v = 1000, which the ray y = −1 overlooks by only 0.001."""
    program = Program()
    u, v = (Affine.variables(program.declare("nonneg", 1, **promise)[0]) for _ in range(2))
    program.equal(u - 1e-3 * v + 1.0)
    return program, Cost(v)


@pytest.mark.parametrize("ray", [None, [-1.0], [1.0], [0.0], [np.nan]])
def test_a_false_certificate_is_a_failure(ray):
    program, cost = nearly_infeasible()
    claim = SolverAnswer("infeasible", "infeasible", y=None if ray is None else np.array(ray))
    solution = assess("test", claim, program.standard_form(cost))
    assert (solution.answer.outcome, solution.answer.status) == ("failed", "infeasible, not confirmed")
    assert solution.bound == -np.inf


@pytest.mark.parametrize(("largest", "outcome"), [(999.0, "infeasible"), (1001.0, "failed")])
def test_a_certificate_holds_for_the_promised_traces(largest, outcome):
    program, cost = nearly_infeasible(trace=largest)
    solution = assess("test", SolverAnswer("infeasible", "", y=np.array([-1.0])), program.standard_form(cost))
    assert (solution.answer.outcome, solution.rigorous) == (outcome, outcome == "infeasible")


def test_the_native_solver_overrules_a_false_claim(monkeypatch):
    monkeypatch.setattr(scs, "solve", lambda form, options: SolverAnswer("infeasible", "infeasible"))
    solution = solvers.solve(*nearly_infeasible(), "scs")
    assert (solution.solver, solution.objective) == ("native", pytest.approx(1000))
    assert "no certificate" in solution.note

    monkeypatch.setattr(native, "solve", lambda form, options: SolverAnswer("failed", "stalled"))
    assert solvers.solve(*nearly_infeasible(), "scs").answer.outcome == "failed"


def tied_blocks(seed):
    """Two blocks that share a corner and have nothing to bound them but a cost that is positive definite."""
    rng = np.random.default_rng(seed)
    program = Program()
    first, second = (Affine.variables(index) for index in program.declare("hermitian", 2, 4))
    program.equal((first - second)[np.array([0, 1, 4, 10])])
    program.equal(first[np.array([0, 5])] - np.array([1.0, 2.0]))
    factors = rng.normal(size=(2, 4, 4)) + 1j * rng.normal(size=(2, 4, 4))
    C = hermitian.to_vectors(factors @ factors.conj().mT)
    return program, Cost(first * C[0] + second * C[1])


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
@pytest.mark.parametrize("seed", range(5))
def test_the_native_bound_needs_no_traces_at_any_tolerance(seed, tolerance):
    solution = solvers.solve(*tied_blocks(seed), "native", SolverOptions(tolerance))
    z = solution.form.c - solution.form.A.T @ solution.y
    assert np.linalg.eigvalsh(hermitian.to_matrices(z.reshape(2, 16), 4)).min() > 0
    assert solution.rigorous
    assert solution.bound <= solvers.solve(*tied_blocks(seed), "clarabel").objective
    assert solution.bound == pytest.approx(solution.objective, rel=2 * tolerance)


@pytest.mark.parametrize("solver", ["auto", "native"])
def test_the_native_solver_stops_at_a_bound_that_is_enough(solver):
    full = solvers.solve(*tied_blocks(0), solver)
    early = solvers.solve(*tied_blocks(0), solver, SolverOptions(enough=0.9 * full.objective))
    assert early.answer.status == "bound_reached"
    assert early.answer.iterations < full.answer.iterations
    assert 0.9 * full.objective <= early.bound <= full.objective
    beyond = solvers.solve(*tied_blocks(0), solver, SolverOptions(enough=1.001 * full.objective))
    assert (beyond.answer.status, beyond.bound) == ("solved", full.bound)
