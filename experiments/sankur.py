"""Sankur et al. (2019): the linear model's accuracy, and phasor control before closing a tie."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import sdpflow
from experiments.plots import error_scatter
from experiments.tools import save_table, timed
from sdpflow import figures
from sdpflow.evaluation import ProblemCache
from sdpflow.formulations.linear.linearisation import flat_model
from sdpflow.results.records import Operation
from sdpflow.study.demand import Step
from sdpflow.study.problem import build_problem

_BASE_KVA = {"ieee13-tie": 5000, "ieee37-ties": 2500}
# Their Tables I and III: the largest gaps across the tie in pu and degrees, and its largest "steady state" power in pu.
_PAPER = {
    ("tie", "no control"): (0.0273, 1.6144, abs(1.6476 + 0.6027j)),
    ("tie", "magnitude control"): (0.0014, 1.5391, abs(1.2697 - 0.2390j)),
    ("tie", "phasor control"): (0.0007, 0.0144, abs(0.0100 + 0.0242j)),
    ("tie-731", "no control"): (0.0043, 0.0991, abs(0.1100 + 0.0442j)),
    ("tie-731", "phasor control"): (0.0, 0.0011, abs(0.0010 + 0.0004j)),
    ("tie-725", "no control"): (0.0033, 0.1190, abs(0.0867 + 0.0280j)),
    ("tie-725", "phasor control"): (0.0001, 0.0009, abs(0.0013 + 0.0011j)),
}
_PAPER_ERRORS = {"magnitude, %": 0.5, "angle, °": 0.25, "line power, %": 2.0}


def _one_feeder() -> sdpflow.Study:
    """The first feeder of `ieee13-tie` with only its original spot loads."""
    study = sdpflow.load("ieee13-tie", {"der": None, "volt_var": None, "match": None, "objective": {"loss": 1.0}})
    feeder = study.feeder
    parts = {
        "buses": tuple(bus for bus in feeder.buses if not bus.name.startswith("2")),
        "lines": tuple(line for line in feeder.lines if not line.buses[1].startswith("2")),
        "loads": tuple(load for load in feeder.loads if load.bus[0] == "1" and load.bus != "1680" and not load.fixed),
    }
    return replace(study, feeder=feeder.model_copy(update=parts))


def monte_carlo(draws: int, seed: int = 0) -> np.ndarray:
    """Their Section III: (scenarios, 4) of substation power (35) and the errors (32)-(34), in pu and degrees."""
    cache = ProblemCache(build_problem(_one_feeder()))
    model, grid, demand = flat_model(cache.flow), cache.problem.grid, cache.problem.demand
    share = np.where(demand.exponents == 0, 0.85, 0.15)
    lines = np.arange(len(grid.emf), grid.C.shape[1])
    receiving = np.asarray(grid.C[:, lines].argmin(axis=0)).ravel()
    random, samples = np.random.default_rng(seed), []
    for real, reactive in product(np.linspace(0, 0.15, 16), repeat=2):
        loads = random.uniform(0, 1, (draws, len(demand.ports), 2)) @ np.array([real, 1j * reactive])
        step = Step(loads[:, :, None] * share, np.zeros((draws, 0), complex))
        exact, y = cache.flow.solve(step), model.power_flow(step, step.idle)
        linear = model.monitored(y)
        flows = model.reference.V[receiving] * (model.dI @ y.T).T[:, lines].conj()
        errors = (
            np.abs(linear) - np.abs(exact.monitored),
            np.angle(linear / exact.monitored, deg=True),
            flows - exact.V[:, receiving] * exact.I[:, lines].conj(),
        )
        assert exact.converged.all()
        samples.append(
            np.column_stack([np.abs(exact.head_power).sum(axis=1), *(np.abs(e).max(axis=1) for e in errors)])
        )
    return np.concatenate(samples)


def _tie_row(case: str, control: str, operation: Operation | None) -> dict[str, Any]:
    assert operation is not None and operation.tie is not None
    tie = operation.tie
    ours = {
        "magnitude_gap_pu": np.abs(tie.magnitude_gap_pu).max(),
        "angle_gap_deg": np.abs(tie.angle_gap_deg).max(),
        "open_power_pu": np.hypot(tie.open_kw or [], tie.open_kvar or []).max() / _BASE_KVA[case],
    }
    paper = {
        f"paper_{key}": value
        for key, value in zip(ours, _PAPER.get((tie.name or "", control), [None] * 3), strict=True)
    }
    closed = np.hypot(tie.closed_kw or [], tie.closed_kvar or []).max() / _BASE_KVA[case]
    return {"tie": tie.name, "control": control, **ours, "closed_power_pu": closed, **paper}


def run(out: Path, quick: bool) -> dict[str, Any]:
    seconds, samples = timed(lambda: monte_carlo(3 if quick else 100))
    rated = samples[np.abs(samples[:, 0] - 1) < 0.025, 1:] * [100, 1, 100]
    errors = [
        {"error": name, "median": np.median(column), "worst": column.max(), "paper": paper}
        for (name, paper), column in zip(_PAPER_ERRORS.items(), rated.T, strict=True)
    ]
    figures.save(error_scatter(samples, list(_PAPER_ERRORS.values())), out / "monte-carlo")

    compared = sdpflow.compare("ieee13-tie")
    figures.save(figures.comparison(compared), out / "ieee13-tie-compare")
    phasor, raw = compared.results["linear"], compared.results["sdp"].diagnosis
    controls = {
        "no control": phasor.before,
        "magnitude control": sdpflow.solve(sdpflow.load("ieee13-tie", {"objective.angle_match": 0}), "linear"),
        "phasor control": phasor,
        "phasor control by the raw SDP": raw.replay if raw else None,
        "the SDP with loss weighted 1": sdpflow.solve(sdpflow.load("ieee13-tie", {"objective.loss": 1}), prove=False),
    }
    rows = [_tie_row("ieee13-tie", control, operation) for control, operation in controls.items()]
    for closing in sdpflow.solve("ieee37-ties", "linear").closings:
        rows += [
            _tie_row("ieee37-ties", "no control", closing.before),
            _tie_row("ieee37-ties", "phasor control", closing),
        ]
    search = sdpflow.sweep("ieee13-tie", bisect={"objective.loss": "log:1e-3:10"}, prove=False)
    return {
        "monte_carlo": {
            "scenarios": len(samples),
            "seconds": seconds,
            "errors": save_table(errors, out / "monte-carlo.csv"),
        },
        "ties": save_table(rows, out / "ties.csv"),
        "sdp_ratio": compared.results["sdp"].max_ratio,
        "exact_from_loss_weight": search.boundaries[0].exact_at,
    }
