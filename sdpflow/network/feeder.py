"""A feeder in engineering units: what a reader produces and every model starts from. It offers its elements too."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from sdpflow.errors import InputError, suggestion
from sdpflow.network.caps import MAX_BUSES
from sdpflow.network.changes import apply_change
from sdpflow.network.controllers import CapacitorControl, InverterControl, Probe, Regulator
from sdpflow.network.elements import (
    CONSTANT_POWER,
    PHASE_NAMES,
    Bus,
    Fraction,
    Generator,
    Law,
    Line,
    Load,
    Matrix,
    Shape,
    Shunt,
    Source,
    Transformer,
    Winding,
    node_name,
)
from sdpflow.network.record import Label, Node, Nodes, Ports, Positive, Record, plain_data

__all__ = [
    "CONSTANT_POWER",
    "PHASE_NAMES",
    "Bus",
    "CapacitorControl",
    "Connection",
    "Feeder",
    "Fraction",
    "Generator",
    "InverterControl",
    "Law",
    "Line",
    "Load",
    "Matrix",
    "Node",
    "Nodes",
    "Ports",
    "Probe",
    "Regulator",
    "Shape",
    "Shunt",
    "Source",
    "Transformer",
    "Winding",
    "node_name",
]


class Feeder(Record):
    """A whole circuit, validated and frozen. It is accepted wherever a case is.

    Parameters
    ----------
    **fields
        The keys of the feeder file: `name`, `buses`, `sources`, `lines`, `loads` and so on. Each list holds
        dictionaries, or the elements of another feeder. Matrices may be NumPy arrays. The first source is the head.

    Raises
    ------
    InputError
        With the element and the cause, if a key or a value is wrong or a bus is unknown.
    """

    name: Label
    credit: str = ""
    frequency_hz: Positive = 60.0
    buses: Annotated[tuple[Bus, ...], Field(min_length=1)]
    sources: Annotated[tuple[Source, ...], Field(min_length=1)]
    lines: tuple[Line, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    loads: tuple[Load, ...] = ()
    generators: tuple[Generator, ...] = ()
    shapes: tuple[Shape, ...] = ()
    notes: tuple[str, ...] = ()
    """What the reader skipped, froze or assumed. Every result repeats them."""

    def __init__(self, /, **fields: Any) -> None:
        fields = {"name": "feeder"} | plain_data(fields)
        for key, value in (("kind", "feeder"), ("format", 1)):  # a feeder file's heading
            if fields.get(key) == value:
                del fields[key]
        self._fill(fields, f'feeder "{fields["name"]}"')

    def changed(self, changes: Mapping[str, Any]) -> "Feeder":
        """A copy with some values of its elements changed.

        Parameters
        ----------
        changes : mapping
            Keys are LIST.NAME.KEY, such as "loads.mill.kw" or "lines.tie.enabled". NAME may hold `*`, or be left out
            to mean every one. A source also takes "v_pu", its voltage over its bus's base.

        Returns
        -------
        Feeder
            Validated afresh. This one stays as it is.

        Raises
        ------
        InputError
            If a name or a key is unknown, or a new value is wrong.
        """
        origin = f'feeder "{self.name}"'
        if not isinstance(changes, Mapping):
            raise InputError(f"{origin}: changes: should be a dictionary, not {type(changes).__name__}")
        fields = {key: list(value) if isinstance(value, tuple) else value for key, value in self.model_dump().items()}
        for key, value in changes.items():
            apply_change(fields, str(key), plain_data(value), origin)
        return Feeder.parse(fields, origin)

    def __repr__(self) -> str:
        return f"<Feeder {self.name}: {len(self.buses)} buses, {len(self.lines)} lines, {len(self.loads)} loads>"

    __str__ = __repr__

    def _attachments(self) -> Iterator[tuple[str, str, str]]:
        for line in self.lines:
            yield from (("line", line.name, bus) for bus in line.buses)
        for transformer in self.transformers:
            yield from (("transformer", transformer.name, winding.bus) for winding in transformer.windings)
        for kind in ("source", "shunt", "load", "generator"):
            yield from ((kind, element.name, element.bus) for element in getattr(self, kind + "s"))

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        if len(self.buses) > MAX_BUSES:
            raise ValueError(f"has {len(self.buses):,} buses; the limit is {MAX_BUSES:,}")
        for kind in ("buses", "sources", "lines", "transformers", "regulators", "shunts", "loads", "generators"):
            for name, count in Counter(element.name for element in getattr(self, kind)).most_common(1):
                if count > 1:
                    raise ValueError(f'{count} {kind} are named "{name}"')
        return self

    @model_validator(mode="after")
    def _known_places(self) -> Self:
        buses = {bus.name for bus in self.buses}
        for kind, name, bus in self._attachments():
            if bus not in buses:
                raise ValueError(f'{kind} "{name}": unknown bus "{bus}"{suggestion(bus, buses)}')
        windings = {transformer.name: transformer.windings for transformer in self.transformers}
        for regulator in self.regulators:
            own = windings.get(regulator.transformer, ())
            if (last := max(regulator.winding, regulator.watched_winding or 0)) > len(own):
                where = f'winding {last} of a transformer "{regulator.transformer}"'
                raise ValueError(f'regulator "{regulator.name}": there is no {where}')
            if isinstance(regulator.phase, int) and regulator.phase > len(own[0].coils):
                raise ValueError(f'regulator "{regulator.name}": its transformer has no phase {regulator.phase}')
        return self

    def _probes(self) -> Iterator[tuple[str, Probe | None]]:
        yield from ((f'regulator "{each.name}"', each.remote) for each in self.regulators)
        for shunt in self.shunts:
            yield from ((f'shunt "{shunt.name}": control "{each.name}"', each.probe) for each in shunt.controls)

    @model_validator(mode="after")
    def _known_instruments(self) -> Self:
        """What a control watches must exist."""
        for owner, probe in self._probes():
            if probe is not None and all(bus.name != probe.bus for bus in self.buses):
                raise ValueError(f'{owner}: unknown bus "{probe.bus}"')
        watching = [(shunt, each) for shunt in self.shunts for each in shunt.controls if each.element]
        if not watching:
            return self
        terminals = {f"line.{line.name}": 2 for line in self.lines}
        terminals |= {f"source.{source.name}": 1 for source in self.sources}
        terminals |= {f"transformer.{each.name}": len(each.windings) for each in self.transformers}
        for shunt, control in watching:
            element = control.element or ""
            if control.terminal > terminals.get(element, 0):
                hint = "" if element in terminals else suggestion(element, terminals)
                cause = f'there is no terminal {control.terminal} of a branch "{element}"{hint}'
                raise ValueError(f'shunt "{shunt.name}": control "{control.name}": {cause}')
        return self

    @model_validator(mode="after")
    def _known_shapes(self) -> Self:
        shapes = {shape.name: shape for shape in self.shapes}
        followers: list[Source | Load | Generator] = [*self.sources, *self.loads, *self.generators]
        for element in followers:
            if element.shape is None:
                continue
            if element.shape not in shapes:
                raise ValueError(f'"{element.name}": unknown shape "{element.shape}"')
            if isinstance(element, Source) and shapes[element.shape].actual:
                raise ValueError(f'source "{element.name}": its shape must hold multipliers, not actual powers')
        return self


Connection = Literal["wye", "delta"]
