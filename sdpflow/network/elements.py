"""The elements of a feeder, in engineering units.

Nodes are numbered as in OpenDSS: 1, 2, 3 are phases a, b, c, higher numbers are neutrals, and 0 is the ground.
"""

import math
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from sdpflow.network.controllers import CapacitorControl, InverterControl
from sdpflow.network.record import Count, Extended, Name, Node, Nodes, NonNegative, Ports, Positive, Record


def _square(rows: Any) -> Any:
    """Fill in a symmetric matrix that is given by its lower triangle."""
    if not isinstance(rows, list | tuple) or not all(isinstance(row, list | tuple) for row in rows):
        return rows
    n = len(rows)
    if [len(row) for row in rows] == list(range(1, n + 1)):
        return [[rows[max(i, j)][min(i, j)] for j in range(n)] for i in range(n)]
    if any(len(row) != n for row in rows):
        raise ValueError("should be a square matrix or its lower triangle")
    return rows


Matrix = Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_square)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Law = tuple[tuple[float, float], ...]
"""Power as a sum of `share × (V / V_rated) ** exponent`, one `(share, exponent)` per term."""

CONSTANT_POWER: Law = ((1.0, 0.0),)
PHASE_NAMES = {1: "a", 2: "b", 3: "c"}

_NEUTRAL_RATIO = 1e-4
"""A series winding at a tap of zero has no turns. As in OpenDSS, this ratio stands in for it."""
_SAME_RATIO = 1e-9
"""Two tap ratios that differ by less than this differ only by round-off."""


def node_name(node: int) -> str:
    return PHASE_NAMES.get(node, str(node))


def _check_size(size: int, **matrices: Matrix | None) -> None:
    for name, matrix in matrices.items():
        if matrix is not None and len(matrix) != size:
            raise ValueError(f"{name} has {len(matrix)} rows for {size} conductors")


class Bus(Record):
    name: Name
    kv_ln: Positive
    """The voltage base, phase to ground."""
    xy: tuple[float, float] | None = None


class Source(Extended):
    """Ideal phase-to-ground voltages behind an impedance. Its impedance is not part of the feeder's loss."""

    name: Name = "source"
    bus: Name
    nodes: Nodes = (1, 2, 3)
    kv_ln: Positive
    """The actual voltage, not its base."""
    angles_deg: tuple[float, ...] = (0.0, -120.0, 120.0)
    r_ohm: Matrix | None = None
    x_ohm: Matrix | None = None
    shape: Name | None = None
    """The shape whose values multiply `kv_ln`."""

    _LATER_KEYS = ("shape",)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_size(len(self.nodes), r_ohm=self.r_ohm, x_ohm=self.x_ohm)
        if len(self.angles_deg) != len(self.nodes) or 0 in self.nodes:
            raise ValueError("needs one angle for each node, and no node may be the ground")
        return self


class Line(Extended):
    """A π section: a line, a switch, a reactor or a series capacitor. Both ends may be on one bus."""

    name: Name
    buses: tuple[Name, Name]
    nodes: tuple[Nodes, Nodes] = ((1, 2, 3), (1, 2, 3))
    r_ohm: Matrix
    x_ohm: Matrix
    b_us: Matrix | None = None
    """Charging susceptance of the whole line in microsiemens; half sits at each end."""
    amps: Positive | None = None
    switch: bool = False
    enabled: bool = True
    """A disabled line is an open tie: absent from the circuit until a study closes it."""
    open_at: tuple[tuple[int, int], ...] = ()
    """Open conductors as `(end, conductor)`, both counted from 1."""
    g_us: Matrix | None = None
    """The conductance that goes with `b_us` in the π section of a long line."""
    length_km: NonNegative | None = None
    """The length is only a label for `inspect`: the impedances are those of the whole line."""

    _LATER_KEYS = ("g_us", "length_km")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        size = len(self.nodes[0])
        if len(self.nodes[1]) != size:
            raise ValueError("needs the same number of nodes at both ends")
        _check_size(size, r_ohm=self.r_ohm, x_ohm=self.x_ohm, b_us=self.b_us, g_us=self.g_us)
        if any(end not in (1, 2) or not 1 <= conductor <= size for end, conductor in self.open_at):
            raise ValueError("open_at names an end or a conductor that the line does not have")
        return self

    @property
    def is_open(self) -> bool:
        """Whether no conductor goes through."""
        return not self.enabled or len({conductor for _, conductor in self.open_at}) == len(self.nodes[0])


