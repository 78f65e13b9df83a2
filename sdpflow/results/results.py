"""The records of `pf`, `solve`, `compare` and `sweep`: typed, frozen, and equal to their JSON.

`_api/results.py` derives the public classes of the same names from them, and adds the methods that show and save.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import PrivateAttr, WrapSerializer

from sdpflow.results import blocks
from sdpflow.results.records import (
    Cause,
    CertificateFile,
    Diagnosis,
    DispatchFrom,
    Iteration,
    LineRank,
    Marginal,
    ModelName,
    Operation,
    Part,
    Prediction,
    Price,
    Proof,
    ProofStatus,
    SolverReport,
    Status,
    Stored,
    Timing,
    Topology,
    Verdict,
    VoltageBase,
)
from sdpflow.study.study import FORMAT, Study

_AS_LIST = WrapSerializer(lambda steps, serialise: serialise(list(steps)))
"""The steps of a long horizon are `StoredSteps`, and any others a list."""


class Result(Part):
    """What every result has. It is frozen, and its attributes are the keys of its JSON."""

    format: int = FORMAT
    kind: str
    status: Status
    case: str
    summary: str
    """This is the answer in a sentence or two."""
    notes: list[str] = []
    study: dict[str, Any]
    feeder_sha256: str
    versions: dict[str, str]
    topology: Topology | None = None
    voltage_bases: list[VoltageBase] = []

    _source: Study | None = PrivateAttr(default=None)
    """A computed result keeps its study, since exporting to OpenDSS needs the feeder itself. A loaded one has none."""

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON document of the command."""
        data = self.model_dump(mode="json")
        return {key: data[key] for key in (*Result.model_fields, *data)}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.case}: {self.summary}>"

    __str__ = __repr__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Result) and self.to_dict() == other.to_dict()


class FlowStep(Operation):
    status: Status


class PowerFlowResult(Operation, Result):
    """What `power_flow` returns. With a horizon, see `SolveResult` for what the top-level figures mean."""

    kind: Literal["pf"] = "pf"
    iterations: int
    mismatch_pu: float | None
    predicted: Prediction | None = None
    """This is the linear power flow, if it was asked for."""
    steps: Annotated[Sequence[FlowStep], _AS_LIST] = []
    peak_step: int | None = None
    energy_loss_kwh: float | None = None


class Answer(Operation):
    """A dispatch replayed in the AC power flow, and what is known of it."""

    status: Status
    dispatch_from: DispatchFrom | None = None
    true_objective: float | None = None
    """This objective has the true angles. It differs from `objective` only where the SDP minimises a stand-in."""
    verdict: Verdict | None = None
    lower_bound: float | None = None
    gap: float | None = None
    proof: Proof = Proof()
    max_ratio: float | None = None
    lines: list[LineRank] = []
    before: Operation | None = None
    predicted: Prediction | None = None
    diagnosis: Diagnosis | None = None
    prices: dict[str, dict[str, Price]] = {}
    marginal: Marginal | None = None
    nearest: Operation | None = None
    """Where the relaxation is infeasible, this is the decision that was found to come nearest to the limits."""
    history: list[Iteration] = []


class SolveStep(Answer):
    stored: list[Stored] = []


class Closing(Answer):
    """The dispatch before one tie of a sequence closes."""

    name: str


class SolveResult(Answer, Result):
    """The record of `solve`. `sdpflow.SolveResult` says what its top-level figures mean over a horizon."""

    kind: Literal["solve"] = "solve"
    model: ModelName
    solver: SolverReport | None = None
    timing: Timing = Timing()
    steps: Annotated[Sequence[SolveStep], _AS_LIST] = []
    peak_step: int | None = None
    energy_loss_kwh: float | None = None
    closings: list[Closing] = []
    switches: list[str] = []
    """With `switches.choose`, the lines that are open in some radial topology."""
    open_before: list[str] = []
    """With `switches.choose`, the lines that are open as the study has the feeder."""
    certificate: CertificateFile | None = None

    _blocks: blocks.Blocks = PrivateAttr(default_factory=dict)


class Row(Part):
    """One model's answer in figures, each judged by its replay."""

    model: str
    status: Status
    verdict: Verdict | None = None
    cause: Cause | None = None
    feasible: bool | None = None
    predicted_objective: float | None = None
    objective: float | None = None
    """This objective has the true angles, for every model alike."""
    terms: dict[str, float] = {}
    """These are the objective's terms without their weights, as in an operating point."""
    lower_bound: float | None = None
    gap: float | None = None
    """The distance above the SDP's bound, relative, in the objective that the bound belongs to."""
    proof_status: ProofStatus = "none"
    proof_gap: float | None = None
    """This row's dispatch lies above the proven bound by this share, in the true objective."""
    proof_lower_bound: float | None = None
    proof_domain: str = ""
    """The proof rests on these conditions."""
    max_ratio: float | None = None
    loss_kw: float | None = None
    energy_loss_kwh: float | None = None
    unbalance_index: float | None = None
    worst_vuf: float | None = None
    curtailed_kw: float | None = None
    worst_violation: float | None = None
    magnitude_error_pu: float | None = None
    angle_error_deg: float | None = None
    tie_magnitude_gap_pu: float | None = None
    tie_angle_gap_deg: float | None = None
    dispatch_from: DispatchFrom | None = None
    time_s: float | None = None
    would_move: list[str] = []
    """The frozen controls that would have moved, before or after the dispatch."""
    message: str = ""


class CompareResult(Result):
    """What `compare` returns: a row of figures for each model, and its whole result."""

    kind: Literal["compare"] = "compare"
    lower_bound: float | None
    proof: Proof = Proof()
    trusted: str | None
    """This is the `model` of the row to use, if any is feasible."""
    rows: list[Row]
    results: dict[str, SolveResult]


class SweepRow(Row):
    point: int
    values: dict[str, Any]


class Boundary(Part):
    """The relaxation is exact at one value of a key and not at the other; both are None if it never changes."""

    key: str
    values: dict[str, Any]
    exact_at: float | None
    inexact_at: float | None


class SweepResult(Result):
    """What `sweep` returns: a row for each point and model."""

    kind: Literal["sweep"] = "sweep"
    keys: list[str]
    models: list[ModelName]
    rows: list[SweepRow]
    boundaries: list[Boundary] = []


def relaxations_in(result: Result) -> list[SolveResult]:
    """Return the result itself, or those of a comparison, if they come from a solved relaxation."""
    results = result.results.values() if isinstance(result, CompareResult) else [result]
    return [each for each in results if isinstance(each, SolveResult) and each.lines]
