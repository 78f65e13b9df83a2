"""The result of `inspect`: what a feeder consists of. Phases are letters, as in "ac"; a delta's are "ab bc ca"."""

from typing import Literal

from sdpflow.results.records import Part
from sdpflow.results.results import Result


class BusEntry(Part):
    name: str
    phases: str
    kv_ln: float
    """The voltage base, phase to ground."""
    live: bool
    """A bus is live if a closed path joins it to a source. Otherwise the next four are None."""
    parent: str | None = None
    depth: int | None = None
    """The next bus towards the source, and the number of lines and transformers on the shortest way there."""
    distance_km: float | None = None
    """This is the length of that way, or None if some line on it has no known length."""
    distance_ohm: float | None = None
    """The sum of the positive-sequence |z| along that way, referred to this bus's voltage."""
    load_kw: float = 0.0
    generation_kw: float = 0.0


class SourceEntry(Part):
    name: str
    bus: str
    phases: str
    v_pu: float


class LineEntry(Part):
    name: str
    buses: tuple[str, str]
    phases: str
    r_ohm: float
    x_ohm: float
    """These are the self less the mutual impedance, which on three phases is the positive sequence."""
    length_km: float | None
    amps: float | None
    switch: bool
    open: bool


class TransformerEntry(Part):
    """The lists have an entry for each winding."""

    name: str
    buses: list[str]
    phases: str
    connections: list[Literal["wye", "delta"]]
    kv: list[float]
    """Each voltage is that across one coil."""
    taps: list[float]
    kva: float
    enabled: bool


class RegulatorEntry(Part):
    name: str
    transformer: str
    bus: str
    phases: str
    tap: float
    """The tap is counted in the regulator's own steps."""
    v_ref: float
    bandwidth: float


class PowerEntry(Part):
    """A load, a generator or a shunt at its rated voltage. Only a load's positive power is consumed."""

    name: str
    bus: str
    phases: str
    kw: float
    kvar: float
    kva: float | None = None
    shape: str | None = None


class InspectResult(Result):
    """The feeder with the study's switches and taps. After a search, the lists hold only what was found."""

    kind: Literal["inspect"] = "inspect"
    find: str | None = None
    buses: list[BusEntry]
    sources: list[SourceEntry]
    lines: list[LineEntry]
    open_ties: list[LineEntry]
    transformers: list[TransformerEntry]
    regulators: list[RegulatorEntry]
    shunts: list[PowerEntry]
    loads: list[PowerEntry]
    generators: list[PowerEntry]


LISTS = ("buses", "sources", "lines", "open_ties", "transformers", "regulators", "shunts", "loads", "generators")
