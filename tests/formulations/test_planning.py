"""Real converters and batteries, weighted steps and sizes, against closed forms, sweeps and enumeration."""

import itertools

import numpy as np
import pytest
from lifts import evaluator_of, planning_study_of
from planning_studies import LOSSY, SOP, TWO_STREETS, horizon, market, planned
from random_feeders import small_study, two_bus, two_bus_flow
from scipy.optimize import linprog, minimize_scalar

import sdpflow
from experiments.peers import ipopt
from sdpflow.workflows.site.candidates import without
from sdpflow.workflows.site.pool import Pool
from sdpflow.workflows.site.prices import PriceBounds


def powers(result):
    return [step.dispatch[0].p_kw for step in result.steps]


@pytest.mark.parametrize(
    "model, prices, battery, expected, stored",
    [
        ("sdp", [1, 2], LOSSY, [-50 / 0.9, 50 * 0.8], [100, 50]),
        ("sdp", [1, 1.3], LOSSY, [0, 0], [50, 50]),
        *(
            (model, [1, 2], LOSSY | {"idle_loss": 0.02, "soc_end": 0.2}, [-50 / 0.9 - 2, 80 * 0.8 - 2], [100, 20])
            for model in ("sdp", "socp", "linear", "iterative")
        ),
    ],
)
def test_a_battery_matches_the_closed_form_on_two_steps(prices, battery, expected, stored, model, tmp_path):
    result = sdpflow.solve(market(tmp_path, prices, battery), model=model)
    assert result.feasible and result.before.feasible
    assert powers(result) == pytest.approx(expected, abs=1e-3)
    assert [step.stored[0].kwh for step in result.steps] == pytest.approx(stored, abs=1e-3)
    assert result.objective == pytest.approx(np.dot(prices, 200 - np.array(expected)) / 1000, rel=1e-5)
    assert model != "sdp" or result.proof.status == "optimal"


def least_cost_of_any_modes(prices):
    """The least of one linear program for each choice of charging or discharging in each step."""
    best = np.inf
    for modes in itertools.product([(0.9, -100, 0), (1 / 0.8, 0, 100)], repeat=len(prices)):
        given_up = np.tril(np.ones(len(prices))) * [mode[0] for mode in modes]
        room = np.full(2 * len(prices), 50)
        bounds = [mode[1:] for mode in modes]
        found = linprog(-np.array(prices), np.vstack([given_up, -given_up]), room, given_up[-1:], [0], bounds)
        best = min(best, (200 * sum(prices) + found.fun) / 1000)
    return best


@pytest.mark.parametrize("prices", [[-1, -1], [-1, -2, 3], [2, -1, -1.2, -0.5]])
def test_a_battery_that_is_paid_to_waste_energy_never_charges_and_discharges_at_once(prices, tmp_path):
    """At a price below 0 the relaxed line would burn power too, so it has a current limit that no dispatch nears."""
    result = sdpflow.solve(sdpflow.load(market(tmp_path, prices, LOSSY), {"limits.i_max_a": 400}))
    best = least_cost_of_any_modes(prices)
    assert (result.feasible, result.proof.status) == (True, "optimal")
    assert result.objective == pytest.approx(best, rel=1e-4)
    assert result.proof.lower_bound <= best + 1e-6
    changes = np.diff([50, *(step.stored[0].kwh for step in result.steps)])
    assert changes == pytest.approx([-p * (0.9 if p < 0 else 1 / 0.8) for p in powers(result)], abs=1e-9)


def test_a_storage_that_is_taken_over_brings_its_efficiencies(tmp_path):
    script = """New Line.l phases=1 bus1=s.1 bus2=t.1 rmatrix=[1e-6] xmatrix=[1e-6] cmatrix=[0]
        New Load.p phases=1 bus1=t.1 kv=1 kw=200 kvar=0
        New Storage.s phases=1 bus1=t.1 kv=1 kwrated=100 kva=100 kwhrated=100 %stored=50 %reserve=0 %EffDischarge=80"""

    def solved(prices, **keys):
        ess = [{"name": "ess", "element": "storage.s", **keys}]
        steps = horizon(tmp_path, price=prices)
        return powers(
            sdpflow.solve(small_study(tmp_path, script, ess=ess, horizon=steps, objective={"energy_cost": 1}))
        )

    assert solved([1, 1.1]) == pytest.approx([0, 0], abs=1e-3)
    assert solved([1, 2]) == pytest.approx([-50 / 0.9, 40], abs=1e-3)
    assert solved([1, 2], charge_efficiency=1) == pytest.approx([-50, 40], abs=1e-3)


