"""The compiled kernel against LAPACK's eigenvalues and against the solver in NumPy, and life without it."""

import shutil

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import sdpflow
from sdpflow.conic import solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.duality import least_eigenvalues
from sdpflow.conic.many_solves import solve_many
from sdpflow.conic.native import batched, compiled
from sdpflow.conic.native.kernel import build
from sdpflow.conic.native.layout import arrange
from sdpflow.conic.program import Program

needs_kernel = pytest.mark.skipif(compiled.kernel() is None, reason="the kernel was not compiled")


def random_program(seed):
    """Cones of every kind, in numbers that do not fill the lanes, with a point inside both the primal and the dual."""
    rng = np.random.default_rng(seed)
    program = Program()
    for kind, size in [("nonneg", 1), ("soc", 3), ("soc", 7), *(("hermitian", n) for n in (2, 3, 4, 5, 6, 11))]:
        program.declare(kind, rng.integers(1, 7), size)
    program.free(seed % 3)
    identity = np.zeros(program.size)
    for cones in program.cones:
        cones.of(identity)[:, : cones.diagonal] = cones.kind != "free"
    A = rng.normal(size=(40, program.size)) * (rng.random((40, program.size)) < rng.uniform(0.002, 0.2, (40, 1)))
    x = Affine.variables(np.arange(program.size))
    program.equal(x.mapped(A) - A @ identity)
    return program, Cost((x * (identity + A.T @ rng.normal(size=40))).sum())


@needs_kernel
@pytest.mark.parametrize("seed", range(4))
def test_a_step_moves_x_and_z_as_asked_and_reach_finds_the_boundary(seed):
    program, cost = random_program(3 * seed)
    form = program.standard_form(cost)
    layout = arrange(form, pad=False)
    algebra = compiled.CompiledAlgebra(layout, compiled.kernel())
    rng = np.random.default_rng(seed)
    identity = algebra.point()
    for _ in range(4):
        dx, dz = rng.normal(size=(2, len(identity)))
        longest = 1 / algebra.reach(dx, dx, 1e-3, True)
        for share, side in ((0.9999, 1), (1.0001, -1)):
            x = layout.original_x(algebra.times_K(algebra.point() + share * longest * dx))
            assert np.sign(min(least_eigenvalues(cones, x).min() for cones in form.cones)) == side

        length = 0.9 / algebra.reach(dx, dz, 1e-3, True)
        x = algebra.times_K(algebra.point() + length * dx)
        K_transposed = np.array([algebra.times_Kt(unit) for unit in np.eye(len(x))]).T
        z = np.linalg.solve(K_transposed, algebra.point() + length * dz)
        algebra.move(length * dx, length * dz)
        assert algebra.times_K(algebra.point()) == pytest.approx(x, abs=1e-12)
        assert algebra.times_Kt(z) == pytest.approx(algebra.point(), abs=1e-12)


@needs_kernel
@pytest.mark.parametrize("seed", range(6))
def test_it_takes_the_same_steps_as_numpy(seed, monkeypatch):
    monkeypatch.setattr("sdpflow.conic.native.layout._worth_padding", lambda *_: False)
    monkeypatch.setattr("sdpflow.conic.native.semidefinite._LIKELY", 100)  # so that no step is estimated
    early = solvers.SolverOptions(max_iterations=3)
    program, cost = random_program(seed)
    in_c = [solvers.solve(program, cost, "native", options) for options in (early, None)]
    monkeypatch.setenv(compiled.SWITCH, "1")
    in_numpy = [solvers.solve(program, cost, "native", options) for options in (early, None)]
    assert in_c[0].x == pytest.approx(in_numpy[0].x, abs=1e-3)
    assert in_c[1].objective == pytest.approx(in_numpy[1].objective, rel=1e-7)
    assert (in_c[1].answer.settings["kernel"], in_numpy[1].answer.settings["kernel"]) == (True, False)


@needs_kernel
@pytest.mark.parametrize("value", [-2.0, np.nan, np.inf])
@pytest.mark.parametrize("kind", ["nonneg", "soc", "hermitian"])
def test_a_step_out_of_a_cone_is_an_error_and_never_a_hang(kind, value):
    program = Program()
    program.declare(kind, 2, 1 if kind == "nonneg" else 3)
    algebra = compiled.CompiledAlgebra(arrange(program.standard_form(Cost()), pad=False), compiled.kernel())
    step = np.zeros(program.size)
    step[1] = value
    algebra.reach(step, step, 1.0, True)
    with pytest.raises(FloatingPointError):
        algebra.move(step, np.zeros(program.size))
    with pytest.raises(TypeError):
        algebra.times_K(step[1:])


