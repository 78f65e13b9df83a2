"""Check a certificate, and that its problem is a given study's."""

import math
from functools import partial
from pathlib import Path

from sdpflow.certificate.coverage import refuse_uncovered
from sdpflow.certificate.statement import statement
from sdpflow.checker.claim import Verification, verify_file
from sdpflow.checker.schema import Invalid, Json
from sdpflow.errors import InputError
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Study

_ROUNDING = 1e-11
"""Two machines may state one study with numbers that differ by this share, or by this much near zero."""


def _compare(ours: Json, theirs: Json, where: str = "problem") -> None:
    """Raise `Invalid` at the first place in which a certificate's problem differs from a study's."""
    if isinstance(ours, dict) and isinstance(theirs, dict) and ours.keys() == theirs.keys():
        for key in ours:
            _compare(ours[key], theirs[key], f"{where}.{key}")
    elif isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs):
        for k, pair in enumerate(zip(ours, theirs, strict=True)):
            _compare(pair[0], pair[1], f"{where}.{k}")
    elif ours != theirs:
        numbers = isinstance(ours, float) and isinstance(theirs, float)
        may_be_zero = any(key in where for key in ("emf_kv", "angle_deg", "hinges"))
        if not (numbers and math.isclose(ours, theirs, rel_tol=_ROUNDING, abs_tol=_ROUNDING * may_be_zero)):
            raise Invalid(f"its problem is not the study's: they differ at {where}")


def verify(path: Path, study: Study | None) -> Verification:
    """Check a certificate, and if a study is given, that it states that study's problem."""
    stated = None
    if study is not None:
        problem = build_problem(study)
        refuse_uncovered(problem)
        stated = statement(problem)
    if not path.is_file():
        raise InputError(f"{path}: is not a file")
    try:
        return verify_file(path) if stated is None else verify_file(path, partial(_compare, stated))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
