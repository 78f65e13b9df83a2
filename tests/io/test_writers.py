"""A feeder written as OpenDSS or in our own format is the same feeder."""

import cmath
import math

import pytest
from io_scripts import BODIES, largest_difference, write_script
from opendss_oracle import SHARED_MASTERS, solve_in_opendss

from sdpflow.errors import InputError
from sdpflow.io.catalog import feeder_path
from sdpflow.io.feeder_file import feeder_text
from sdpflow.io.feeders import read_feeder
from sdpflow.io.opendss.writer import opendss_script
from sdpflow.network.feeder import Feeder


def solve_written(feeder, folder):
    (folder / "written.dss").write_text(opendss_script(feeder), encoding="utf-8")
    return solve_in_opendss(folder / "written.dss")


def check_round_trips(master, folder):
    feeder, expected = read_feeder(master), solve_in_opendss(master)
    written = solve_written(feeder, folder)
    assert largest_difference(written.volts, expected, {bus.name: bus.kv_ln for bus in feeder.buses}) < 1e-6
    assert written.loss_kw == pytest.approx(expected.loss_kw, rel=1e-5)
    (folder / "written.toml").write_text(feeder_text(feeder), encoding="utf-8")
    assert read_feeder(folder / "written.toml") == feeder


@pytest.mark.parametrize("name", BODIES)
def test_small_scripts_survive_both_formats(tmp_path, name):
    check_round_trips(write_script(tmp_path, BODIES[name]), tmp_path)


@pytest.mark.parametrize("master", [master for master in SHARED_MASTERS if "8500" not in master])
def test_public_feeders_survive_both_formats(shared, tmp_path, master):
    check_round_trips(shared / "feeders" / master, tmp_path)


def two_buses(far="b", **parts):
    line = {"name": "l", "buses": ["a", far], "r_ohm": [[1], [0, 1], [0, 0, 1]], "x_ohm": [[0], [0, 0], [0, 0, 0]]}
    buses = [{"name": name, "kv_ln": 1} for name in ("a", far)]
    data = {"name": "two", "buses": buses, "sources": [{"bus": "a", "kv_ln": 1}], "lines": [line]}
    return Feeder.parse(data | parts, "test")


def one_port(name, kw, kvar=0, bus="b", **more):
    return {"name": name, "bus": bus, "ports": [[1, 0]], "kv": 1, "kw": kw, "kvar": kvar, **more}


def delivered_kva(solution, bus="b"):
    """Through the one-ohm line of `two_buses`."""
    near, far = solution.volts["a", 1], solution.volts[bus, 1]
    return far * (near - far).conjugate() / 1e3


@pytest.mark.parametrize(("kw", "kvar"), [(50, 20), (-50, 20), (0, -30), (-50, 0), (0, 0)])
def test_generators_inject_power_of_either_sign(tmp_path, kw, kvar):
    solution = solve_written(two_buses(generators=[one_port("g", kw, kvar, kva=60)]), tmp_path)
    assert delivered_kva(solution) == pytest.approx(-complex(kw, kvar), abs=1e-5)


def test_any_law_is_followed_far_below_rated_voltage(tmp_path):
    load = one_port("x", 200, 60, p_law=[[0.7, 0.5], [0.3, 3]], q_law=[[0.9, 1.5]])
    solution = solve_written(two_buses(loads=[load]), tmp_path)
    v = abs(solution.volts["b", 1]) / 1e3
    assert delivered_kva(solution) == pytest.approx(complex(200 * (0.7 * v**0.5 + 0.3 * v**3), 54 * v**1.5))


def test_names_cannot_become_commands_or_collide(tmp_path):
    names = ["x\nclear", "x clear", "x_clear", 'x" kw=900 "', "x!", "x//", "x.y", "@x", "屋根"]
    generators = [one_port(name, 1, bus="far end") for name in names]
    feeder = two_buses("far end", name="two\nClear", credit="a\rClear", generators=generators)
    assert opendss_script(feeder).lower().splitlines().count("clear") == 1
    assert delivered_kva(solve_written(feeder, tmp_path), "far end") == pytest.approx(-len(names))
    (tmp_path / "f.toml").write_text(feeder_text(feeder), encoding="utf-8")
    assert read_feeder(tmp_path / "f.toml") == feeder


def test_a_source_may_have_any_angles_and_impedance(tmp_path):
    source = {"bus": "a", "kv_ln": 1.05, "angles_deg": [5, 100, -130], "r_ohm": [[2], [0, 3], [0, 0, 4]]}
    solution = solve_written(two_buses(sources=[source], loads=[one_port("x", 100, p_law=[[1, 2]])]), tmp_path)
    assert solution.volts["b", 1] == pytest.approx(cmath.rect(1050 * 10 / 13, math.radians(5)))
    assert solution.volts["b", 2] == pytest.approx(cmath.rect(1050, math.radians(100)))


def test_coils_that_are_neither_wye_nor_delta_become_a_bank(tmp_path):
    windings = [
        {"bus": "a", "coils": [[1, 0], [2, 0], [3, 0]], "kv": 1},
        {"bus": "b", "coils": [[1, 0], [0, 2], [3, 0]], "kv": 0.5},
    ]
    feeder = two_buses(lines=[], transformers=[{"name": "t", "kva": 90, "windings": windings, "x_pct": [4]}])
    volts = solve_written(feeder, tmp_path).volts
    assert [volts["b", node] / volts["a", node] for node in (1, 2, 3)] == pytest.approx([0.5, -0.5, 0.5])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "reads format 1, not 2"),
        ('kind = "feeder"', "", "is not a feeder"),
        ('buses = ["1", "2"]', 'buses = ["1", "two"]', 'line "1_2": unknown bus "two"'),
        ("kw = 32,", "kwatt = 32,", 'loads "2a": unknown key "kwatt"'),
    ],
)
def test_mistakes_in_a_feeder_file_are_named(tmp_path, old, new, message):
    (tmp_path / "f.toml").write_text(feeder_path("ieee33").read_text().replace(old, new))
    with pytest.raises(InputError, match=f"f.toml: .*{message}"):
        read_feeder(tmp_path / "f.toml")
