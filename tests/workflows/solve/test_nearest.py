"""An infeasible study names the limits and the buses, and how far the nearest decision misses."""

import numpy as np
import pytest

import sdpflow

R, X = 6.0, 8.0
VOLTS = 12470 / 3**0.5


def two_buses(folder, kw, kvar):
    """A balanced load, beside a converter that gives up to `kvar` a phase."""
    (folder / "line.dss").write_text(
        "New Circuit.t basekv=12.47 pu=1 bus1=s r1=0 x1=1e-6 r0=0 x0=1e-6\n"
        f"New Line.l bus1=s bus2=b r1={R} x1={X} r0={R} x0={X} c1=0 c0=0\n"
        f"New Load.b bus1=b kv=12.47 kw={3 * kw} kvar=0 vminpu=0\n"
    )
    der = [{"name": "var", "bus": "b", "kva": kvar, "control": "q"}]
    return {"feeder": str(folder / "line.dss"), "limits": {"v_min": 0.95}, "der": der}


def voltage(kw, kvar):
    """The larger root of E² − (1 − 2 (R p + X q)) E + |Z s|² = 0, for the load p + jq."""
    p, q = np.array([kw, kvar]) * 1000 / VOLTS**2
    return np.sqrt(np.roots([1, 2 * (R * p + X * q) - 1, (R**2 + X**2) * (p**2 + q**2)]).max())


@pytest.mark.parametrize(("kw", "kvar"), [(800, 100), (1700, 400)], ids=["sagging", "collapsed when idle"])
def test_an_infeasible_relaxation_names_the_nearest_miss(tmp_path, kw, kvar):
    result = sdpflow.solve(two_buses(tmp_path, kw, kvar))
    highest = voltage(kw, -kvar)
    assert result.status == "infeasible" and not result.dispatch
    assert {(each.limit, each.element) for each in result.violations} == {("v_min", "b")}
    assert result.violations[0].value == pytest.approx(highest, abs=1e-5)
    assert [each.q_kvar for each in result.nearest.dispatch] == pytest.approx([kvar] * 3, rel=1e-3)
    assert f'misses v_min by up to {0.95 - highest:.3g} pu (bus "b")' in result.summary


def test_without_recovery_the_idle_feeder_is_named_as_such(tmp_path):
    result = sdpflow.solve(two_buses(tmp_path, 800, 100), recover=False)
    assert 'With its devices idle, the feeder breaks v_min = 0.95 pu at bus "b"' in result.summary
    assert result.violations[0].value == pytest.approx(voltage(800, 0), abs=1e-5)