def _never_zero(tap: float) -> float:
    return tap if abs(tap) > _SAME_RATIO else _NEUTRAL_RATIO


class Winding(Extended):
    """One winding of a transformer. Tap number n gives it the ratio (min_tap + max_tap) / 2 + n × `tap_step`."""

    bus: Name
    coils: Ports
    """Each phase's coil runs from one node to another. Wye, delta and centre-tap windings differ only here."""
    kv: Positive
    """The rated voltage across one coil."""
    r_pct: float = 0.0
    tap: float = 1.0
    """The turns in use over the rated turns. Only a series winding, whose `min_tap` is 0 or less, passes zero."""
    min_tap: float = 0.9
    max_tap: float = 1.1
    num_taps: Annotated[int, Field(ge=0)] = 32
    """The number of steps from `min_tap` to `max_tap`."""
    rated_kva: Positive | None = None
    """What its coils together may carry at rated voltage, if that is not the transformer's `kva`."""

    _LATER_KEYS = ("min_tap", "max_tap", "num_taps", "rated_kva")

    @model_validator(mode="after")
    def _has_turns(self) -> Self:
        if self.tap <= 0 < self.min_tap:
            raise ValueError(f"tap should be greater than 0, but is {self.tap:g}; a series winding needs min_tap ≤ 0")
        return self

    @property
    def ratio(self) -> float:
        """The tap as the network's equations use it, which is never zero."""
        return _never_zero(self.tap)

    @property
    def tap_step(self) -> float:
        """The change in ratio from one tap number to the next, or 0 if the winding has no range."""
        return max(self.max_tap - self.min_tap, 0.0) / self.num_taps if self.num_taps else 0.0

    @property
    def tap_numbers(self) -> range:
        """OpenDSS's tap numbers. With an odd count of steps, the first and the last are half a step long."""
        last = math.ceil(self.num_taps / 2) if self.tap_step else 0
        return range(-last, last + 1)

    @property
    def tap_number(self) -> int:
        """The tap number nearest to `tap`. It is outside `tap_numbers` if `tap` is outside the range."""
        for end in (self.tap_numbers[0], self.tap_numbers[-1]):
            if abs(self.tap - self.tap_at(end)) < _SAME_RATIO:
                return end
        return round((self.tap - self.tap_at(0)) / self.tap_step)

    def ratio_at(self, number: int) -> float:
        """The `ratio` that a tap number gives."""
        return _never_zero(self.tap_at(number))

    def tap_at(self, number: int) -> float:
        """The `tap` that a tap number gives."""
        if not self.tap_step:
            return self.tap
        tap = (self.min_tap + self.max_tap) / 2 + number * self.tap_step
        return round(min(max(tap, self.min_tap), self.max_tap), 12) + 0.0


class Transformer(Record):
    """Percentages are on `kva`, the rating of all phases of the first winding together."""

    name: Name
    kva: Positive
    windings: Annotated[tuple[Winding, ...], Field(min_length=2)]
    x_pct: tuple[float, ...]
    """Short-circuit reactances between windings, in the order 1-2, 1-3, ..., 2-3, ..."""
    no_load_loss_pct: float = 0.0
    magnetising_pct: float = 0.0
    """The core's loss and magnetising current act across the second winding, as in OpenDSS."""
    grounding_us: tuple[tuple[int, Node, float, float], ...] = ()
    """Admittances to ground as `(winding, node, g, b)` in microsiemens, the winding counted from 1: neutral
    impedances, and the reactors that keep an ungrounded winding from floating."""
    enabled: bool = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.windings)
        if len(self.x_pct) != count * (count - 1) // 2:
            raise ValueError("x_pct needs one value for each pair of windings")
        if len({len(winding.coils) for winding in self.windings}) != 1:
            raise ValueError("every winding needs the same number of coils")
        if any(not 1 <= winding <= count for winding, *_ in self.grounding_us):
            raise ValueError("grounding_us names a winding that the transformer does not have")
        return self


