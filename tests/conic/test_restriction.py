"""Programs with cones held at zero, warm starts and rough solves, against the least eigenvalue in closed form."""

import numpy as np
import pytest

from sdpflow.conic import hermitian
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.native.compiled import SWITCH
from sdpflow.conic.program import Program
from sdpflow.conic.restriction import Restriction
from sdpflow.conic.solution import SolverOptions, Start
from sdpflow.conic.solvers import solve_form


@pytest.fixture(params=["kernel", "numpy"])
def mixture(request, monkeypatch):
    """Minimise t = Σ ⟨Cₖ, Xₖ⟩ with Σ trace Xₖ = 1. Returns the form, the blocks and each Cₖ's least eigenvalue."""
    if request.param == "numpy":
        monkeypatch.setenv(SWITCH, "1")
    rng = np.random.default_rng(0)
    program = Program()
    blocks, costs, traces, least = [], [], [], []
    for size in (2, 3, 4):
        index, C = program.declare("hermitian", 3, size), rng.normal(size=(3, size**2))
        blocks += list(index)
        costs.append(Affine.variables(index.ravel()) * C.ravel())
        traces += [Affine.variables(own[:size]).sum() for own in index]
        least += np.linalg.eigvalsh(hermitian.to_matrices(C, size))[:, 0].tolist()
    t = program.free(1, largest=10.0)
    program.equal(Affine.stack(costs).sum() - t)
    program.equal(Affine.stack(traces).sum() - 1.0)
    program.between(Affine.stack(traces), upper=2.0)
    return program.standard_form(Cost(t)), blocks, np.array(least)


@pytest.mark.parametrize("dropped", [0, 1, 4, 8])
def test_a_restricted_program_has_the_optimum_of_what_is_left(mixture, dropped):
    form, blocks, least = mixture
    parent = solve_form("native", form, SolverOptions())
    zeros = np.concatenate([np.zeros(0, int), *(blocks[k] for k in np.argsort(least)[:dropped])])
    restriction = Restriction(form, zeros)
    assert len(restriction.form.b) == len(form.b) - dropped

    start = restriction.start_from(Start(parent.x, parent.y))
    child = restriction.widened(solve_form("native", restriction.form, SolverOptions(start=start)))
    assert child.rigorous
    assert np.sort(least)[dropped] - 1e-6 < child.bound <= np.sort(least)[dropped]
    assert form.objective(child.x) == pytest.approx(child.bound)
    assert not child.x[zeros].any()
    assert dropped or child.answer.iterations < parent.answer.iterations


def test_a_start_outside_the_cones_gives_way_to_a_cold_one(mixture):
    form, _, least = mixture
    start = Start(-np.ones(len(form.c)), np.ones(len(form.b)))
    assert solve_form("native", form, SolverOptions(start=start)).bound == pytest.approx(least.min())


def test_a_rough_solve_stops_early_only_if_it_falls_short(mixture):
    form, _, least = mixture
    full = solve_form("native", form, SolverOptions())
    rough = solve_form("native", form, SolverOptions(enough=least.min() + 1, roughness=0.2))
    assert rough.answer.iterations < full.answer.iterations
    assert least.min() - 0.2 < rough.bound <= least.min()
    assert (
        solve_form("native", form, SolverOptions(enough=least.min() - 1e-6, roughness=0.2)).bound >= least.min() - 1e-6
    )
