"""Both factorisations against dense linear algebra, on random trees of blocks with everything else attached."""

import numpy as np
import pytest

from sdpflow.conic import hermitian
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.native import ordering, reuse
from sdpflow.conic.native.cone_rows import ConeRows
from sdpflow.conic.native.entrywise import EntrywiseFactor
from sdpflow.conic.native.frontal import FrontalFactor
from sdpflow.conic.native.layout import arrange
from sdpflow.conic.program import Program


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
    layout = arrange(program.standard_form(Cost()))
    for batch in layout.batches:
        batch.move(*rng.uniform(-0.04, 0.04, (2, *batch.point.shape)))
    return layout


@pytest.mark.parametrize("factor_type", [EntrywiseFactor, FrontalFactor])
@pytest.mark.parametrize("seed", range(4))
def test_a_solve_inverts_the_normal_matrix(seed, factor_type):
    layout = random_layout(seed)
    factor = factor_type(ConeRows(layout))
    dy = np.random.default_rng(seed).normal(size=len(layout.b))
    right = layout.A @ layout.times_K(layout.times_Kt(layout.A.T @ dy))
    for _ in range(2):  # the second factorisation reuses the first one's memory
        factor.factorise()
        assert factor.solve(right) == pytest.approx(dy, abs=1e-7)


@pytest.mark.parametrize("factor_type", [EntrywiseFactor, FrontalFactor])
def test_repeated_and_empty_rows_do_no_harm(factor_type):
    rng = np.random.default_rng(0)
    program = Program()
    rows = Affine.variables(program.declare("hermitian", 1, 8)[0]).mapped(rng.normal(size=(30, 64)))
    for expression in (rows, rows * 3.0, Affine.constant([0.0, 0.0])):
        program.equal(expression)
    layout = arrange(program.standard_form(Cost()))
    factor = factor_type(ConeRows(layout))
    factor.factorise()
    right = layout.A @ rng.normal(size=64)
    assert layout.A @ (layout.A.T @ factor.solve(right)) == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize("factor_type", [EntrywiseFactor, FrontalFactor])
def test_a_pattern_is_reused_but_none_of_its_numbers(factor_type):
    def solved(layout):
        factor = factor_type(ConeRows(layout))
        factor.factorise()
        return factor.solve(np.ones(len(layout.b)))

    changed = random_layout(0)
    changed.A.data *= np.random.default_rng(0).uniform(0.5, 2.0, changed.A.nnz)
    reuse._shelf.cache_clear()
    fresh = solved(changed)
    reuse._shelf.cache_clear()
    solved(random_layout(0))
    assert ConeRows(changed).shelf
    assert not ConeRows(random_layout(1)).shelf
    assert (solved(changed) == fresh).all()


def test_a_chain_is_eliminated_without_fill():
    """Cone k touches the rows from 50 k to 50 (k + 2). Numbering the cones at random must not matter."""
    names = np.random.default_rng(0).permutation(30)
    row = (50 * np.arange(30)[:, None] + np.arange(100)).ravel()
    order = ordering.order_rows(np.repeat(names, 100), row, 50 * 31, np.full(30, 100))
    assert max(np.diff(order.starts) + [len(boundary) for boundary in order.boundaries]) == 100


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
