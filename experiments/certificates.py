"""The time to check a certificate beside the time to solve its study, and the size of its file."""

import gzip
import tempfile
from pathlib import Path
from typing import Any

import sdpflow
from experiments.measuring import forget
from experiments.public_studies import public_study
from experiments.tools import Rows, timed
from sdpflow.checker.claim import Verification

_NEAR = 2e-5
"""A certificate confirms a result if its bound is within this share of the result's."""
_CASES = (
    "ieee33-sop",
    "ieee13-tie",
    "ieee13-volt-var",
    "lv-rooftop",
    "ieee123-sop",
    "ieee123-sop-day",
    "ieee123-ess-day",
)
_PUBLIC = ("ieee34-voltvar", "ieee37-unbalance", "ieee123-amps", "ieee123-curtail", "iowa240-curtail", "eulv-sop-li")


def confirms(found: Verification, result: sdpflow.SolveResult) -> bool:
    """Whether the checker found the result's status, and nearly its bound."""
    bound = result.proof.lower_bound
    if not found.valid or found.status != result.proof.status:
        return False
    return bound is None or found.lower_bound is None or abs(found.lower_bound - bound) <= _NEAR * abs(bound)


def certified(study: sdpflow.Study) -> tuple[sdpflow.SolveResult, dict[str, Any]]:
    """Solve a study with a certificate, and check that against the study. Return the result and a row's fields."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "certificate.json"
        try:
            result = sdpflow.solve(study, certificate=path)
        except sdpflow.InputError as refusal:
            return sdpflow.solve(study), {"certificate": "refused", "certificate_says": str(refusal)}
        if result.certificate is None:
            return result, {"certificate": "not written", "certificate_says": result.notes[0]}
        found = sdpflow.verify(path, study)
    outcome = "verifies" if confirms(found, result) else "verifies a weaker claim" if found.valid else "does not verify"
    return result, {"certificate": outcome, "certificate_says": found.summary}


def _row(name: str, study: sdpflow.Study) -> dict[str, Any]:
    forget()
    solve_s, result = timed(lambda: sdpflow.solve(study))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "certificate.json"
        forget()
        certify_s, _ = timed(lambda: sdpflow.solve(study, certificate=path))
        check_s, found = timed(lambda: sdpflow.verify(path))
        content = path.read_bytes()
    return {
        "study": name,
        "status": found.status,
        "confirms": confirms(found, result),
        "solve_s": solve_s,
        "certify_s": certify_s,
        "check_s": check_s,
        "check_over_solve": check_s / solve_s,
        "kb": len(content) / 1e3,
        "gzipped_kb": len(gzip.compress(content)) / 1e3,
    }


def run(quick: bool, feeders: Path | None) -> Rows:
    """There is a row for each of some built-in cases, and for some public studies if their feeders are at hand."""
    studies = {name: sdpflow.load(name) for name in (_CASES[:1] if quick else _CASES)}
    if feeders is not None and not quick:
        studies |= {name: public_study(name, feeders) for name in _PUBLIC}
    sdpflow.solve(_CASES[0])  # a warm-up
    return [_row(name, study) for name, study in studies.items()]
