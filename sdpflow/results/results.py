"""The results of the commands: typed, frozen, and equal to their JSON."""

from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import PrivateAttr, WrapSerializer

from sdpflow.errors import InputError, suggestion
from sdpflow.results import blocks
from sdpflow.results.records import (
    Cause,
    Diagnosis,
    DispatchFrom,
    Iteration,
    LineRank,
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
from sdpflow.results.stored_steps import StoredSteps, outlines
from sdpflow.study.study import FORMAT, Study

if TYPE_CHECKING:
    import pandas as pd

_AS_LIST = WrapSerializer(lambda steps, serialise: serialise(list(steps)))
"""The steps of a long horizon are `StoredSteps`, and any others a list."""


class Result(Part):
    """What every result has. It is frozen, and its attributes are the keys of its JSON."""

    format: int = FORMAT
    kind: str
    status: Status
    case: str
    summary: str
    """The answer in a sentence or two."""
    notes: list[str] = []
    study: dict[str, Any]
    feeder_sha256: str
    versions: dict[str, str]
    topology: Topology | None = None
    voltage_bases: list[VoltageBase] = []

    _source: Study | None = PrivateAttr(default=None)
    """Set on a result that was computed, not loaded: exporting to OpenDSS needs the feeder itself."""
    _views: ClassVar[dict[str, Callable[..., Any]]] = {}
    """Filled by the package above this one, which knows how to show and save results."""

    def _view(self, name: str) -> Callable[..., Any]:
        import_module("sdpflow._api")  # fills `_views`; unpickling a result imports only this module
        return self._views[name]

    def to_dict(self) -> dict[str, Any]:
        """The JSON document of the command."""
        data = self.model_dump(mode="json")
        return {key: data[key] for key in (*Result.model_fields, *data)}

    def tables(self) -> "dict[str, pd.DataFrame]":
        """The result as tables.

        Returns
        -------
        dict of str to pandas.DataFrame
            By the names of the CSV files that `save` writes.
        """
        return self._view("tables")(self)

    def save(self, folder: str | Path) -> list[Path]:
        """Write the JSON, the tables, the figures and `report.html` to a folder, as `--out` does.

        Parameters
        ----------
        folder : str or Path
            It is made if need be. An earlier result in it is replaced, and other files stay.

        Returns
        -------
        list of Path
            The files written.

        Raises
        ------
        InputError
            If the folder cannot be written.
        """
        return self._view("save")(self, Path(folder))

    def _repr_html_(self) -> str:
        return self._view("html")(self)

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
    """The linear power flow, if asked for."""
    steps: Annotated[Sequence[FlowStep], _AS_LIST] = []
    peak_step: int | None = None
    energy_loss_kwh: float | None = None


class Answer(Operation):
    """A dispatch replayed in the AC power flow, and what is known of it."""

    status: Status
    dispatch_from: DispatchFrom | None = None
    true_objective: float | None = None
    """With true angles. It differs from `objective` only where the SDP minimises a stand-in for them."""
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
    history: list[Iteration] = []


class SolveStep(Answer):
    stored: list[Stored] = []


class Closing(Answer):
    """The dispatch before one tie of a sequence closes."""

    name: str


class SolveResult(Answer, Result):
    """What `solve` returns: a dispatch, its AC power flow, the verdict and the proof.

    With a horizon, objectives and bounds are sums over the steps, and losses and the unbalance index are means. Ratios
    and violations are the worst. The rest belongs to `peak_step`, the step with the greatest loss. With a sequence of
    closings, the top level is the first.
    """

    kind: Literal["solve"] = "solve"
    model: ModelName
    solver: SolverReport | None = None
    timing: Timing = Timing()
    steps: Annotated[Sequence[SolveStep], _AS_LIST] = []
    peak_step: int | None = None
    energy_loss_kwh: float | None = None
    closings: list[Closing] = []

    _blocks: blocks.Blocks = PrivateAttr(default_factory=dict)

    def _worst_step(self, line: str) -> int:
        steps = outlines(self.steps, "lines")
        ratios = [max((each.ratio for each in step.lines if each.name == line), default=-1.0) for step in steps]
        return int(np.argmax(ratios)) + 1

    def block(self, line: str, step: int | None = None) -> np.ndarray:
        """A line's raw block [v, S; Sᴴ, l] in per unit: the one whose λ2/λ1 is reported.

        Parameters
        ----------
        line
            A name in `lines`, such as `650_632` or `transformer.xfm1`.
        step
            Of a horizon, counted from 1. By default the one in which the line's ratio is worst.

        Returns
        -------
        numpy.ndarray
            Hermitian. Its rows are the voltages at the end nearer the source, then the currents away from it.

        Raises
        ------
        InputError
            If there is no such line or step, no relaxation was solved, or `blocks.npz` was not beside a loaded result.
        """
        name = str(line).lower()
        names = [each.name for each in self.lines]
        if not names:
            raise InputError(f"{self.case}: this result has no solved relaxation, and so no blocks")
        if name not in names:
            hint = suggestion(f"transformer.{name}" if f"transformer.{name}" in names else name, names)
            raise InputError(f'{self.case}: no closed line or transformer is named "{line}"{hint}')
        stored = stored_steps(self)
        if stored is not None and stored.folder.files.summary_only:
            raise InputError(f"{self.case}: only the summary of this horizon was kept, and so no blocks")
        if stored is None and not self._blocks:
            raise InputError(f"{self.case}: the blocks are not in the JSON; keep the blocks.npz of --out beside it")
        if step is not None and step not in range(1, max(len(self.steps), 1) + 1):
            raise InputError(f"{self.case}: there is no step {step}; the study has {max(len(self.steps), 1)}")
        if not self.steps:
            return self._blocks[name].copy()
        step = int(step or self._worst_step(name))
        if not self.steps[step - 1].lines:
            raise InputError(f"{self.case}: the relaxation has no solution in step {step}")
        return np.array(self._blocks[name][step - 1]) if stored is None else stored.block(name, step - 1)

    def eigenvalues(self, line: str, step: int | None = None) -> np.ndarray:
        """All the eigenvalues of `block(line, step)`, the largest in size first."""
        return blocks.eigenvalues(self.block(line, step))


class Row(Part):
    """One model's answer in figures, each judged by its replay."""

    model: str
    status: Status
    verdict: Verdict | None = None
    cause: Cause | None = None
    feasible: bool | None = None
    predicted_objective: float | None = None
    objective: float | None = None
    """With true angles, for every model alike."""
    lower_bound: float | None = None
    gap: float | None = None
    """The distance above the SDP's bound, relative, in the objective that the bound belongs to."""
    proof_status: ProofStatus = "none"
    proof_gap: float | None = None
    """This row's dispatch against the proven bound, in the true objective."""
    proof_lower_bound: float | None = None
    proof_domain: str = ""
    """The conditions that the proof rests on."""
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
    message: str = ""


class CompareResult(Result):
    """What `compare` returns: a row of figures for each model, and its whole result."""

    kind: Literal["compare"] = "compare"
    lower_bound: float | None
    proof: Proof = Proof()
    trusted: str | None
    """The `model` of the row to use, if any is feasible."""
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
    """The result itself or those of a comparison, if they come from a solved relaxation."""
    results = result.results.values() if isinstance(result, CompareResult) else [result]
    return [each for each in results if isinstance(each, SolveResult) and each.lines]


def stored_steps(result: Result) -> StoredSteps | None:
    """The result's steps, if they are on disk."""
    steps = getattr(result, "steps", None)
    return steps if isinstance(steps, StoredSteps) else None
