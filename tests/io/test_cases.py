"""The built-in feeders give their published figures when OpenDSS solves them."""

import cmath
import math

import pytest
from opendss_oracle import solve_in_opendss

from sdpflow.io.catalog import case_names, case_path, feeder_path
from sdpflow.io.feeders import read_feeder
from sdpflow.io.opendss.writer import opendss_script
from sdpflow.io.text import read_toml
from sdpflow.study.study import Settings


def solve(name, folder, extra=()):
    (folder / "case.dss").write_text(opendss_script(read_feeder(feeder_path(name))))
    return solve_in_opendss(folder / "case.dss", extra)


def check_phasors(solution, kv, printed):
    for bus, phasors in printed.items():
        for node, (pu, degrees) in enumerate(phasors, start=1):
            assert abs(solution.volts[bus, node]) / (1e3 * kv) == pytest.approx(pu, abs=1e-4)
            assert math.degrees(cmath.phase(solution.volts[bus, node])) == pytest.approx(degrees, abs=0.002)


@pytest.mark.parametrize("name", case_names())
def test_every_case_is_described_and_its_feeder_credited(name):
    settings = Settings.parse(read_toml(case_path(name)), name)
    assert settings.description
    assert read_feeder(feeder_path(settings.feeder)).credit


def test_only_built_in_names_are_found():
    assert case_path("feeders/ieee33") is None
    assert feeder_path("../ieee33-sop") is None


@pytest.mark.parametrize(
    ("name", "loss_kw"),
    [
        ("baran-wu-33", 202.677),
        ("ieee123", 125.0169),
        ("ieee13-regulated", 112.3914),
        ("ieee34-regulated", 273.5132),
        ("ieee123-regulated", 95.9776),
    ],
)
def test_losses(tmp_path, name, loss_kw):
    assert solve(name, tmp_path).loss_kw == pytest.approx(loss_kw, abs=5e-4)


def test_the_33_node_feeder_with_its_pv_has_the_loss_in_li_table_iii(tmp_path):
    units = Settings.parse(read_toml(case_path("ieee33-sop")), "").dg
    extra = [
        f"new generator.{u.name} phases=1 bus1={u.bus}.{' abc'.index(u.phases)} kv=7.3 kw={u.kw} pf=1" for u in units
    ]
    assert solve("ieee33", tmp_path, extra).loss_kw == pytest.approx(93.8408, abs=5e-4)


def test_sankur_table_i_without_control(tmp_path):
    # Inside its limits the volt-var curve draws |V| - 1 per unit: a constant current less a constant power.
    curve = "kv=(4.16 3 sqrt *) kw=0 kvar=15000 model=8 zipv=[0 0 1 0 1 -1 0]"
    extra = [f"new load.curve{bus} bus1={bus} {curve}" for bus in (1632, 1680, 2632, 2680)]
    printed = {
        "1680": [(0.9890, -1.5997), (0.9965, -120.7789), (0.9825, 118.4644)],
        "2680": [(0.9727, -3.2141), (0.9888, -121.4874), (0.9552, 117.0104)],
    }
    check_phasors(solve("ieee13-tie", tmp_path, extra), 4.16, printed)


def test_sankur_table_iii_without_control(tmp_path):
    printed = {
        "1731": [(0.9784, -0.5147), (0.9909, -120.3949), (0.9749, 119.4164)],
        "2731": [(0.9747, -0.6021), (0.9893, -120.4620), (0.9706, 119.3172)],
    }
    check_phasors(solve("ieee37-ties", tmp_path), 4.8, printed)


def test_arnold_has_the_loads_of_table_i_and_only_phase_c_too_low(tmp_path):
    loads = read_feeder(feeder_path("ieee13-var")).loads
    totals = [sum(complex(x.kw, x.kvar) for x in loads if x.ports[0][0] == node) / 5000 for node in (1, 2, 3)]
    assert totals == pytest.approx([0.2316 + 0.1212j, 0.1946 + 0.1254j, 0.227 + 0.1506j])
    assert {node for (_, node), v in solve("ieee13-var", tmp_path).volts.items() if abs(v) < 0.95 * 4160} == {3}
