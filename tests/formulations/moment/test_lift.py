"""The moment relaxation holds every power flow of its region, at its true cost, wherever it is anchored."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from inverter_feeders import ON_CURVES, UNITS, feeder_with
from lifts import any_decision, any_dispatch, assert_holds, evaluator_of, planning_study_of, study_of
from random_feeders import small_study

import sdpflow
from sdpflow.formulations.moment.model import moment_model
from sdpflow.formulations.moment.network import Anchor
from sdpflow.optimize.anchoring import anchored, regions_of, root_box
from sdpflow.optimize.box import Variable


def region_about(setting, state, rng):
    """Random ranges that hold a power flow, some of them with the flow at one end."""
    demand = state.problem.demand
    phases = demand.device_phases
    s = (state.dispatch / np.maximum(phases.rating, 1e-9))[phases.dispatched]
    box = root_box([setting])
    d = phases.to_lossy_stores @ (state.dispatch.real + phases.converter_loss(state.dispatch, state.sizes))
    for variable, values in (("m", np.abs(demand.across @ state.V)), ("p", s.real), ("q", s.imag), ("d", d)):
        for number in setting.network.ports.port if variable == "m" else range(len(values)):
            value = values[number]
            below, above = rng.choice([0, 0.003, 0.03, 0.3, 3], 2) + 1e-9
            box = box.narrowed(Variable(variable, number), value - below, value + above)
    ports = setting.network.ports
    for number, unit in enumerate(ports.units):
        value = unit.read(np.abs(demand.across @ state.V)[ports.port])
        below, above = rng.choice([0, 0.003, 0.03, 3], 2) + 1e-9
        box = box.narrowed(Variable("r", number), value - below, value + above)
    unit = setting.domain.head_unit
    head = state.I[: len(unit)] / unit
    for variable, values in (
        ("e", np.abs(state.problem.grid.monitored.rows @ state.V) ** 2),
        ("h", [*head.real, *head.imag]),
    ):
        for number in range(len(box.of(variable))):
            below, above = rng.choice([0, 0.003, 0.03, 0.3, np.inf], 2) + 1e-9
            box = box.narrowed(Variable(variable, number), values[number] - below, values[number] + above)
    return regions_of(box, 1)[0]


def anywhere(setting, rng):
    """An anchor that is no power flow at all."""
    V, dispatch = setting.anchor.V, setting.anchor.dispatch
    turned = V * rng.uniform(0.9, 1.1, len(V)) * np.exp(1j * rng.uniform(-0.1, 0.1, len(V)))
    return replace(setting, anchor=Anchor(turned, dispatch * np.exp(2j * np.pi * rng.random(len(dispatch)))))


@pytest.mark.parametrize("seed", range(24))
def test_the_lift_of_any_power_flow_satisfies_every_cut_for_any_anchor(seed, tmp_path):
    evaluator, rng = evaluator_of(study_of(seed, tmp_path)), np.random.default_rng(seed)
    settings = anchored(evaluator, evaluator.dispatched(any_dispatch(evaluator, rng)))
    replay = evaluator.dispatched(any_dispatch(evaluator, rng))
    assert replay.feasible
    narrow = [region_about(setting, state, rng) for setting, state in zip(settings, replay.states, strict=True)]
    assert_holds(moment_model(settings, [setting.domain.region for setting in settings]), replay)
    assert_holds(moment_model(settings, narrow), replay)
    assert_holds(moment_model([anywhere(setting, rng) for setting in settings], narrow), replay)


@pytest.mark.parametrize("seed", range(6))
def test_the_lift_of_sized_and_lossy_devices_satisfies_every_cut(seed, tmp_path):
    evaluator, rng = evaluator_of(planning_study_of(seed, tmp_path)), np.random.default_rng(seed)
    settings = anchored(evaluator, any_decision(evaluator, rng))
    replay = any_decision(evaluator, rng)
    assert replay.feasible
    narrow = [region_about(setting, state, rng) for setting, state in zip(settings, replay.states, strict=True)]
    assert_holds(moment_model(settings, [setting.domain.region for setting in settings]), replay)
    assert_holds(moment_model(settings, narrow), replay)


AWKWARD = {
    "an ungrounded ring": """
        New Transformer.t buses=[s u] conns=[delta delta] kvs=[1.732 1.732] kvas=[2000 2000] xhl=3 ppm=0
        New Line.a bus1=u bus2=v r1=.02 x1=.04 r0=.06 x0=.1 c1=0 c0=0
        New Line.b bus1=v bus2=t rmatrix=[.03|.01 .02|0 .01 .04] xmatrix=[.05|.02 .06|.01 .02 .04] cmatrix=[0|0 0|0 0 0]
        New Line.c bus1=t bus2=u r1=.03 x1=.03 r0=.06 x0=.1 c1=0 c0=0
        New Load.v bus1=v.1.2 phases=1 kv=1.732 kw=300 kvar=100 model=5
        New Load.t bus1=t conn=delta kv=1.732 kw=500 kvar=100""",
    "a star point held by its loads alone": """
        New Transformer.t buses=[s u] conns=[delta delta] kvs=[1.732 1.732] kvas=[2000 2000] xhl=3
        New Line.a bus1=u bus2=t r1=.02 x1=.04 r0=.06 x0=.1
        New Load.z bus1=t kv=1.732 kw=900 kvar=100 model=2
        New Load.p bus1=t.2 phases=1 kv=1 kw=30 kvar=10""",
    "a second source, and a switch with no impedance": """
        New Vsource.other bus1=o basekv=1.732 angle=-2 r1=.01 x1=.03 r0=.01 x0=.03
        New Line.a bus1=s bus2=u r1=.02 x1=.04 r0=.06 x0=.1
        New Line.w bus1=u bus2=t r1=1e-12 x1=0 r0=1e-12 x0=0 c1=0 c0=0
        New Line.b bus1=t bus2=o r1=.02 x1=.04 r0=.06 x0=.1
        New Load.p bus1=u kv=1.732 kw=600 kvar=200""",
    "phases that arrive by different paths": """
        New Line.a phases=1 bus1=s.1 bus2=t.1 rmatrix=[.02] xmatrix=[.04]
        New Line.b phases=2 bus1=s.2.3 bus2=u.2.3 r1=.02 x1=.04 r0=.06 x0=.1
        New Line.c phases=2 bus1=u.2.3 bus2=t.2.3 r1=.02 x1=.04 r0=.06 x0=.1
        New Load.u bus1=u.2 phases=1 kv=1 kw=100 kvar=20
        New Load.p bus1=t conn=delta kv=1.732 kw=600 kvar=200""",
    "no load at all": "New Line.a bus1=s bus2=t r1=.02 x1=.04 r0=.06 x0=.1",
}


@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_network_needs_no_special_case(name, tmp_path):
    objective = {"loss": 1, "voltage_unbalance": 1, "angle_balance": 1, "effort": 1, "current_spread": 1}
    study = small_study(tmp_path, AWKWARD[name], der=[{"name": "der", "bus": "t", "kva": 100}], objective=objective)
    evaluator, rng = evaluator_of(study), np.random.default_rng(1)
    settings = anchored(evaluator, evaluator.idle)
    model = moment_model(settings, [settings[0].domain.region])
    assert_holds(model, evaluator.dispatched(any_dispatch(evaluator, rng)))


def test_a_branch_has_the_power_of_the_power_flow():
    evaluator = evaluator_of(sdpflow.load("ieee33-sop"))
    settings = anchored(evaluator, evaluator.idle)
    model = moment_model(settings, [settings[0].domain.region])
    state = evaluator.dispatched(any_dispatch(evaluator, np.random.default_rng(0))).states[0]
    grid = state.problem.grid
    nodes = [branch.nodes[0] for branch in grid.branches]
    conductors = [branch.conductors[1] for branch in grid.branches]
    left = sp.eye_array(len(grid.nodes), format="csr")[nodes]
    right = sp.eye_array(len(state.I), format="csr")[conductors]
    lifted = model.steps[0].power_product(left, right).value(model.lift([state]))
    assert lifted == pytest.approx(state.V[nodes] * state.I[conductors].conj(), abs=1e-10)


@pytest.mark.parametrize(("closed", "largest"), [(0, 10), (1, 16), (2, 22)])
def test_blocks_stay_small(closed, largest):
    study = sdpflow.load("ieee37-ties")
    ties = list(study.settings.switches.sequence[:closed])
    evaluator = evaluator_of(sdpflow.load(study, {"switches": {"close": ties}, "objective": {"loss": 1}}))
    network = anchored(evaluator, evaluator.idle)[0].network
    assert network.sizes.max() <= largest
    assert len(network.blocks) < len(network.problem.grid.bus_nodes)
    assert network.error() < 1e-12


@pytest.mark.parametrize("name", ["both curves", "var priority", "highest phase", "lowest phase", "one phase"])
def test_the_lift_holds_where_inverters_follow_their_curves(name, tmp_path):
    second = "new pvsystem.second bus1=b kv=12.47 kva=300 pmpp=100" * (name == "both curves")
    study = sdpflow.load(feeder_with(tmp_path, *UNITS[name], more=second), ON_CURVES | {"der.kva": 600})
    evaluator, rng = evaluator_of(study), np.random.default_rng(0)
    for _ in range(6):
        (setting,) = anchored(evaluator, evaluator.dispatched(any_dispatch(evaluator, rng)))
        replay = evaluator.dispatched(any_dispatch(evaluator, rng))
        narrow = region_about(setting, replay.states[0], rng)
        assert_holds(moment_model([setting], [setting.domain.region]), replay)
        assert_holds(moment_model([setting], [narrow]), replay)
        assert_holds(moment_model([anywhere(setting, rng)], [narrow]), replay)
