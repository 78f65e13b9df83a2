"""The parts that results are made of. Field names are the JSON keys."""

import math
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict
from typing_extensions import TypedDict

from sdpflow.results.assumption import Assumption

Status = Literal["solved", "infeasible", "failed"]
Verdict = Literal["exact", "tight", "inexact", "undecided"]
ModelName = str
"""A key of `workflows.solve.registry.MODELS`."""
ProofStatus = Literal["optimal", "bounded", "infeasible", "none"]
ProofMethod = Literal["relaxation", "joint", "branching"]
Cause = Literal["rank", "envelope", "loop", "loss_cone", "replay"]
LengthUnit = Literal["km", "ohm"]
DispatchFrom = Literal["relaxation", "penalty", "local", "joint", "linear", "iterative", "socp"]


def finite(value: float | None) -> float | None:
    """The value as a record can hold it: JSON has no NaN and no infinity."""
    return float(value) if value is not None and math.isfinite(value) else None


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Voltage(TypedDict):
    pu: float
    volts: float
    deg: float


class Phasor(TypedDict):
    pu: float
    deg: float


class Current(TypedDict):
    amps: float
    deg: float


class Price(TypedDict):
    """The objective's rise for one per unit more of active or reactive load."""

    p: float
    q: float


class Injection(Part):
    device: str
    bus: str
    phase: str
    p_kw: float
    q_kvar: float


class Size(Part):
    """The rating that is chosen for a device with a cost: its kVA on each phase, and for storage its kWh in all."""

    device: str
    kva: float
    kwh: float | None = None


class Stored(Part):
    """A store holds this energy at the end of a step."""

    device: str
    phase: str
    kwh: float


class Violation(Part):
    limit: str
    """A limit of the network or of a device, or a `constraint` from `relax`."""
    element: str
    phase: str
    value: float
    bound: float
    excess: float
    """The limit is broken by so much in per unit, or for a current by this share of its limit."""
    step: int | None = None


class Tie(Part):
    """The gaps across the study's `[match]` are the near side less the far side or target, phase by phase."""

    name: str | None
    phases: list[str]
    magnitude_gap_pu: list[float]
    angle_gap_deg: list[float]
    open_kw: list[float] | None = None
    open_kvar: list[float] | None = None
    """Sankur et al.'s "steady state line power": V₁ conj(Z⁻¹ (V₁ − V₂)) at the voltages of the open tie."""
    closed_kw: list[float] | None = None
    closed_kvar: list[float] | None = None
    """This flows once the tie is really closed, with the same dispatch."""


class Operation(Part):
    """The feeder under one dispatch, from the AC power flow. Everything is empty where there is no solution."""

    objective: float | None = None
    terms: dict[str, float] = {}
    feasible: bool = False
    violations: list[Violation] = []
    violation_count: int | None = None
    """This counts every violation, in every step, while `violations` lists only the worst."""
    loss_kw: float | None = None
    converter_loss_kw: float | None = None
    source_kw: float | None = None
    source_kvar: float | None = None
    head_current_a: list[float] = []
    unbalance_index: float | None = None
    worst_vuf: float | None = None
    """The largest |V₋| / |V₊| of any three-phase bus, as a fraction; None if the feeder has no such bus."""
    curtailed_kw: float | None = None
    """What the curtailable generators have available, less what they inject."""
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    tie: Tie | None = None
    dispatch: list[Injection] = []
    sizes: list[Size] = []
    taps: dict[str, int] = {}
    """Each regulator's position, as OpenDSS's tap number."""
    capacitors: dict[str, int] = {}
    """The number of each capacitor's steps that are on."""
    open: list[str] = []
    """The lines that are open."""
    would_move: list[str] = []
    """The frozen controls that are not at rest here, or in any step of a horizon, as KIND.NAME."""
    voltages: dict[str, dict[str, Voltage]] = {}
    loading: dict[str, float] = {}
    """Each rated line and each transformer has its largest current here, as a share of the rated one.
    The steps of a horizon go without, to save space."""


class LineRank(Part):
    name: str
    ratio: float
    fictitious_loss_kw: float
    """The relaxation's loss on the line beyond that of its rank-one part."""


