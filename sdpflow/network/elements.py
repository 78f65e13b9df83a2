"""The elements of a feeder, in engineering units.

Nodes are numbered as in OpenDSS: 1, 2, 3 are phases a, b, c, higher numbers are neutrals, and 0 is the ground.
"""

from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from sdpflow.network.record import Name, NonNegative, Positive, Record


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
Node = Annotated[int, Field(ge=0)]
Nodes = Annotated[tuple[Node, ...], Field(min_length=1)]
Ports = Annotated[tuple[tuple[Node, Node], ...], Field(min_length=1)]
"""The pairs of nodes that an element is connected across: `((1, 0),)` is phase a to ground."""
Fraction = Annotated[float, Field(ge=0, le=1)]
Law = tuple[tuple[float, float], ...]
"""Power as a sum of `share × (V / V_rated) ** exponent`, one `(share, exponent)` per term."""

CONSTANT_POWER: Law = ((1.0, 0.0),)
PHASE_NAMES = {1: "a", 2: "b", 3: "c"}


def node_name(node: int) -> str:
    return PHASE_NAMES.get(node, str(node))


def _check_size(size: int, **matrices: Matrix | None) -> None:
    for name, matrix in matrices.items():
        if matrix is not None and len(matrix) != size:
            raise ValueError(f"{name} has {len(matrix)} rows for {size} conductors")


class _Extended(Record):
    """A record that has gained keys since format 1. Unused, they are not written, so a feeder keeps its checksum."""

    _LATER_KEYS: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, write: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields: dict[str, Any] = write(self)
        for key in self._LATER_KEYS:
            if getattr(self, key) is None:
                fields.pop(key, None)
        return fields


class Bus(Record):
    name: Name
    kv_ln: Positive
    """The voltage base, phase to ground."""
    xy: tuple[float, float] | None = None


class Source(_Extended):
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
    """Multipliers of `kv_ln`."""

    _LATER_KEYS = ("shape",)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_size(len(self.nodes), r_ohm=self.r_ohm, x_ohm=self.x_ohm)
        if len(self.angles_deg) != len(self.nodes) or 0 in self.nodes:
            raise ValueError("needs one angle for each node, and no node may be the ground")
        return self


class Line(_Extended):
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
    """Only for `inspect`: the impedances are those of the whole line."""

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


class Winding(Record):
    bus: Name
    coils: Ports
    """For each phase, the nodes at the start and the end of its coil. Wye, delta and centre-tap differ only here."""
    kv: Positive
    """The rated voltage across one coil."""
    r_pct: float = 0.0
    tap: Positive = 1.0


class Transformer(Record):
    """Percentages are on `kva`, the rating of all phases of the first winding together."""

    name: Name
    kva: Positive
    windings: Annotated[tuple[Winding, ...], Field(min_length=2)]
    x_pct: tuple[float, ...]
    """Short-circuit reactances between windings, in the order 1-2, 1-3, ..., 2-3, ..."""
    no_load_loss_pct: float = 0.0
    magnetising_pct: float = 0.0
    """Both act across the second winding, as in OpenDSS."""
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


class Regulator(Record):
    """A tap changer on a transformer winding. The winding's `tap` holds its present position."""

    name: Name
    transformer: Name
    winding: Annotated[int, Field(ge=1)] = 2
    v_ref: NonNegative = 1.0
    """Set point and whole bandwidth, in per unit of the winding's rated voltage."""
    bandwidth: NonNegative = 0.016
    compensated: bool = False
    """Whether the control looks at a remote voltage (line-drop compensation or another bus)."""


class Shunt(Record):
    """Fixed admittances in microsiemens, one for each port: a capacitor bank or a shunt reactor."""

    name: Name
    bus: Name
    ports: Ports
    b_us: tuple[float, ...]
    g_us: tuple[float, ...] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(len(values) != len(self.ports) for values in (self.b_us, self.g_us or self.b_us)):
            raise ValueError("needs one admittance for each port")
        return self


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


class Generator(_Connected, _Extended):
    """A generator, PV system or storage unit, named with its class (`pvsystem.roof`). Positive power is injected."""

    kva: Positive | None = None
    kwh: Positive | None = None
    kw_max: NonNegative | None = None
    """The most that a storage unit charges or discharges at. This and the keys below bind a study's dispatch."""
    kvar_min: float | None = None
    kvar_max: float | None = None
    soc: Fraction | None = None
    soc_min: Fraction | None = None
    """The stored energy and the reserve, as fractions of `kwh`."""

    _LATER_KEYS = ("kw_max", "kvar_min", "kvar_max", "soc", "soc_min")


class Shape(_Extended):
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
