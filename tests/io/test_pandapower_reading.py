"""A net keeps its checksum while its reading is the same in effect, and a reading that misleads is refused."""

import pytest
from pandapower_nets import edit, pp, with_buses

import sdpflow
from sdpflow.cli import main

pytestmark = pytest.mark.filterwarnings("ignore")

RELEASED_CHECKSUM = "1f1c2b91d69ca20a1fac104ffd3c9d8f4f851ee6f58bb128639e5444ec2ffe0a"
"""Release 0.2.0 gave `village()` this checksum, and wrote it into every journal and folder of steps."""


def village():
    """It has tap ranges, a bank of steps, an sgen's limits, and products whose round-off depends on their order."""
    net = with_buses(20, 0.4, 0.4, 0.4)
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.4 MVA 20/0.4 kV", tap_pos=1)
    pp.create_line_from_parameters(net, 1, 2, 0.137, 0.208, 0.08, 261, 0.27, parallel=3, g_us_per_km=0.7)
    pp.create_line_from_parameters(net, 2, 3, 0.071, 0.642, 0.083, 210, 0.142, df=0.9)
    for mw in (0.0131, 0.0173, 0.0097):
        pp.create_load(net, 3, mw, mw / 3, scaling=0.7)
    pp.create_sgen(net, 2, 0.0217, scaling=0.9, sn_mva=0.03, min_p_mw=0, max_p_mw=0.03, max_q_mvar=0.01)
    pp.create_storage(net, 2, 0.0031, 0.05, scaling=0.3)
    pp.create_motor(net, 3, 0.011, 0.83, scaling=0.7)
    pp.create_shunt(net, 2, -0.0031, step=3, max_step=4)
    return net


def checksum(net, overrides=None):
    return sdpflow.inspect(sdpflow.load(net, overrides)).feeder_sha256


def test_a_net_that_reads_the_same_in_effect_keeps_the_released_checksum():
    assert checksum(village()) == RELEASED_CHECKSUM


@pytest.mark.parametrize(
    "table, cells, overrides",
    [
        ("trafo", {"df": 0.5}, {"limits.transformer_ratings": True}),
        ("trafo", {"tap_min": -4, "tap_max": 4}, {"regulator": [{"name": "0", "tap": 1}]}),
        ("sgen", {"max_q_mvar": 0.005}, {"dg": [{"name": "pv", "element": "sgen.0"}]}),
    ],
)
def test_data_that_a_study_uses_count_in_its_checksum(table, cells, overrides):
    changed = village()
    edit(changed, table, **cells)
    assert checksum(changed, overrides) != checksum(village(), overrides)


def beyond_the_nose():
    """A generator holds 1 pu at 72° behind the grid. Frozen, its powers have a second solution: |V|² = |S Z|² gives
    1.18 pu."""
    net = with_buses(20, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0.1, 40, 0, 1)
    pp.create_load(net, 1, 9.5)
    pp.create_gen(net, 1, 0, vm_pu=1.0)
    return net


@pytest.mark.parametrize(
    "read",
    [
        sdpflow.from_pandapower,
        sdpflow.power_flow,
        lambda net: sdpflow.load({"feeder": net}),
        lambda net: sdpflow.load("baran-wu-33", {"feeder": net}),
    ],
)
def test_a_net_whose_frozen_generators_lead_to_another_solution_is_refused(read):
    with pytest.raises(sdpflow.InputError, match=r"another solution, with gen\.0 at 1\.18 pu in place of 1$"):
        read(beyond_the_nose())


def test_such_a_net_is_refused_as_a_file_too(tmp_path, capsys):
    pp.to_json(beyond_the_nose(), str(tmp_path / "net.json"))
    with pytest.raises(SystemExit, match="2"):
        main(["pf", str(tmp_path / "net.json")])
    assert "net.json: the net needs its generators to hold their voltages" in capsys.readouterr().err