class Binding(Part):
    limit: str
    element: str
    phase: str
    multiplier: float
    """The objective, or in a `Diagnosis` the bound, falls by this much for each per unit that the limit is eased."""
    step: int | None = None


class Marginal(Part):
    """The multipliers of the true problem at the returned decision, with its taps, capacitors and switches held."""

    limits: list[Binding]
    prices: dict[str, dict[str, Price]]
    stationary: bool
    """Whether no small move of the devices lowers the objective. If one does, the figures are only estimates."""
    unique: bool | None
    """If not, limits share their worth, or the objective has a kink, and these figures are one choice of many.
    It is None where they come from an exact relaxation that shows no sign of that, and so were not tested."""


class Prediction(Part):
    """What a model expects of its own dispatch, and how far the AC power flow is from that."""

    objective: float | None = None
    magnitude_error_pu: float | None = None
    angle_error_deg: float | None = None
    voltages: dict[str, dict[str, Phasor]] = {}
    currents: dict[str, list[Current]] = {}


class Diagnosis(Part):
    """The raw relaxation, before any recovery."""

    inexact_lines: list[str]
    fictitious_loss_kw: float
    loss_cone_slack_kw: dict[str, float]
    """Each device with converter loss burns so much power beyond that loss."""
    loop_mismatch_deg: float | None
    """The angles miss closing a loop by this much. It is None on a radial feeder."""
    port_ratio: float | None
    """The worst λ2/λ1 of the blocks of line-to-line loads and devices. It does not enter the verdict."""
    binding: list[Binding]
    replay: Operation
    """The relaxation's own dispatch in the AC power flow."""
    cause: Cause | None = None
    """This is the first test of exactness that the relaxation fails, if any."""


class Proof(Part):
    """What is proven of the true problem: true angles, true load laws and true converter losses."""

    status: ProofStatus = "none"
    lower_bound: float | None = None
    gap: float | None = None
    """The gap is that of the true objective. A dispatch that is not feasible has none."""
    method: ProofMethod | None = None
    by_factorisation: bool = False
    """Whether the bound, or that of any step, came from factorising the Lagrangian, with no semidefinite program."""
    solves: int = 0
    """How many programs were solved for it, beyond the branch-flow SDP and recovery."""
    domain: list[str] = []
    """One sentence for each condition that the claim rests on."""
    assumptions: list[Assumption] = []
    """The same conditions, as values that a program can compare."""


class CertificateFile(Part):
    """A certificate that was written, with its checksum and what it claims."""

    file: str
    sha256: str
    status: ProofStatus
    lower_bound: float | None = None


class Iteration(Part):
    objective: float
    magnitude_error_pu: float
    angle_error_deg: float
    mismatch_pu: float
    damping: float


class SolverReport(Part):
    name: str
    status: str
    """The solver's own word."""
    iterations: int | None = None
    primal_residual: float | None = None
    dual_residual: float | None = None
    duality_gap: float | None = None
    """These three are measured by sdpflow, alike for every solver."""
    reported: dict[str, float] = {}
    settings: dict[str, Any] = {}


class Timing(Part):
    build_s: float = 0.0
    solve_s: float = 0.0
    check_s: float = 0.0
    recover_s: float = 0.0
    prove_s: float = 0.0


class VoltageBase(Part):
    kv_ln: float
    """This is 1 pu, from phase to ground."""
    buses: int
    """So many buses have this base."""


class Topology(Part):
    """A topology holds enough of the feeder to draw it."""

    source: str
    branches: list[tuple[str, str, str]]
    """Each branch is a name and two buses."""
    open: list[tuple[str, str, str]]
    xy: dict[str, tuple[float, float]]
    other_sources: list[str] = []
    lengths: dict[str, float] = {}
    length_unit: LengthUnit | None = None
    """Where most lines have no known length, their impedances stand in for it."""
    fed_from: dict[str, dict[str, str]] = {}
    """{bus: {node: phase}} for each node that is fed from another phase than its name says; "n" is the neutral."""
    regulators: list[str] = []
    """These branches are regulators. Every transformer's name starts with "transformer."."""
    ungrounded: list[str] = []
    """These buses have their limits on line-to-line voltages."""
    spare: dict[str, list[str]] = {}
    """{bus: nodes} that are neither a phase nor a neutral, and have only the voltage that their neighbours induce."""
