"""A source's shape in every model: each step must be the snapshot with the sources at that step's voltages."""

import pytest
from opendss_days import distance, run_in_opendss

import sdpflow
from sdpflow.report.conversion import convert

NETWORK = """new line.l bus1=s bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=6 units=km
new load.town bus1=b kv=12.47 kw=1500 kvar=600
new load.mill phases=1 bus1=b.1 kv=7.2 kw=300 kvar=100 model=2
set voltagebases=[12.47]
calcv
"""
IMPEDANCE = "r1=0.1 x1=0.5 r0=0.1 x0=0.5"
ONE_SOURCE = f"new circuit.t basekv=12.47 bus1=s {IMPEDANCE} {{0}}\n"
THREE_SOURCES = (
    f"new circuit.t phases=1 basekv=7.2 bus1=s.1 {IMPEDANCE} {{0}}\n"
    f"new vsource.b phases=1 basekv=7.2 bus1=s.2 angle=-120 {IMPEDANCE} {{1}}\n"
    f"new vsource.c phases=1 basekv=7.2 bus1=s.3 angle=120 {IMPEDANCE} pu=1.01\n"
)
FIRST = (0.98, 1.04)
SECOND = (1.03, 0.99)
DAY = {"horizon": {"profiles": "feeder", "steps": 2}}
STUDY = {"limits.v_min": 0.96, "der": [{"name": "d", "bus": "b", "kva": 600, "control": "q"}]}
IDLE_STORAGE = {"ess": [{"name": "e", "bus": "b", "kva": 1e-3, "kwh": 1}]}
"""It joins the steps in one program, and is too small to change the answer."""


@pytest.fixture(params=[ONE_SOURCE, THREE_SOURCES], ids=["one source", "a source for each phase"])
def scripts(request, tmp_path):
    """The script with shapes, then a snapshot of each step."""
    text = request.param.format("pu=1.1", "") + NETWORK
    text += "new loadshape.u npts=2 mult=[{} {}]\nedit vsource.source daily=u\n".format(*FIRST)
    if request.param == THREE_SOURCES:
        text += "new loadshape.v npts=2 mult=[{} {}]\nedit vsource.b daily=v\n".format(*SECOND)
    snapshots = [request.param.format(f"pu={u}", f"pu={v}") + NETWORK for u, v in zip(FIRST, SECOND, strict=True)]
    paths = [tmp_path / f"{name}.dss" for name in ("day", "first", "second")]
    for path, script in zip(paths, [text, *snapshots], strict=True):
        path.write_text(script)
    return paths


@pytest.mark.parametrize(
    ("scripts", "storage"),
    [(ONE_SOURCE, {}), (THREE_SOURCES, IDLE_STORAGE)],
    ids=["one source, step by step", "three sources, one program"],
    indirect=["scripts"],
)
@pytest.mark.parametrize("model", ["sdp", "linear", "iterative", "socp"])
def test_each_step_is_solved_at_its_own_source_voltage(scripts, model, storage):
    day = sdpflow.solve(sdpflow.load(scripts[0], DAY | STUDY | storage), model=model)
    alone = [sdpflow.solve(sdpflow.load(script, STUDY), model=model) for script in scripts[1:]]
    for step, expected in zip(day.steps, alone, strict=True):
        assert step.before.v_min_pu == pytest.approx(expected.before.v_min_pu, abs=1e-8)
        assert step.v_min_pu == pytest.approx(expected.v_min_pu, abs=2e-5)
        assert step.loss_kw == pytest.approx(expected.loss_kw, rel=1e-4)
    if model == "sdp":
        assert alone[0].v_min_pu == pytest.approx(0.96, abs=1e-5)
        assert day.proof.lower_bound == pytest.approx(sum(each.objective for each in alone), rel=2e-4)
        assert day.lower_bound == pytest.approx(sum(each.lower_bound for each in alone), rel=1e-4)


def test_the_linear_power_flow_is_as_near_as_in_a_snapshot(scripts):
    day = sdpflow.power_flow(sdpflow.load(scripts[0], DAY), linear=True)
    alone = sdpflow.power_flow(scripts[day.peak_step], linear=True)
    assert day.predicted.magnitude_error_pu == pytest.approx(alone.predicted.magnitude_error_pu, rel=1e-4)


@pytest.mark.parametrize("suffix", [".toml", ".dss"])
def test_a_converted_feeder_keeps_its_sources_shapes(scripts, tmp_path, suffix):
    convert(sdpflow.load(scripts[0]), tmp_path / f"converted{suffix}", force=False)
    steps = sdpflow.power_flow(sdpflow.load(tmp_path / f"converted{suffix}", DAY)).steps
    assert max(map(distance, steps, run_in_opendss(scripts[0], 2))) < 1e-6


@pytest.mark.parametrize("enumerate_up_to", [0, 100])
@pytest.mark.parametrize(("snapshot", "shape", "status"), [(0.9, 1.04, "solved"), (1.04, 0.9, "infeasible")])
def test_reconfiguration_meets_its_limits_at_the_shapes_voltage(tmp_path, snapshot, shape, status, enumerate_up_to):
    tie = "new line.tie bus1=s bus2=b r1=0.3 x1=0.6 r0=0.7 x0=1.8 length=3 units=km enabled=no\n"
    day = f"new loadshape.u npts=1 mult=[{shape}]\nedit vsource.source daily=u\n"
    (tmp_path / "f.dss").write_text(ONE_SOURCE.format(f"pu={snapshot}") + tie + NETWORK + day)
    search = {"switches": "all", "interval_minutes": 60, "samples_per_interval": 1, "enumerate_up_to": enumerate_up_to}
    study = sdpflow.load(tmp_path / "f.dss", DAY | {"limits.v_min": 0.95, "reconfiguration": search})
    assert sdpflow.reconfigure(study).status == status