class Shunt(Extended):
    """Admittances in microsiemens, one for each port: a capacitor bank or a shunt reactor."""

    name: Name
    bus: Name
    ports: Ports
    b_us: tuple[float, ...]
    g_us: tuple[float, ...] | None = None
    steps: Annotated[tuple[NonNegative, ...], Field(min_length=1)] = (1.0,)
    """Each step's admittance as a multiple of `g_us` + j `b_us`, in the order in which the steps close."""
    steps_on: Annotated[int, Field(ge=0)] | None = None
    """By default every step is on."""
    step_numbers: tuple[Count, ...] | None = None
    """The script's number for each step, if they are not in its order."""
    controls: tuple[CapacitorControl, ...] = ()

    _LATER_KEYS = ("steps", "steps_on", "step_numbers", "controls")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(len(values) != len(self.ports) for values in (self.b_us, self.g_us or self.b_us)):
            raise ValueError("needs one admittance for each port")
        if self.position > len(self.steps):
            raise ValueError(f"steps_on is {self.steps_on}, but it has only {len(self.steps)}")
        return self

    @property
    def is_capacitor(self) -> bool:
        return self.name.startswith("capacitor.") or min(self.b_us) > 0

    @property
    def position(self) -> int:
        """The number of steps that are on."""
        return len(self.steps) if self.steps_on is None else self.steps_on

    def share_at(self, steps_on: int) -> float:
        """The multiple of `g_us` + j `b_us` that so many steps give."""
        return round(math.fsum(self.steps[:steps_on]), 12)

    @property
    def admittances_us(self) -> list[complex]:
        """Each port's admittance with the steps that are on."""
        share = self.share_at(self.position)
        return [share * complex(g, b) for g, b in zip(self.g_us or [0.0] * len(self.b_us), self.b_us, strict=True)]


class _Connected(Record):
    """Powers are totals at rated voltage, shared equally by the ports."""

    name: Name
    bus: Name
    ports: Ports
    kv: Positive
    """The rated voltage across one port."""
    kw: float
    kvar: float = 0.0
    p_law: Law = CONSTANT_POWER
    q_law: Law = CONSTANT_POWER
    band: tuple[float, float] | None = None
    """OpenDSS's `vminpu` and `vmaxpu`. The law holds outside it too; a result that lies there carries a note."""
    shape: Name | None = None

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if any(start == end for start, end in self.ports):
            raise ValueError("is connected from a node to the same node")
        return self


class Load(_Connected):
    """Positive power is consumed."""

    fixed: bool = False
    """A fixed load follows neither the study's load scale nor a profile."""


LEAST_EFFICIENCY = 1e-3
"""A store's efficiency is at least this, since it divides a power."""


class Generator(_Connected, Extended):
    """A generator, PV system or storage unit, named with its class (`pvsystem.roof`). Positive power is injected."""

    kva: Positive | None = None
    kwh: Positive | None = None
    kw_max: NonNegative | None = None
    """The most that a storage unit charges or discharges at. This and the keys below bind a study's dispatch."""
    kw_min: Annotated[float, Field(le=0)] | None = None
    """The lowest injection, if it is not −`kw_max`."""
    kvar_min: float | None = None
    kvar_max: float | None = None
    kvar_above_kw: NonNegative | None = None
    """An inverter gives reactive power only while its available active power is above this."""
    soc: Fraction | None = None
    soc_min: Fraction | None = None
    """The stored energy and the reserve, as fractions of `kwh`."""
    control: InverterControl | None = None
    holds_pu: Positive | None = None
    """The voltage that it holds with its reactive power, in per unit of `kv`. `kvar` is where it has settled."""
    charge_efficiency: Annotated[float, Field(ge=LEAST_EFFICIENCY, le=1)] | None = None
    discharge_efficiency: Annotated[float, Field(ge=LEAST_EFFICIENCY, le=1)] | None = None

    _LATER_KEYS = (
        "kw_max",
        "kw_min",
        "kvar_min",
        "kvar_max",
        "kvar_above_kw",
        "soc",
        "soc_min",
        "control",
        "holds_pu",
        "charge_efficiency",
        "discharge_efficiency",
    )


class Shape(Extended):
    """Multipliers of rated power at equal intervals. Reactive power follows `p` unless `q` is given."""

    name: Name
    minutes: Positive
    p: Annotated[tuple[float, ...], Field(min_length=1)]
    q: tuple[float, ...] | None = None
    actual: bool | None = None
    """Whether `p` and `q` are kW and kvar themselves. Without `q` there is then no reactive power."""
    sampled: bool | None = None
    """Whether a step takes the point nearest its end, as in OpenDSS, rather than the mean over its length."""

    _LATER_KEYS = ("actual", "sampled")
