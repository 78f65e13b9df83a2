"""Studies and dispatches for the tests that lift a power flow into a relaxation."""

import numpy as np
import pytest
from random_feeders import a_short_day, random_four_wire_study, random_study

from sdpflow.conic.affine import Affine
from sdpflow.conic.duality import least_eigenvalues
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.formulations.devices import realise
from sdpflow.formulations.objective import TERMS
from sdpflow.study.problem import build_problem

EVERY_TERM = {"objective": dict.fromkeys(TERMS, 1.0), "match": {"bus": "b2", "v_pu": 0.99, "angle_deg": 2}}


def study_of(seed, folder):
    """Every fourth has four wires, every third of the others a loop, and every fifth a horizon with storage."""
    changes = EVERY_TERM | {"limits": {"reference": "neutral"} if seed % 8 == 0 else {}}
    if seed % 5 == 0:
        changes |= a_short_day(seed, folder, kva=10, dc_link=("per-phase", "shared")[seed % 2])
    if seed % 4 == 0:
        return random_four_wire_study(seed, folder, changes=changes)
    changes |= {"dg.control": "curtail", "sop.dc_link": ("per-phase", "shared")[seed % 2]}
    return random_study(seed, folder, meshed=seed % 3 == 0, changes=changes)


def evaluator_of(study):
    return Evaluator(ProblemCache(build_problem(study)), list(range(study.steps)))


def any_dispatch(evaluator, rng):
    """Within the devices' own limits: what a store gives in one step it takes in the others."""
    phases = evaluator.problem.demand.device_phases
    shape = (len(evaluator.steps), len(phases))
    wish = phases.rating * rng.uniform(0, 1.2, shape) * np.exp(2j * np.pi * rng.random(shape))
    stores = phases.of("ess")
    wish[:, stores] = 0.25 * (wish[:, stores] - wish[:, stores].mean(axis=0))
    rows = zip(evaluator.steps, wish, strict=True)
    return np.array([realise(phases, step.idle, row, np.zeros(len(row))) for step, row in rows])


def planning_study_of(seed, folder, quadratic_loss=0.002):
    """A short day of weighted steps, whose devices are sized, lossy, and by turns balanced or shared."""
    changes = a_short_day(seed, folder, kva=30, dc_link=("per-phase", "shared")[seed % 2])
    changes["horizon"] |= {"weight": "load", "shared": ["sop"] * (seed % 3 == 1)}
    real = {"idle_loss": 1e-3, "quadratic_loss": quadratic_loss, "balanced": seed % 3 == 2}
    changes["ess"][0] |= real | {"charge_efficiency": 0.9, "discharge_efficiency": 0.95, "kwh_cost": 1e-5}
    changes["ess"][0] |= {"kva_cost": 1e-5, "kva_min": 5} if seed % 4 < 2 else {}
    changes |= {f"sop.{key}": value for key, value in (real | {"kva_cost": 1e-7, "kva_min": 10 * (seed % 2)}).items()}
    changes |= {"dg.control": "curtail", "objective": {"loss": 1, "energy_cost": 0.3, "effort": 0.1, "capital": 1}}
    return random_study(seed, folder, changes=changes)


def any_decision(evaluator, rng):
    """The replay of random sizes, and of a random dispatch within them."""
    phases = evaluator.problem.demand.device_phases
    sizes = np.maximum(rng.uniform(0.6, 1, (len(phases.sized), 2)), phases.least_size[phases.sized])
    wish = any_dispatch(evaluator, rng) * 0.9
    stores = phases.of("ess")
    wish[:, stores] -= wish[:, stores].real.mean(axis=0)
    wish[:, phases.shared] = wish[0, phases.shared]
    rows = zip(evaluator.steps, wish, strict=True)
    return evaluator.dispatched(
        np.array([realise(phases, step.idle, row, 0 * row.real, sizes) for step, row in rows]), sizes
    )


def assert_holds(model, replay):
    x = model.lift(replay.states)
    rows = Affine.stack(model.program.equalities)
    stored = [k for cones in model.program.cones if cones.kind == "nonneg" for k in cones.index[:, 0] if x[k] == 0]
    if np.abs(rows.value(x)).max() >= 1e-8:  # the stored energies and the slacks follow from the equations
        columns = rows.matrix(len(x))[:, stored]
        used = np.flatnonzero(np.diff(columns.indptr))
        x[stored] = np.linalg.lstsq(columns[used].toarray(), -rows.value(x)[used])[0]
    assert np.abs(rows.value(x)).max() < 1e-8
    for expression, lower, upper in model.program.ranges:
        assert (expression.value(x) >= lower - 1e-9).all()
        assert (expression.value(x) <= upper + 1e-9).all()
    for cones in model.program.cones:
        assert least_eigenvalues(cones, x).min() > -1e-9
        if cones.trace is not None:
            assert (cones.of(x)[:, : cones.diagonal].sum(axis=1) <= cones.trace + 1e-9).all()
    assert model.cost.value(x) == pytest.approx(replay.objective, rel=1e-8)
