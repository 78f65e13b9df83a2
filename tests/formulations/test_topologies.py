"""The arcs of the radial topologies and their relaxation, held against enumeration in OpenDSS."""

from dataclasses import replace

import numpy as np
import pytest

import sdpflow
from experiments.topologies import enumerated, radial_topologies, random_case
from sdpflow.conic import solvers
from sdpflow.conic.solution import SolverOptions
from sdpflow.formulations.topologies.arcs import arcs_of
from sdpflow.formulations.topologies.model import TopologyRelaxation
from sdpflow.study.problem import build_problem, configured


def _leaves(arcs, allowed):
    undecided = np.flatnonzero(arcs.undecided(allowed))
    if len(undecided):
        yield from _leaves(arcs, arcs.avoiding(allowed, undecided[0]))
        yield from _leaves(arcs, arcs.using(allowed, undecided[0]))
    elif not arcs.is_empty(allowed):
        yield allowed


def _open_lines(case, arcs, topology):
    is_open = {
        switch.name for switch, closed in zip(arcs.radial.switches, arcs.closed(topology), strict=True) if not closed
    }
    return tuple(name for name in case.switches if name in is_open)


def _bounds(case):
    """The relaxation of all the topologies, and its bound with the arcs' weights held at each topology in turn."""
    problem = build_problem(case.study)
    arcs = arcs_of(problem)
    radial = configured(problem, arcs.configuration(arcs.closed(arcs.nearest_to_own())))
    relaxation = TopologyRelaxation(arcs, problem, radial, [0])
    bounds = {}
    for topology in _leaves(arcs, arcs.every_topology):
        model = relaxation.model(arcs.every_topology)
        model.program.equal((model.weights - 1.0 * topology)[np.flatnonzero(arcs.undecided(arcs.every_topology))])
        solution = solvers.solve(model.program, model.cost, "native", SolverOptions(1e-7))
        bounds[_open_lines(case, arcs, topology)] = solution.bound
    return relaxation, bounds


@pytest.mark.parametrize("seed", range(8))
def test_splitting_on_arcs_reaches_each_radial_topology_once(seed, tmp_path):
    case = random_case(seed, tmp_path)
    arcs = arcs_of(build_problem(case.study))
    reached = [_open_lines(case, arcs, topology) for topology in _leaves(arcs, arcs.every_topology)]
    assert sorted(reached) == sorted(radial_topologies(case))


@pytest.mark.parametrize("seed", [0, 12, 21, 22, 25])
def test_no_constraint_cuts_off_a_power_flow_of_opendss(seed, tmp_path):
    case = random_case(seed, tmp_path)
    _, bounds = _bounds(case)
    feasible = {opened: value for opened, value in enumerated(case, {}).items() if np.isfinite(value)}
    assert len(feasible) > 1
    for opened, value in feasible.items():
        assert bounds[opened] <= value + 1e-6 * abs(value)
        assert bounds[opened] > value - 0.7 * abs(value)


def test_totals_are_exact_on_a_balanced_feeder_with_a_dangling_cable_and_export(tmp_path):
    case = random_case(0, tmp_path)
    lines = [line for line in case.script.splitlines() if not line.startswith(("New Load", "New Generator"))]
    loads = [
        f"New Load.{bus} bus1={bus} kv=12.47 kw={kw} kvar=200 vminpu=0.3 vmaxpu=1.7"
        for bus, kw in {"b1": 600, "b2": -1800, "b3": 900}.items()
    ]
    script = "\n".join([*lines[:-2], *loads, *lines[-2:]])
    (tmp_path / "balanced.dss").write_text(f"{script}\nOpen Line.t0 2\nLine.t1.enabled=no\n")
    study = sdpflow.load(tmp_path / "balanced.dss", {"switches.choose": case.switches, "limits.v_min": 0.9})
    case = replace(case, study=study, script=script, dangling=["t0"], settings=[(0, 1)])
    relaxation, bounds = _bounds(case)
    assert relaxation.blocks.has_totals
    assert bounds == pytest.approx(enumerated(case, {}), rel=1e-4)
