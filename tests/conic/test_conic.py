"""Programs with known answers, against every back end."""

import numpy as np
import pytest
import scipy.sparse as sp

from sdpflow.conic import hermitian, solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.backends import clarabel
from sdpflow.conic.program import Program
from sdpflow.conic.solution import SolverAnswer, SolverOptions, assess

SOLVERS = ["native", "clarabel", "scs", "picos", "cvxpy:clarabel", "cvxpy:scs"]
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def least_eigenvalues(sizes, seed=0):
    """min Σ tr(C X) with tr X = 1 for each block, and its answer."""
    rng, program, cost, answer = np.random.default_rng(seed), Program(), Cost(), 0.0
    for n in sizes:
        C = rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
        C += C.conj().T
        index = program.declare("hermitian", 1, n)[0]
        program.equal(Affine.variables(index[:n]).sum() - 1.0)
        cost += Cost(Affine.variables(index) * hermitian.to_vectors(C[None])[0])
        answer += np.linalg.eigvalsh(C)[0]
    return program, cost, answer


@every_solver
@pytest.mark.parametrize("sizes", [[2, 2], [3], [2, 4, 6, 6], [3] * 8 + [5]])
def test_hermitian_blocks(solver, sizes):
    program, cost, answer = least_eigenvalues(sizes)
    solution = solvers.solve(program, cost, solver)
    assert (solution.objective, solution.bound) == pytest.approx((answer, answer), abs=1e-5)
    assert solution.bound <= answer + 1e-12


@every_solver
def test_a_linear_program_and_its_multipliers(solver):
    program = Program()
    x = program.free(2)
    rows = program.between(x.mapped(np.array([[1.0, 1], [1, -1], [1, 0]])), [1, -np.inf, -5], [np.inf, 3, 5])
    solution = solvers.solve(program, Cost(x * np.array([1.0, 3.0])), solver)
    assert x.value(solution.x) == pytest.approx([2, -1], abs=1e-5)
    assert np.concatenate(solution.multipliers(rows)) == pytest.approx([2, 0, 0, 0, 1, 0], abs=1e-5)


def test_a_large_program_without_its_slack_variables_has_the_same_multipliers():
    """The point of a box that is nearest to a target is the target clipped, and the multipliers are twice the rest."""
    rng, program = np.random.default_rng(0), Program()
    targets = rng.choice([-3.0, -0.5, 0.5, 4.0], (2, 600))
    lower, upper = rng.choice([-np.inf, -1.0], targets.shape), rng.choice([np.inf, 2.0], targets.shape)
    points = [program.free(600) for _ in range(2)]
    ranges = [
        program.between(x + 1.0, low + 1.0, high + 1.0) for x, low, high in zip(points, lower, upper, strict=True)
    ]
    form = program.standard_form(Cost(squares=Affine.stack(points) - targets.ravel()), keep_squares=True)
    assert len(form.c) >= clarabel._MANY_VARIABLES
    solution = assess("clarabel", clarabel.solve(form, SolverOptions(tolerance=1e-12), lean=True), form)
    nearest = np.clip(targets, lower, upper)
    assert solution.primal_residual < 1e-9
    assert Affine.stack(points).value(solution.x) == pytest.approx(nearest.ravel(), abs=1e-7)
    for number, rest in zip(ranges, 2 * (nearest - targets), strict=True):
        assert np.array(solution.multipliers(number)) == pytest.approx(np.maximum([rest, -rest], 0), abs=1e-7)


@every_solver
def test_projection_onto_a_disc(solver):
    program = Program()
    t, s = program.disc(1)
    program.between(t, upper=2.5)
    for cost, value in ((Cost(squares=s - (3 + 4j)), 6.25), (Cost(moduli=s - (3 + 4j)), 2.5)):
        solution = solvers.solve(program, cost, solver)
        assert solution.objective == pytest.approx(value, abs=1e-5)
        assert s.value(solution.x) == pytest.approx([1.5 + 2j], abs=1e-3)


@every_solver
def test_least_squares_with_free_variables(solver):
    rng = np.random.default_rng(1)
    M, target = rng.normal(size=(9, 4)), rng.normal(size=9)
    program = Program()
    x = program.free(4)
    solution = solvers.solve(program, Cost(squares=x.mapped(M) - target), solver)
    assert x.value(solution.x) == pytest.approx(np.linalg.lstsq(M, target)[0], abs=1e-3)


def infeasible():
    program, cost, _ = least_eigenvalues([3])
    program.between(Affine.variables(np.array([3])), lower=2.0)  # an entry larger than the trace
    return program, cost


@every_solver
def test_infeasibility_is_reported(solver):
    solution = solvers.solve(*infeasible(), solver)
    assert (solution.answer.outcome, solution.solver) == ("infeasible", solver)  # by its own ray


def test_the_native_certificate_proves_infeasibility():
    solution = solvers.solve(*infeasible(), "native")
    form, y = solution.form, solution.answer.y
    assert form.b @ y > 0
    z = -form.A.T @ y
    assert np.linalg.eigvalsh(hermitian.to_matrices(z[None, :9], 3)).min() >= 0
    assert z[9:].min() >= 0


def test_the_native_solver_logs_a_line_for_each_iteration(caplog):
    with caplog.at_level("INFO", logger="sdpflow"):
        solution = solvers.solve(*least_eigenvalues([3])[:2], "native")
    table = [record.getMessage().split() for record in caplog.records if record.name == "sdpflow.conic.native"]
    assert table[1][:2] == ["iter", "objective"]
    assert [int(line[0]) for line in table[2:]] == list(range(1, solution.answer.iterations + 1))
    assert float(table[-1][1]) == pytest.approx(solution.objective)


def test_the_native_solver_reports_an_unbounded_program():
    program = Program()
    t, s = program.disc(1)
    program.equal(s.imag - 1.0)
    assert solvers.solve(program, Cost(t - 2.0 * s.real), "native").answer.status == "dual_infeasible"


def test_the_native_solver_copes_with_bad_scaling_and_repeated_rows():
    program, cost, answer = least_eigenvalues([4, 4, 2])
    program.equalities = [row * scale for row, scale in zip(program.equalities, (1e6, 1e-6, 1.0), strict=True)]
    program.equal(program.equalities[0])
    assert solvers.solve(program, cost * 1e4, "native").objective == pytest.approx(1e4 * answer, rel=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_stays_valid_when_the_dual_is_wrong(seed):
    program, cost, answer = least_eigenvalues([3, 4], seed)
    good = solvers.solve(program, cost, "native")
    spoiled = good.y + np.random.default_rng(seed).uniform(0, 0.1, len(good.y))
    assert good.form.b @ spoiled > answer
    assert assess("test", SolverAnswer("solved", "", good.x, spoiled), good.form).bound <= answer


@pytest.mark.parametrize("columns", [np.arange(12), np.arange(12) % 5], ids=["distinct", "repeated"])
def test_mapping_and_indexing_an_affine_vector_agree_with_dense_algebra(columns):
    rng = np.random.default_rng(0)
    vector = Affine(rng.integers(0, 6, 12), columns, rng.normal(size=12) + 1j, rng.normal(size=7))
    matrix = rng.normal(size=(4, 7)) * (rng.random((4, 7)) < 0.5)
    x = rng.normal(size=12)
    assert vector.mapped(sp.csr_array(matrix)).value(x) == pytest.approx(matrix @ vector.value(x))
    twice = np.array([3, 6, 3, -2, 0])
    assert vector[twice].value(x) == pytest.approx(vector.value(x)[twice])
