"""Checking a command's outcome against an `expected.json`. The keys are listed in tests/cases/faults/README.md."""

import json
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial

import pytest

FIGURE_TOLERANCE = 1e-3
STEP_TOLERANCE_KW = 0.5
LARGEST_GAP = 0.01
BOUND_TOLERANCE = 1e-5
"""Relative. The optima are given to seven digits, by a local solver that meets its limits to about this."""
REFUSED = 2


@dataclass
class CommandOutcome:
    """What a command that was run with `--json` left behind."""

    status: int
    stdout: str
    stderr: str

    @cached_property
    def result(self):
        assert self.status != REFUSED, f"the input was refused: {self.stderr}"
        return json.loads(self.stdout)


def check_figure(key, outcome, value):
    assert outcome.result[key] == pytest.approx(value, rel=FIGURE_TOLERANCE)


def check_loss_before(outcome, value):
    assert outcome.result["before"]["loss_kw"] == pytest.approx(value, rel=FIGURE_TOLERANCE)


def check_steps(key, outcome, values):
    found = [step[key] for step in outcome.result["steps"]]
    assert found == pytest.approx(values, abs=STEP_TOLERANCE_KW)


def check_proof(result, optimum):
    proof = result["proof"]
    assert result["feasible"]
    assert proof["status"] in ("optimal", "bounded")
    assert proof["lower_bound"] <= optimum + BOUND_TOLERANCE * abs(optimum)
    assert proof["gap"] < LARGEST_GAP


def check_optimum(outcome, optimum):
    result = outcome.result
    check_proof(result, optimum)
    assert result["objective"] == pytest.approx(optimum, rel=FIGURE_TOLERANCE)
    if result["lower_bound"] is not None:
        assert result["lower_bound"] <= optimum + BOUND_TOLERANCE * abs(optimum)


def check_true_optimum(outcome, optimum):
    check_proof(outcome.result, optimum)
    assert outcome.result["true_objective"] == pytest.approx(optimum, rel=LARGEST_GAP)


def check_feasible(outcome, feasible):
    assert outcome.result["feasible"] is feasible


def check_not_status(outcome, status):
    proof = outcome.result.get("proof") or {}
    assert outcome.result["status"] != status
    assert proof.get("status") != status


def check_exit(outcome, allowed):
    assert outcome.status in allowed, outcome.stderr


def check_loss_at_most(outcome, most):
    assert outcome.result["loss_kw"] <= most


def check_head_amps_at_most(outcome, most):
    assert max(outcome.result["head_current_a"]) <= most


def check_devices_at_most(key, outcome, most):
    for point in outcome.result.get("steps") or [outcome.result]:
        totals = Counter()
        for injection in point["dispatch"]:
            totals[injection["device"]] += injection[key]
        assert totals, "nothing was dispatched"
        assert max(map(abs, totals.values())) <= most, totals


def check_says(outcome, pattern):
    said = [outcome.stderr] if outcome.status == REFUSED else outcome.result["notes"]
    assert any(re.search(pattern, sentence) for sentence in said), said


def check_domain_says(outcome, pattern):
    domain = outcome.result["proof"]["domain"]
    assert any(re.search(pattern, sentence) for sentence in domain), domain


def check_first_place(outcome, buses):
    (first,) = [row for row in outcome.result["rows"] if row["rank"] == 1]
    assert sorted(first["buses"]) == sorted(buses)


CHECKS = {
    "loss_kw": partial(check_figure, "loss_kw"),
    "v_min_pu": partial(check_figure, "v_min_pu"),
    "v_max_pu": partial(check_figure, "v_max_pu"),
    "before_loss_kw": check_loss_before,
    "source_kw": partial(check_steps, "source_kw"),
    "source_kvar": partial(check_steps, "source_kvar"),
    "optimum": check_optimum,
    "true_optimum": check_true_optimum,
    "feasible": check_feasible,
    "not_status": check_not_status,
    "exit": check_exit,
    "loss_kw_at_most": check_loss_at_most,
    "head_amps_at_most": check_head_amps_at_most,
    "device_kw_at_most": partial(check_devices_at_most, "p_kw"),
    "device_kvar_at_most": partial(check_devices_at_most, "q_kvar"),
    "says": check_says,
    "first_place": check_first_place,
    "domain_says": check_domain_says,
}


def check_outcome(outcome, expected):
    """Assert every key of an `expected.json`. A key that has no check is an error, so none passes unread."""
    keys = [key for key in expected if key not in ("about", "run", "or_refused")]
    assert keys, "nothing is expected"
    assert "Traceback" not in outcome.stderr
    if expected.get("or_refused") and outcome.status == REFUSED:
        keys = [key for key in keys if key == "says"]
    for key in keys:
        CHECKS[key](outcome, expected[key])
