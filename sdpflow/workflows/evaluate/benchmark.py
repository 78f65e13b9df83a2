"""What a study's dispatches are measured against: its proven bound, found once and remembered."""

import hashlib
import json
from dataclasses import dataclass, field

from sdpflow.evaluation import ProblemCache
from sdpflow.results.provenance import header
from sdpflow.results.records import Proof
from sdpflow.runtime.parallel import Progress
from sdpflow.study.study import Study
from sdpflow.workflows.solve.registry import SDP
from sdpflow.workflows.solve.run import RunSettings
from sdpflow.workflows.solve.steps import run_all, solve_result

_REMEMBERED = 16
"""Studies. A loop that calls `evaluate` for one dispatch after another then solves only once."""


@dataclass(frozen=True)
class Benchmark:
    proof: Proof = field(default_factory=Proof)
    best_objective: float | None = None
    """The true objective of the dispatch that `solve` returns, if that is feasible."""


_known: dict[str, Benchmark] = {}


def _fingerprint(study: Study, solver: str) -> str:
    """Hash everything that the bound depends on."""
    digest = hashlib.sha256(json.dumps([header(study), solver, list(study.profiles)], default=str).encode())
    for values in study.profiles.values():
        digest.update(values.tobytes())
    return digest.hexdigest()


def benchmark(cache: ProblemCache, settings: RunSettings, jobs: int, progress: Progress | None) -> Benchmark:
    """Solve a study for its proof and its best objective, unless they are already known."""
    if not settings.proving:
        return Benchmark()
    key = _fingerprint(cache.problem.study, settings.solver)
    if key not in _known:
        best = solve_result(cache.problem, SDP, run_all(cache, SDP, settings, jobs, progress))
        if len(_known) >= _REMEMBERED:
            del _known[next(iter(_known))]
        _known[key] = Benchmark(best.proof, best.true_objective if best.feasible else None)
    return _known[key]
