"""The screening of a long list, against solving its places one by one."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from siting_studies import forked_study

import sdpflow
from sdpflow.workflows.site.pool import Pool
from sdpflow.workflows.site.prices import least_change

DAY = {"profiles": "synthetic", "load": "load", "step_minutes": 720}
STORE = {"name": "e", "bus": "3", "kva": 30, "kwh": 600}


def solved_alone(study, row):
    changes = {"sop.link.buses": row.buses, "sop.link.phases": row.phases}
    result = sdpflow.solve(sdpflow.load(study, changes), prove=False)
    return result.objective if result.feasible else np.inf


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": {"loss": 0.7, "current_unbalance": 0.1}, "sop.dc_link": "shared", "sop.q_max_kvar": 40},
        {"limits.v_min": 0.978},
        {"horizon": DAY, "ess": [STORE]},
    ],
    ids=["shared link, reactive limit", "most places infeasible", "a day with storage"],
)
def test_the_bounds_hold_and_the_leading_places_are_right(changes):
    study = forked_study(changes)
    result = sdpflow.site(study, all_pairs=True, top=2)
    rows = result.rows[:8] + result.rows[8::5]
    true = np.array([solved_alone(study, row) for row in rows])
    assert len(result.rows) == 28 and result.rankings[0].screened >= 14
    assert result.rankings[0].proven_ranks >= 2 and not result.domain
    assert [row.objective for row in result.rows[:2]] == pytest.approx(np.sort(true)[:2], rel=1e-6)
    for row, objective in zip(rows, true, strict=True):
        assert row.lower_bound is None or row.lower_bound <= objective * (1 + 1e-7)
        assert row.feasible is not False or objective == np.inf
        assert (row.objective is None) == (row.status != "solved")
    assert ("limits.v_min" in changes) == (not result.without.feasible) == np.isinf(true).any()


@pytest.mark.parametrize("count", [1, 2, 6])
def test_the_price_bound_is_the_least_that_a_link_can_cost(count):
    random = np.random.default_rng(count)
    for _ in range(3):
        y = 0.1 * (random.normal(size=count) + 1j * random.normal(size=count))
        p, q, t = cp.Variable(count), cp.Variable(count), cp.Variable(count)
        limits = [cp.norm(cp.vstack([p, q]), axis=0) <= t, t <= 0.5, cp.sum(p + 0.03 * t) == 0]
        least = cp.Problem(cp.Minimize(y.real @ p + y.imag @ q + 0.7 * 0.03 * cp.sum(t)), limits).solve()
        assert least - 1e-4 <= least_change(y, np.ones(count, bool), 0.5, 0.03, 0.7) <= least + 1e-8


def test_with_too_small_a_budget_the_winner_is_only_the_best_found():
    result = sdpflow.site(forked_study({"sop.kva": 900}), hops=4, max_solves=2)
    (ranking,) = result.rankings
    assert ranking.screenings + ranking.solved == 2 and ranking.proven_ranks == 0
    assert ranking.undecided == sum(not row.ruled_out for row in result.rows[1:]) > 0
    assert result.summary.startswith("The best found of")
    assert any("--max-solves" in note for note in result.notes)


def test_a_bound_on_the_stand_in_for_angles_rules_nothing_out():
    study = forked_study({"objective": {"loss": 1, "angle_balance": 1}})
    result = sdpflow.site(study, all_pairs=True, max_solves=3, prove=False)
    assert not any(row.ruled_out or row.lower_bound for row in result.rows)
    assert any("bounds nothing" in note for note in result.notes)


def test_what_the_screening_assumes_is_said():
    result = sdpflow.site(forked_study(delta=True), all_pairs=True, max_solves=3, prove=False)
    assert result.domain and set(result.domain) <= set(result.notes)
    assert "rest on the conditions" in result.summary


def test_a_screening_that_a_dispatch_disproves_is_withdrawn(monkeypatch):
    honest = Pool.screen
    monkeypatch.setattr(Pool, "screen", lambda *arguments: replace(honest(*arguments), bound=1.0))
    result = sdpflow.site(forked_study(), all_pairs=True, top=1)
    assert not any(row.ruled_out for row in result.rows if row.status == "screened")
    assert "best found" in result.summary and any("withdrawn" in note for note in result.notes)
