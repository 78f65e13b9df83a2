"""The SDP is a relaxation: the lift of any power flow that keeps the limits satisfies it, at the same cost."""

import numpy as np
import pytest
from lifts import any_dispatch, evaluator_of, study_of
from random_feeders import random_study

from sdpflow.conic.affine import Affine
from sdpflow.exactness.solution import branch_flow_model, port_ranges
from sdpflow.formulations.branch_flow.load_laws import Ranges, envelope
from sdpflow.formulations.branch_flow.network import sdp_network
from sdpflow.formulations.limits import LIMITS, check_limits
from sdpflow.formulations.objective import ANGLE_TERMS, TERMS
from sdpflow.io.study_file import revise
from sdpflow.study.problem import build_problem

KEYS = {"v_min": "v_min", "v_max": "v_max", "i_max": "i_max_a", "vuf_max": "vuf_max", "neutral_v_max": "neutral_v_max"}
"""The study's key for each limit that takes a number."""


def lifted(evaluator, dispatch):
    """The relaxation, the replay, and the lift with its slacks and stored energies as the equations give them."""
    relaxation = branch_flow_model(evaluator, port_ranges(evaluator)[0])
    replay = evaluator.dispatched(dispatch)
    x = relaxation.lift(replay.states)
    rows = Affine.stack(relaxation.program.equalities)
    unknown = [index for index in variables(relaxation, "nonneg") if x[index] == 0]
    columns = rows.matrix(len(x))[:, unknown]
    used = np.flatnonzero(np.diff(columns.indptr))
    x[unknown] = np.linalg.lstsq(columns[used].toarray(), -rows.value(x)[used])[0]
    return relaxation, replay, x


def variables(relaxation, kind):
    return [index for cones in relaxation.program.cones if cones.kind == kind for index in cones.index[:, 0]]


def outside_ranges(relaxation, x):
    ranges = [(expression.value(x), lower, upper) for expression, lower, upper in relaxation.program.ranges]
    return max(np.maximum(lower - value, value - upper).max(initial=0.0) for value, lower, upper in ranges)


def limits_just_met(study, dispatch):
    """For each key, the value at which the dispatch has no room left."""
    loose = {"v_min": 0.5, "v_max": 2, "i_max_a": 1e5, "vuf_max": 0.9, "neutral_v_max": 0.9}
    evaluator = evaluator_of(revise(study, {f"limits.{key}": value for key, value in loose.items()}))
    values = {}
    for state in evaluator.dispatched(dispatch).states:
        for check in check_limits(evaluator.cache.limits, state.V, state.I):
            values.setdefault(KEYS[check.limit], []).extend(check.value)
    return {key: float(min(found) if key == "v_min" else max(found)) for key, found in values.items()}


def with_room(limits, room):
    return {f"limits.{key}": value * (1 - room if key == "v_min" else 1 + room) for key, value in limits.items()}


@pytest.mark.parametrize("seed", range(24))
def test_the_lift_of_any_power_flow_satisfies_the_sdp(seed, tmp_path):
    study = study_of(seed, tmp_path)
    dispatch = any_dispatch(evaluator_of(study), np.random.default_rng(seed))
    evaluator = evaluator_of(revise(study, with_room(limits_just_met(study, dispatch), 1e-4)))
    relaxation, replay, x = lifted(evaluator, dispatch)
    assert replay.feasible

    tolerance = 2e-6 if sdp_network(evaluator.cache.flow).approximations else 1e-9
    assert np.abs(Affine.stack(relaxation.program.equalities).value(x)).max() < tolerance
    assert outside_ranges(relaxation, x) < 1e-9
    assert x[variables(relaxation, "nonneg")].min(initial=0.0) > -1e-6  # as shares of an envelope's or a store's size
    for step, true in zip(relaxation.steps, replay.terms, strict=True):
        for name in TERMS:
            accuracy = {"rel": 0.15} if name in ANGLE_TERMS else {"rel": 1e-5, "abs": tolerance}  # angles are stand-ins
            assert step.terms[name].value(x) == pytest.approx(true[name], **accuracy), name


@pytest.mark.parametrize("seed", [1, 3, 4, 8])
def test_the_lift_of_a_power_flow_that_breaks_a_limit_breaks_it_in_the_sdp(seed, tmp_path):
    study = study_of(seed, tmp_path)
    dispatch = any_dispatch(evaluator_of(study), np.random.default_rng(seed))
    for key, value in limits_just_met(study, dispatch).items():
        relaxation, replay, x = lifted(evaluator_of(revise(study, with_room({key: value}, -1e-3))), dispatch)
        assert {KEYS[violation.limit] for violation in replay.violations[0]} == {key}
        assert 1e-3 < outside_ranges(relaxation, x) < 3e-3, key  # the rows are squares


def test_every_limit_is_tried_here():
    assert set(LIMITS) == {*KEYS, "transformer_ratings"}  # which has no number to set; see test_limits.py


@pytest.mark.parametrize("seed", range(1, 4))
def test_an_envelope_holds_its_law_over_the_whole_range_and_touches_it_on_both_sides(seed, tmp_path):
    demand = build_problem(random_study(seed, tmp_path)).demand
    nominal = demand.nominal_voltage
    magnitudes = nominal * np.linspace(0.85, 1.1, 2001)[:, None]

    def law(at):
        return demand.law(demand.step(0), at).imag

    band = envelope(demand, demand.step(0), Ranges(nominal, magnitudes[0], magnitudes[-1]), law)
    wide = band.greatest - band.least > 1e-9
    position = (law(magnitudes) - band.slope * magnitudes**2 - band.least)[:, wide] / (band.greatest - band.least)[wide]
    assert wide.any()
    assert 0 <= position.min(axis=0).min() <= position.min(axis=0).max() < 0.01
    assert 0.99 < position.max(axis=0).min() <= position.max(axis=0).max() <= 1
