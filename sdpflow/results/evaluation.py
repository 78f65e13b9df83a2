"""The results of `evaluate`, for one dispatch and for a batch."""

from pathlib import Path
from typing import Literal

from pydantic import PrivateAttr

from sdpflow.results.records import Operation, Part, Proof, Status
from sdpflow.results.results import FlowStep, Result


class EvaluateResult(Operation, Result):
    """A given dispatch in the AC power flow. With a horizon, see `SolveResult` for what the top-level figures mean."""

    kind: Literal["evaluate"] = "evaluate"
    lower_bound: float | None = None
    """This is the study's proven bound."""
    gap: float | None = None
    """The objective lies above that bound by this share. A dispatch that is not feasible has none."""
    proof: Proof = Proof()
    """This is the study's proof, with the status and the gap of this dispatch."""
    best_objective: float | None = None
    """This is the objective of the dispatch that `solve` returns."""
    rounding_kw: float = 0.0
    """The figures were taken to be rounded to this unit."""
    steps: list[FlowStep] = []
    peak_step: int | None = None
    energy_loss_kwh: float | None = None

    _files: list[Path] = PrivateAttr(default_factory=list)
    """The dispatch was read from these files, which no output may replace."""


class Grade(Part):
    """One dispatch of a batch."""

    name: str
    status: Status
    feasible: bool
    objective: float | None = None
    gap: float | None = None
    loss_kw: float | None = None
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    worst_violation: float | None = None
    rounding_kw: float = 0.0
    message: str = ""
    """This names the limit that the dispatch breaks worst."""


class EvaluateBatchResult(Result):
    """What `evaluate` returns for many dispatches: a row for each, against one bound."""

    kind: Literal["evaluate-batch"] = "evaluate-batch"
    lower_bound: float | None = None
    proof: Proof = Proof()
    """This is the study's own proof, as `solve` gives it."""
    best_objective: float | None = None
    rows: list[Grade]

    _files: list[Path] = PrivateAttr(default_factory=list)
