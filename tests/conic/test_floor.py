"""A cost is bounded below without a solve only where that follows from its cones."""

import numpy as np
import pytest
from random_feeders import two_bus

import sdpflow
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.floor import cost_floor
from sdpflow.conic.program import Program
from sdpflow.formulations import objective


def test_each_kind_of_cone():
    program = Program()
    free = program.free(1)
    t, s = program.disc(1)
    first, second, cross, _ = map(Affine.variables, program.declare("hermitian", 1, 2).T)
    assert cost_floor(program, Cost(t + s.real + first + 2.0, squares=free, moduli=free)) == 2.0
    for unbounded in (free, t + s.real * 1.1, first - second, first + cross):
        assert cost_floor(program, Cost(unbounded)) == -np.inf


def test_a_term_that_is_no_norm_keeps_its_negative_bound(tmp_path, monkeypatch):
    """Rewarded for active power, a 300 kVA inverter gives all of it: −0.3 per unit."""
    monkeypatch.setitem(objective.TERMS, "effort", lambda context: Cost(-context.devices.power.real))
    study = two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 300}], objective={"effort": 1})
    result = sdpflow.solve(study)
    assert (result.objective, result.lower_bound) == pytest.approx((-0.3, -0.3), rel=1e-5)


def test_a_norm_that_reaches_zero_has_the_bound_zero(tmp_path):
    study = two_bus(tmp_path, der=[{"name": "d", "bus": "t", "kva": 300}], objective={"effort": 1})
    assert 0.0 <= sdpflow.solve(study).lower_bound < 1e-12