@pytest.mark.parametrize("stated", [0.9, 90])
def test_a_pandapower_storage_brings_its_efficiency(stated, tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    source, far = pp.create_buses(net, 2, 10)
    pp.create_ext_grid(net, source)
    pp.create_line_from_parameters(net, source, far, 1, 1e-3, 1e-3, 0, 1)
    pp.create_storage(net, far, 0, 0.3, sn_mva=0.3, soc_percent=50, efficiency_percent=stated)
    ess = {"name": "ess", "element": "storage.*", "kva_cost": 1e-6}
    keys = {"ess": [ess], "objective": {"energy_cost": 1, "capital": 1}}
    result = sdpflow.solve(sdpflow.load(net, keys | {"horizon": horizon(tmp_path, price=[1, 2])}))
    assert powers(result) == pytest.approx([-50 / 0.9, 45], abs=1e-2)
    assert sdpflow.to_pandapower(result, net).asymmetric_sgen.sn_mva.item() == pytest.approx(0.15 / 0.9, rel=1e-3)


def sop_loss(given, rating):
    """The whole loss if the soft open point gives `given` at bus a and no reactive power, all in per unit."""

    def converter(p):
        return 0.002 * rating + 0.005 * abs(p) + 0.01 * p**2 / rating

    drawn = given
    for _ in range(50):
        drawn = given + converter(given) + converter(drawn)
    lines = two_bus_flow(0.04, 0.03, 0.9 - given, 0.3)[1] + two_bus_flow(0.04, 0.03, 0.1 + drawn, 0.02)[1]
    return lines + drawn - given


REAL_SOP = SOP | {"idle_loss": 0.002, "quadratic_loss": 0.01, "q_min_kvar": 0, "q_max_kvar": 0}


@pytest.mark.parametrize("model", ["sdp", "socp", "iterative"])
def test_idle_and_quadratic_losses_match_a_search_over_the_closed_form(model, tmp_path):
    best = minimize_scalar(sop_loss, bounds=(0, 0.5), args=(0.6,), options={"xatol": 1e-9})
    result = sdpflow.solve(small_study(tmp_path, TWO_STREETS, sop=[REAL_SOP]), model=model)
    assert result.feasible and result.before.feasible
    assert (
        result.loss_kw / 1000
        == pytest.approx(result.objective)
        == pytest.approx(best.fun, rel=1e-7 if model == "sdp" else 1e-3)
    )
    assert model != "sdp" or (result.proof.status == "optimal" and result.proof.lower_bound <= best.fun * (1 + 1e-8))


def test_a_converter_with_a_quadratic_loss_is_built_larger_than_its_power_needs(tmp_path):
    def best_at(rating):
        return minimize_scalar(sop_loss, bounds=(0, 0.95 * rating), args=(rating,)).fun + 1e-3 * rating

    best = minimize_scalar(best_at, bounds=(0.05, 0.6))
    study = small_study(tmp_path, TWO_STREETS, sop=[REAL_SOP | {"kva_cost": 1e-6}], objective={"loss": 1, "capital": 1})
    result = sdpflow.solve(study)
    assert (result.feasible, result.proof.status) == (True, "optimal")
    assert result.objective == pytest.approx(best.fun, rel=1e-6)
    assert result.sizes[0].kva == pytest.approx(1000 * best.x, rel=0.01) and best.x > 0.3
    for name in ("dispatch", "sizes"):
        result.tables()[name].to_csv(tmp_path / f"{name}.csv", index=False)
    for given in (result, tmp_path / "dispatch.csv"):
        graded = sdpflow.evaluate(study, given)
        assert graded.feasible and graded.objective == pytest.approx(result.objective, rel=1e-7)
        assert graded.sizes[0].kva == pytest.approx(result.sizes[0].kva)


@pytest.mark.parametrize("limits", [{}, {"v_min": 0.972}])
def test_a_sized_sop_is_proven_and_no_worse_than_a_sweep_over_ratings(limits, tmp_path):
    result = sdpflow.solve(planned(tmp_path, [SOP | {"kva_cost": 1e-4}], limits=limits))
    (size,) = result.sizes
    assert (result.feasible, result.proof.status, size.device, size.kwh) == (True, "optimal", "sop", None)
    assert result.terms["capital"] == pytest.approx(1e-4 * size.kva)
    assert result.terms["loss"] == pytest.approx(np.dot([5, 1, 2], [step.loss_kw for step in result.steps]) / 1000)
    swept = []
    for kva in size.kva * np.array([0.9, 0.99, 1.0001, 1.01, 1.1]):
        fixed = sdpflow.solve(planned(tmp_path, [SOP | {"kva": kva}], limits=limits), prove=False)
        swept.append(fixed.objective + 1e-4 * kva if fixed.feasible else np.inf)
    assert result.proof.lower_bound <= result.objective <= min(swept) * (1 + 1e-7)
    assert np.argmin(swept) == 2


@pytest.mark.parametrize("model", ["sdp", "socp", "iterative"])
def test_of_several_candidates_the_useless_one_is_not_built(model, tmp_path):
    sops = [SOP | {"kva_cost": 1e-4}, SOP | {"name": "far", "buses": ["a", "c"], "kva_cost": 1e-3, "idle_loss": 0.01}]
    result = sdpflow.solve(planned(tmp_path, sops), model=model)
    alone = sdpflow.solve(planned(tmp_path, sops[:1]))
    assert result.feasible and result.objective == pytest.approx(alone.objective, rel=1e-3)
    assert [size.kva for size in result.sizes] == [pytest.approx(alone.sizes[0].kva, rel=0.05), 0]


def test_a_battery_is_sized_as_the_closed_form_says(tmp_path):
    """Each kW of charge earns (2 × 0.72 − 1) / 1000 and needs 1 kVA and 1.8 kWh, so it pays up to the largest kVA."""
    objective = {"energy_cost": 1, "capital": 1e-3}
    for kwh_cost, kva in ((0.18, 100), (0.2, 0)):
        battery = LOSSY | {"kwh": 500, "kva_cost": 0.1, "kwh_cost": kwh_cost}
        result = sdpflow.solve(market(tmp_path, [1, 2], battery, objective=objective))
        assert (result.feasible, result.proof.status) == (True, "optimal")
        assert (result.sizes[0].kva, result.sizes[0].kwh) == pytest.approx((kva, 1.8 * kva), abs=0.02)
        assert result.terms["capital"] == pytest.approx(kva * (0.1 + 1.8 * kwh_cost), abs=0.01)


def test_the_least_inverter_that_holds_a_voltage_is_found_with_capital_alone(tmp_path):
    der = [{"name": "der", "bus": "t", "kva": 900, "control": "q", "kva_cost": 50}]
    result = sdpflow.solve(two_bus(tmp_path, der=der, limits={"v_min": 0.99}, objective={"capital": 1}))
    assert (result.feasible, result.proof.status) == (True, "optimal")
    assert two_bus_flow(0.02, 0.04, 0.5, 0.2 - result.sizes[0].kva / 1000)[0] == pytest.approx(0.99, abs=1e-6)


@pytest.mark.parametrize("model", ["sdp", "socp", "iterative"])
def test_a_shared_setting_is_the_best_for_the_weighted_scenarios(model, tmp_path):
    loads, weights = np.array([0.2, 1.0, 0.6]), np.array([0.7, 0.3, 0.0])
    steps = horizon(tmp_path, {"shared": ["DER"]}, load=loads, weight=weights)
    study = two_bus(tmp_path, der=[{"name": "der", "bus": "t", "kva": 400, "control": "q"}], horizon=steps)
    best = minimize_scalar(lambda q: weights @ two_bus_flow(0.02, 0.04, 0.5 * loads, 0.2 * loads - q)[1])
    result = sdpflow.solve(study, model=model)
    assert result.feasible and result.objective == pytest.approx(best.fun, rel=1e-3)
    assert len({step.dispatch[0].q_kvar for step in result.steps}) == 1
    assert model != "sdp" or result.proof.status == "optimal"
    replay = evaluator_of(study).dispatched(np.array([[0.03j], [0], [0]]))
    assert (replay.violations[0][0].limit, replay.violations[0][0].value) == ("shared", pytest.approx(20))


def test_a_shared_lossless_sop_is_solved_though_its_rows_repeat(tmp_path):
    result = sdpflow.solve(planned(tmp_path, [SOP | {"loss_coefficient": 0}], {"shared": ["sop"]}))
    assert (result.feasible, result.proof.status) == (True, "optimal")
    assert len(set(powers(result))) == 1


def test_storage_cycles_within_each_day(tmp_path):
    prices, weights = [1, 2, 5, 4], [3, 3, 1, 1]
    result = sdpflow.solve(market(tmp_path, prices, {}, {"cycle_steps": 2}, weight=weights))
    assert powers(result) == pytest.approx([-50, 50, 50, -50], abs=1e-3)
    assert result.objective == pytest.approx((3 * (250 + 300) + 750 + 1000) / 1000, rel=1e-5)
    daily = market(tmp_path, np.repeat(prices, 12), {}, {"step_minutes": 720}, weight=np.repeat(weights, 12))
    assert [step.stored[0].kwh for step in sdpflow.solve(daily).steps] == pytest.approx([100, 50, 0, 50], abs=1e-2)


@pytest.mark.parametrize("seed", [2, 5])
def test_all_of_it_at_once_agrees_with_ipopt(seed, tmp_path):
    study = planning_study_of(seed, tmp_path)
    result, peer = sdpflow.solve(study), ipopt.optimise(study)
    assert peer.success and result.proof.status == "optimal"
    assert result.proof.lower_bound <= peer.objective == pytest.approx(result.objective, rel=1e-6)


def test_site_ranks_ratings_by_their_cost(tmp_path):
    study = planned(tmp_path, [SOP | {"kva_cost": 1e-5}])
    rows = sdpflow.site(study, pairs=[("a", "b")], kva=[500, 600]).rows
    assert [(row.kva, row.sized_kva) for row in rows] == [(500, 500), (600, 600)]
    assert rows[1].objective - rows[0].objective == pytest.approx(1e-3, rel=1e-3)
    (sized,) = sdpflow.site(study, pairs=[("a", "b")]).rows
    assert sized.sized_kva < 500 and sized.objective < rows[0].objective


def test_the_screening_of_sites_bounds_each_place_over_weighted_steps(tmp_path):
    """The weights are far below 1, so a bound that forgot them on the converters' loss would be too high."""
    steps = horizon(tmp_path, {"shared": ["sop"]}, load=[1.0, 0.6], weight=[0.02, 0.01])
    sop = SOP | {"buses": ["18", "33"], "loss_coefficient": 0.02, "kva_cost": 1e-7}
    study = sdpflow.load("baran-wu-33", {"sop": [sop], "horizon": steps, "objective": {"loss": 1, "capital": 1}})
    bare, rated = without(study, study.settings.sop[0]), study.settings.sop[0].model_copy(update={"kva_min": 600})
    shared = Pool(bare, rated, ("18", "33"))
    members = np.array([[[shared.converter[bus, phase] for bus in ("18", "33")] for phase in "abc"]])
    prices = PriceBounds(shared, members)
    prices.learn(screening := shared.screen(members, "auto"), np.array([0]))
    best = sdpflow.solve(sdpflow.load(study, {"sop.kva_min": 600, "horizon.shared": []}), prove=False).objective
    assert best * (1 - 1e-3) < prices.bounds[0] <= screening.bound * (1 + 1e-6) < best * (1 + 2e-6)


def test_reconfigure_refuses_weights_by_name(tmp_path):
    with pytest.raises(sdpflow.InputError, match=r"reconfigure cannot use horizon\.weight"):
        sdpflow.reconfigure(planned(tmp_path, []))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"ess.soc_end": 0.9, "ess.soc_max": 0.8}, "soc_min <= soc_end <= soc_max"),
        ({"ess.charge_efficiency": 90}, "charge_efficiency"),
        ({"ess.quadratic_loss": 0.3}, "should be below 0.5"),
        ({"ess.kva_min": 10}, "kva_min needs kva_cost"),
        ({"ess.kva_min": 200, "ess.kva_cost": 1}, "kva_min is above its rating"),
        ({"dg": [{"name": "pv", "bus": "t", "kw": 1, "kva_cost": 1}]}, "kva_cost needs control"),
        ({"dg": [{"name": "pv", "bus": "t", "kw": 1}], "horizon.shared": ["pv"]}, '"pv" is not dispatched'),
        ({"horizon.shared": ["es"]}, 'no device, regulator or capacitor is named "es"'),
        ({"horizon.cycle_steps": 2}, "not a whole number of cycles"),
        ({"horizon.weight": "price"}, "should lie between 0 and .* at step 2"),
    ],
)
def test_bad_input_is_named(changes, message, tmp_path):
    with pytest.raises(sdpflow.InputError, match=message):
        sdpflow.solve(sdpflow.load(market(tmp_path, [1, -1, 1], {}), changes))
