"""Every claim of 2,000 seeded studies, held against Ipopt on the exact equations and replays, and given to the
checker."""

import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import sdpflow
from experiments.certificates import confirms
from experiments.peers import ipopt
from experiments.stressed import STRESSES, stressed_study
from experiments.tools import Rows, save_table
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.evaluation.gap import GapScale
from sdpflow.formulations.devices import realise
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.runtime.parallel import workers
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Settings

_RANDOM_DISPATCHES = 5
_SLACK = 1e-5
"""The share by which a rival may lie under a bound. Ipopt passes each limit by 1e-8, and some limits are that dear."""


def _random_dispatch(evaluator: Evaluator, rng: np.random.Generator) -> np.ndarray:
    phases = evaluator.problem.demand.device_phases
    shape = len(evaluator.steps), len(phases)
    wishes = phases.rating * rng.random(shape) * np.exp(2j * np.pi * rng.random(shape))
    wishes[:, phases.of("ess")] = 0
    return np.array(
        [realise(phases, s.idle, w, phases.converter_loss(w)) for s, w in zip(evaluator.steps, wishes, strict=True)]
    )


def rivals(study: sdpflow.Study, seed: int) -> tuple[float, float]:
    """Ipopt's optimum, and the best of some random dispatches that are feasible in replay; infinite for none.

    Ipopt starts from the idle dispatch on even seeds, and from a random one on odd seeds.
    """
    evaluator = Evaluator(ProblemCache(build_problem(study)), list(range(study.steps)))
    rng = np.random.default_rng(seed)
    replays = [evaluator.dispatched(_random_dispatch(evaluator, rng)) for _ in range(_RANDOM_DISPATCHES)]
    local = ipopt.optimise(study, replays[0].dispatch if seed % 2 and replays[0].converged else None)
    replayed = min((replay.objective for replay in replays if replay.feasible), default=np.inf)
    return local.objective if local.success else np.inf, replayed


def false_claims(result: sdpflow.SolveResult, rival: float) -> list[str]:
    """The claims of a result that a feasible dispatch with the objective `rival` contradicts."""
    if not np.isfinite(rival):
        return []
    scale = GapScale.of(Settings.model_validate(result.study), result.before.terms if result.before else {})
    has_stand_in = any(result.study["objective"].get(term) for term in ANGLE_TERMS)
    bounds = {
        "proof.lower_bound": result.proof.lower_bound,
        "lower_bound": None if has_stand_in else result.lower_bound,
    }
    wrong = [name for name, bound in bounds.items() if bound is not None and scale.gap(rival, bound) < -_SLACK]
    statuses = {"proof.status": result.proof.status, "status": result.status}
    return wrong + [name for name, status in statuses.items() if status == "infeasible"]


def checked(seed: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        stress, study = stressed_study(seed, Path(folder))
        path = Path(folder) / "certificate.json"
        result = sdpflow.solve(study, certificate=path)
        verified = result.certificate is not None and confirms(sdpflow.verify(path), result)
    local, replayed = rivals(study, seed)
    return {
        "seed": seed,
        "stress": stress,
        "verdict": result.verdict or result.status,
        "gap": result.gap,
        **{f"proof_{key}": value for key, value in result.proof if key not in ("domain", "assumptions")},
        "objective": result.true_objective if result.feasible else None,
        "ipopt": local if np.isfinite(local) else None,
        "false_claims": " ".join(false_claims(result, min(local, replayed))),
        "verified": verified,
    }


def _counts(stress: str, rows: Rows) -> dict[str, Any]:
    statuses = Counter(row["proof_status"] for row in rows)
    return {
        "stress": stress,
        "studies": len(rows),
        "settled_pct": 100 * np.mean([row["verdict"] in ("exact", "tight", "infeasible") for row in rows]),
        **{status: statuses[status] for status in ("optimal", "infeasible", "bounded", "none")},
        "closed_pct": 100 * (statuses["optimal"] + statuses["infeasible"]) / len(rows),
        "ipopt_solved": sum(row["ipopt"] is not None for row in rows),
        "false_claims": sum(bool(row["false_claims"]) for row in rows),
        "verified": sum(row["verified"] for row in rows),
    }


def run(out: Path, quick: bool) -> dict[str, Any]:
    with workers(2) as pool:
        rows = save_table(pool.map(checked, range(4 if quick else 2000), chunksize=2), out / "studies.csv")
    groups = {stress: [row for row in rows if row["stress"] == stress] for stress in STRESSES} | {"all": rows}
    counts = (_counts(stress, own) for stress, own in groups.items() if own)
    return {"stresses": save_table(counts, out / "stresses.csv")}
