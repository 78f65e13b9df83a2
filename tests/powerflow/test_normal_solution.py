"""Of the two solutions of a constant-power load on one line, the power flow finds the higher."""

import numpy as np
import pytest

import sdpflow

KV, OHMS = 7.2, 3 + 6j
FEEDER = """format = 1
kind = "feeder"
buses = [{{ name = "head", kv_ln = 7.2 }}, {{ name = "mill", kv_ln = {base} }}]
sources = [{{ bus = "head", kv_ln = 7.2, nodes = [1], angles_deg = [0] }}]
lines = [{{ name = "l", buses = ["head", "mill"], nodes = [[1], [1]], r_ohm = [[3]], x_ohm = [[6]] }}]
loads = [{{ name = "mill", bus = "mill", ports = [[1, 0]], kv = {kv}, kw = 1000, kvar = 400 }}]
"""


def higher_root_kv(scale):
    """|V|⁴ − (E² − 2 Re(z s̄)) |V|² + |z s|² = 0"""
    drop = OHMS * scale * (1 - 0.4j)
    return np.sqrt(np.roots([1, 2 * drop.real - KV**2, abs(drop) ** 2]).max())


@pytest.mark.parametrize("scale", [0.5, 2.0])
@pytest.mark.parametrize(("kv", "base"), [(0.12, KV), (1.4, KV), (KV, KV), (12.47, KV), (7200, KV), (1.4, 1.4)])
def test_whatever_the_rated_voltage(kv, base, scale, tmp_path):
    (tmp_path / "f.toml").write_text(FEEDER.format(kv=kv, base=base))
    result = sdpflow.power_flow(sdpflow.load(tmp_path / "f.toml", {"scale.load": scale}))
    assert result.voltages["mill"]["a"]["pu"] * base == pytest.approx(higher_root_kv(scale), rel=1e-9)
    assert any("rated kV" in note and '"mill"' in note for note in result.notes) == (kv != base)


def test_whatever_the_first_step_draws(tmp_path):
    (tmp_path / "f.toml").write_text(FEEDER.format(kv=KV, base=KV))
    (tmp_path / "day.csv").write_text("load\n19\n1.5\n")
    study = sdpflow.load(tmp_path / "f.toml", {"horizon": {"profiles": "day.csv", "load": "load"}})
    collapsed, ordinary = sdpflow.power_flow(study).steps
    assert collapsed.status == "failed"
    assert ordinary.voltages["mill"]["a"]["pu"] * KV == pytest.approx(higher_root_kv(1.5), rel=1e-9)


@pytest.mark.parametrize(("kvar", "width"), [(300, 0.01), (1000, 0.002), (3000, 0.02)])
def test_a_steep_volt_var_curve_has_its_solution_found(kvar, width, tmp_path):
    (tmp_path / "f.toml").write_text(FEEDER.format(kv=KV, base=KV))
    curve = {"name": "c", "bus": "mill", "kvar": kvar, "v_low": 0.9 - width, "v_high": 0.9 + width}
    result = sdpflow.power_flow(sdpflow.load(tmp_path / "f.toml", {"volt_var": [curve]}))
    v = result.voltages["mill"]["a"]["pu"]
    mva = 1 + 0.4j - 1e-3j * kvar * (0.9 - v) / width
    assert abs(v - 0.9) < width
    assert abs(v * KV + OHMS * mva.conjugate() / (v * KV)) == pytest.approx(KV, rel=1e-9)
