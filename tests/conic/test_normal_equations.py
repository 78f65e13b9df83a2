"""Every factorisation against dense linear algebra, on random trees of blocks with everything else attached."""

import numpy as np
import pytest

from sdpflow.conic import hermitian
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.native import batched, compiled, ordering, reuse
from sdpflow.conic.native.layout import arrange
from sdpflow.conic.program import Program


def in_the_kernel(layout):
    if compiled.kernel() is None:
        pytest.skip("the kernel was not compiled")
    return compiled.CompiledAlgebra(layout, compiled.kernel())


@pytest.fixture(params=["entrywise", "frontal", "kernel"])
def algebra_for(request, monkeypatch):
    monkeypatch.setattr(batched, "_DENSE_WORK", np.inf if request.param == "entrywise" else 0)
    return in_the_kernel if request.param == "kernel" else batched.BatchedAlgebra


def random_layout(seed):
    """Blocks tied to their parents, one loop, ranges, discs, a free variable and a row through every block."""
    rng = np.random.default_rng(seed)
    program = Program()
    blocks = [Affine.variables(program.declare("hermitian", 1, n)[0]) for n in rng.choice([2, 4, 7, 9, 10], 16)]

    def forms(number, count):
        return blocks[number].mapped(rng.normal(size=(count, len(blocks[number]))))

    for child in range(1, len(blocks)):
        count = len(blocks[child]) // 2
        program.equal(forms(child, count) - forms(rng.integers(child), count))
        program.between(forms(child, 2), -1.0, [1.0, np.inf])
    program.equal(forms(3, 2) - forms(15, 2) + program.disc(2)[1].real)
    program.equal(Affine.stack([forms(k, 1) for k in range(len(blocks))]).sum() + program.free(1))
    program.equal(Affine.variables(program.declare("nonneg", 1)[0]) - 1.0)
    return arrange(program.standard_form(Cost()), pad=False)


def moved(algebra, seed):
    """The algebra, a random step away from the identity."""
    algebra.weigh_free(2.0)
    algebra.move(*np.random.default_rng(seed).uniform(-0.04, 0.04, (2, len(algebra.point()))))
    return algebra


@pytest.mark.parametrize("seed", range(4))
def test_a_solve_inverts_the_normal_matrix(seed, algebra_for):
    layout = random_layout(seed)
    algebra = algebra_for(layout)
    dy = np.random.default_rng(seed).normal(size=len(layout.b))
    for step in range(2):  # the second factorisation reuses the first one's memory
        moved(algebra, seed + step).factorise()
        right = layout.A @ algebra.times_K(algebra.times_Kt(layout.A.T @ dy))
        assert algebra.solve(right) == pytest.approx(dy, abs=1e-7)
    assert algebra.times_A(algebra.times_At(dy)) == pytest.approx(layout.A @ (layout.A.T @ dy), abs=1e-12)


def test_repeated_and_empty_rows_do_no_harm(algebra_for):
    rng = np.random.default_rng(0)
    program = Program()
    rows = Affine.variables(program.declare("hermitian", 1, 8)[0]).mapped(rng.normal(size=(30, 64)))
    for expression in (rows, rows * 3.0, Affine.constant([0.0, 0.0])):
        program.equal(expression)
    layout = arrange(program.standard_form(Cost()), pad=False)
    algebra = algebra_for(layout)
    algebra.factorise()
    right = layout.A @ rng.normal(size=64)
    assert layout.A @ (layout.A.T @ algebra.solve(right)) == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize("algebra_for", ["entrywise", "frontal"], indirect=True)
def test_a_pattern_is_reused_but_none_of_its_numbers(algebra_for):
    def solved(layout):
        algebra = algebra_for(layout)
        algebra.factorise()
        return algebra.solve(np.ones(len(layout.b)))

    changed = random_layout(0)
    changed.A.data *= np.random.default_rng(0).uniform(0.5, 2.0, changed.A.nnz)
    reuse._by_digest.cache_clear()
    fresh = solved(changed)
    reuse._by_digest.cache_clear()
    solved(random_layout(0))
    solved(random_layout(1))
    assert reuse._by_digest.cache_info().hits == 0
    assert (solved(changed) == fresh).all()
    assert reuse._by_digest.cache_info().hits == 1


def test_a_chain_is_eliminated_without_fill():
    """Cone k touches the rows from 50 k to 50 (k + 2). Numbering the cones at random must not matter."""
    names = np.random.default_rng(0).permutation(30)
    row = (50 * np.arange(30)[:, None] + np.arange(100)).ravel()
    order = ordering.order_rows(np.repeat(names, 100), row, np.zeros(50 * 31, bool), np.full(30, 100))
    assert max(np.diff(order.starts) + [len(boundary) for boundary in order.boundaries]) == 100


def test_rows_that_link_steps_wait_for_the_crowded_rows_within_them():
    """Each of 10 steps has 20 cones on the same 40 rows, as a tap's positions have. Row k links steps k and k + 1."""
    own = 11 + np.arange(400).reshape(10, 40)
    rows = [np.array([step, step + 1, *own[step]]) for step in range(10) for _ in range(20)]
    order = ordering.order_rows(
        np.repeat(range(200), 42), np.concatenate(rows), np.arange(411) < 11, np.zeros(200, int)
    )
    assert max(np.diff(order.starts) + [len(boundary) for boundary in order.boundaries]) < 130


@pytest.mark.parametrize("n", [3, 7, 8, 12])
def test_hermitian_numbers_on_both_sides_of_the_size_that_switches_method(n):
    rng = np.random.default_rng(n)
    left, right = rng.normal(size=(2, 5, n)) + 1j * rng.normal(size=(2, 5, n))
    x = rng.normal(size=(5, n * n))
    X = hermitian.to_matrices(x, n)
    assert X.reshape(5, -1) == pytest.approx(x @ hermitian.basis(n))
    assert hermitian.to_vectors(X + 1j * X) == pytest.approx(x)
    expected = np.einsum("ki,kij,kj->k", left, X, right.conj())
    assert (hermitian.bilinear(left, right) * x).sum(axis=1) == pytest.approx(expected)
