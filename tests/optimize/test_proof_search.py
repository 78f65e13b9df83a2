"""The search's tree, held against a grid over the one converter of studies that really split."""

import numpy as np
import pytest
from lifts import evaluator_of
from random_feeders import small_study

from sdpflow.optimize.anchoring import anchored
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.optimize.proof_search import ProofSearch

SEEDS = range(4)


def one_converter(seed, folder):
    """The spread of currents or voltages puts no price on current, so the relaxation invents some until it is split."""
    rng = np.random.default_rng(seed)
    kw = rng.uniform(50, 400, 3)
    lines = "New Line.l bus1=s bus2=t r1=.1 x1=.2 r0=.2 x0=.6 c1=0 c0=0\n" + "".join(
        f"New Load.p{k} bus1=t.{k + 1} phases=1 kv=1 kw={kw[k]} kvar={kw[k] / 3} vminpu=.1\n" for k in range(3)
    )
    der = {"name": "d", "bus": "t", "phases": "a", "kva": rng.uniform(200, 500)}
    objective = {("current_spread", "voltage_spread")[seed % 2]: 1, "loss": 0.01}
    return small_study(folder, lines, der=[der], objective=objective, limits={"v_min": 0.8, "v_max": 1.1})


@pytest.fixture(autouse=True)
def no_better_incumbent(monkeypatch):
    """The cut-off then stays at the idle objective, so tightening alone cannot close the gap."""
    monkeypatch.setattr(ProofSearch, "_look_near", lambda *given: None)


def searched(evaluator):
    search = ProofSearch(evaluator, anchored(evaluator, evaluator.idle), evaluator.idle, "auto", Budget(30), 0.01)
    search.run()
    return search


def feasible_grid(evaluator):
    """Each point's value of every variable that has a range, and its true objective."""
    head_unit = anchored(evaluator, evaluator.idle)[0].domain.head_unit
    demand = evaluator.problem.demand
    shares = [complex(p, q) for p in np.linspace(-1, 1, 15) for q in np.linspace(-1, 1, 15) if p**2 + q**2 <= 1]
    for s in shares:
        replay = evaluator.dispatched(s * demand.device_phases.rating[None])
        if replay.feasible:
            (state,) = replay.states
            head = state.I[: len(head_unit)] / head_unit
            point = {"m": np.abs(demand.across @ state.V), "p": s.real, "q": s.imag, "h": [*head.real, *head.imag]}
            yield point, replay.objective


def holds(box, point):
    return all(((box.of(name).T - value) * [[-1], [1]] >= -1e-12).all() for name, value in point.items())


def uncovered(search, grid):
    """The points that lie in no leaf, or that cost less than the bound of a leaf in which they lie."""
    leaves = list(search.tree.root.leaves())
    bounds = [[leaf.bound.value for leaf in leaves if holds(leaf.box, point)] for point, _ in grid]
    return [point for point, own in zip(grid, bounds, strict=True) if max(own, default=np.inf) > point[1] * (1 + 1e-7)]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_point_of_a_grid_lies_in_a_leaf_whose_bound_it_respects(seed, tmp_path):
    evaluator = evaluator_of(one_converter(seed, tmp_path))
    search = searched(evaluator)
    grid = list(feasible_grid(evaluator))
    assert not uncovered(search, grid)
    assert search.tree.bound.value <= min(objective for _, objective in grid)
    assert search.has_split


@pytest.mark.parametrize("kept", [0, 1])
def test_the_grid_notices_a_half_that_is_discarded(kept, tmp_path, monkeypatch):
    honest = ProofSearch._halves
    monkeypatch.setattr(ProofSearch, "_halves", lambda *given: [honest(*given)[kept]])
    evaluator = evaluator_of(one_converter(0, tmp_path))
    assert uncovered(searched(evaluator), list(feasible_grid(evaluator)))
