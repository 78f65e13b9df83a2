"""Certificates of studies with sizes, weights, shared and balanced powers, and lossy stores."""

import functools
import json
import re

import pytest
from lifts import planning_study_of
from planning_studies import LOSSY, SOP, market, planned
from random_feeders import random_study

import sdpflow
from sdpflow.checker.schema import checksum

CERTIFIED = {
    "sized": lambda folder: planned(folder, [SOP | {"kva_cost": 1e-4, "idle_loss": 0.002}], limits={"v_min": 0.972}),
    "quadratic": lambda folder: planned(folder, [SOP | {"quadratic_loss": 0.02}]),
    "shared": lambda folder: planned(folder, [SOP], {"shared": ["sop"]}),
    "wasting": lambda folder: sdpflow.load(market(folder, [-1, -2, 3], LOSSY), {"limits.i_max_a": 400}),
    "days": lambda folder: market(
        folder,
        [1, 2, 5, 1],
        LOSSY | {"kwh": 500, "kwh_cost": 0.1, "soc_min": 0.1, "soc_end": 0.55},
        {"cycle_steps": 2},
        {"energy_cost": 1, "capital": 1e-3},
        weight=[3, 3, 1, 1],
    ),
    "balanced": lambda folder: random_study(1, folder, changes={"sop.balanced": True, "der.balanced": True}),
}


@pytest.fixture(scope="module")
def certified(tmp_path_factory):
    @functools.cache
    def solved(name):
        folder = tmp_path_factory.mktemp(name)
        return sdpflow.solve(CERTIFIED[name](folder), certificate=folder / "proof.json"), folder / "proof.json"

    return solved


@pytest.mark.parametrize("name", CERTIFIED)
def test_the_checker_confirms_the_optimum(name, certified):
    result, file = certified(name)
    assert result.certificate, result.notes
    found = sdpflow.verify(file)
    assert (found.valid, found.status) == (True, "optimal")
    assert found.lower_bound <= result.objective == pytest.approx(found.objective, rel=1e-8)


@pytest.mark.parametrize(
    "name, path, value, message",
    [
        ("sized", "point.sizes.0.0", 0.01, "breaks the limit size|out of balance"),
        ("days", "point.sizes.0.1", 1.5, "breaks the limit|out of balance"),
        ("sized", "problem.sizes.0.cost.0", 0, "bound"),
        ("sized", "problem.steps.0.weight", 1, "bound"),
        ("shared", "problem.steps.1.converters.0.as_in_step", [None, None], "do not fit"),
        ("days", "problem.links.0.kwh.efficiency", [0.99, 0.99], "bound"),
    ],
)
def test_the_checker_refuses_a_forged_size_or_an_easier_problem(name, path, value, message, certified, tmp_path):
    """An easier problem has a lower optimum, so the bound must fail even with no point to give it away."""
    forged = place = json.loads(certified(name)[1].read_text())
    *keys, last = (int(key) if key.isdigit() else key for key in path.split("."))
    for key in keys:
        place = place[key]
    place[last] = value
    if path.startswith("problem"):
        forged["claim"] |= {"problem_sha256": checksum(forged["problem"]), "status": "bounded"}
        forged["point"] = None
    (tmp_path / "proof.json").write_text(json.dumps(forged))
    found = sdpflow.verify(tmp_path / "proof.json")
    assert not found.valid and re.search(message, found.summary), found.summary


def test_a_certificate_refuses_a_sized_quadratic_loss_by_name(tmp_path):
    with pytest.raises(sdpflow.InputError, match="cannot state the quadratic_loss of device"):
        sdpflow.solve(planning_study_of(0, tmp_path), certificate=tmp_path / "proof.json")