@pytest.mark.parametrize("case", ["ieee123-sop", "ieee13-var"])
def test_a_study_has_the_same_answer_without_it(case, monkeypatch):
    usual = sdpflow.solve(case)
    monkeypatch.setenv(compiled.SWITCH, "1")
    without = sdpflow.solve(case)
    assert without.solver.settings["kernel"] is False
    assert (without.verdict, without.proof.status) == (usual.verdict, usual.proof.status)
    assert without.lower_bound == pytest.approx(usual.lower_bound, rel=1e-6)


def test_numpy_solves_the_joint_relaxation_in_fronts(monkeypatch):
    monkeypatch.setenv(compiled.SWITCH, "1")
    monkeypatch.setattr(batched, "_DENSE_WORK", 0)
    study = sdpflow.load("ieee123-sop-pv", {"objective": {"loss": 0.1, "voltage_unbalance": 0.9}})
    result = sdpflow.solve(study)
    assert (result.verdict, result.proof.status) == ("inexact", "optimal")
    assert result.proof.lower_bound == pytest.approx(0.064873, abs=1e-6)  # Ipopt's optimum


@pytest.mark.parametrize("switched_off", ["", "1"])
def test_many_right_hand_sides_are_solved_as_dense_algebra_does(switched_off, monkeypatch):
    monkeypatch.setenv(compiled.SWITCH, switched_off)
    rng = np.random.default_rng(0)
    A = np.eye(60)[rng.permutation(60)] * 3 + rng.normal(size=(60, 60)) * (rng.random((60, 60)) < 0.05)  # needs pivots
    right = rng.normal(size=(60, 37)) * (rng.random((60, 37)) < 0.1)
    found = solve_many(splu(sp.csc_array(A)), sp.csc_array(right))
    assert found == pytest.approx(np.linalg.solve(A, right), abs=1e-11)


@pytest.mark.parametrize("switched_off", ["", "1"])
def test_a_program_with_no_rows(switched_off, monkeypatch):
    monkeypatch.setenv(compiled.SWITCH, switched_off)
    program = Program()
    trace = Affine.variables(program.declare("hermitian", 1, 3)[0, :3]).sum()
    assert solvers.solve(program, Cost(trace + 2.0), "native").objective == pytest.approx(2.0)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false", "true", "cc '-O"])
def test_a_compiler_that_does_not_work_gives_the_error_that_the_installer_catches(compiler, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(OSError):
        build.compile_into(tmp_path)


def test_a_library_from_other_sources_is_not_loaded(tmp_path, monkeypatch):
    folder = shutil.copytree(build.FOLDER, tmp_path / "kernel")
    monkeypatch.setattr(build, "FOLDER", folder)
    name = build.library_name()
    with (folder / "panels.h").open("a") as source:
        source.write("\n")
    assert build.library_name() != name
    monkeypatch.setattr(compiled, "FOLDER", folder)
    assert compiled._load.__wrapped__() is None


@needs_kernel
def test_one_variable_in_a_hundred_rows_does_not_break_the_factorisation_down():
    places = [(f"{street}{pole}", phase) for street in "ns" for pole in range(1, 7) for phase in "abc"] * 4
    unit = {"kw": 2, "control": "curtail", "q_min_kvar": 0, "q_max_kvar": 0}
    roofs = [{"name": f"pv{k}", "bus": bus, "phases": phase, **unit} for k, (bus, phase) in enumerate(places)]
    changes = {"dg": roofs, "sop": [], "limits": {"v_min": 0.9, "v_max": 1.1}, "objective": {"curtailment": 1}}
    model = sdpflow.relax(sdpflow.load("lv-rooftop", changes))
    export = cp.Variable()
    equal = [cp.real(model.power(roof["name"])) == export for roof in roofs]
    bound = model.bound(equal, solver="native")
    assert bound == pytest.approx(0.0, abs=1e-6)  # no limit binds, so nothing is curtailed
