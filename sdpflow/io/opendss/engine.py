"""The OpenDSS engine: private contexts, its vocabulary, and a view of its elements."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from sdpflow.io.opendss.syntax import Names

Engine = Any
"""One context of `opendssdirect`, with its own circuit."""


_NUMBERS = {
    *("kv", "kw", "kvar", "kva", "vminpu", "vmaxpu", "basekv", "pu", "angle", "frequency", "basefreq", "tap", "pctr"),
    *("xscarray", "pctimag", "ppm_antifloat", "rneut", "xneut", "vreg", "band", "ptratio"),
}
"""Properties that the reader computes with. The engine reports an undefined result as null."""


def new_engine() -> Engine:
    """A fresh context that may not open an editor or a window, run a shell command or change directory."""
    import opendssdirect  # only the child process loads the engine

    basic = opendssdirect.Basic  # these flags are process-wide
    for allow in (basic.AllowChangeDir, basic.AllowEditor, basic.AllowDOScmd, basic.AllowForms):
        allow(False)
    return opendssdirect.NewContext()


@cache
def _sample() -> Engine:
    engine = new_engine()
    engine.Text.Command("new circuit.sample")
    return engine


@cache
def command_names() -> Names:
    executive = _sample().Executive
    return Names([executive.Command(i + 1) for i in range(executive.NumCommands())])


@cache
def option_names() -> Names:
    executive = _sample().Executive
    return Names([executive.Option(i + 1) for i in range(executive.NumOptions())])


@cache
def class_names() -> Names:
    return Names(_sample().Basic.Classes())


@cache
def property_names(kind: str) -> Names:
    """Ask the engine for the names of a class's properties."""
    from opendssdirect import DSSException

    engine = _sample()
    with suppress(DSSException):  # a control complains that it has nothing to control, but is made all the same
        engine.Text.Command(f"new {kind}.sample")
    engine.Basic.SetActiveClass(kind)
    engine.ActiveClass.First()
    return Names(engine.Element.AllPropertyNames())


@dataclass(frozen=True, slots=True)
class Element:
    """A circuit element. It answers only while it is the engine's active one, that is, inside the loop."""

    engine: Engine
    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind}.{self.name}"

    @property
    def enabled(self) -> bool:
        return bool(self.engine.CktElement.Enabled())

    def properties(self) -> dict[str, Any]:
        """Return every property at full precision, by its name in lower case and with `pct` for `%`."""
        text = re.sub(r"(?<=[:,\[])\s*[+-]?(?:Nan|Inf)(?=[,\]}])", "NaN", self.engine.Element.ToJSON(1))
        data = {key.lower(): value for key, value in json.loads(text).items()}
        for key in sorted(_NUMBERS & data.keys()):
            if data[key] is None or (isinstance(data[key], list) and None in data[key]):
                raise Unsupported(self, f"its {key} does not come out as a number; check its ratings and power factor")
        return data

    def buses(self) -> list[str]:
        return [bus.partition(".")[0].strip().lower() for bus in self.engine.CktElement.BusNames()]

    def nodes(self) -> list[list[int]]:
        """List the node of each conductor, terminal by terminal."""
        order, size = self.engine.CktElement.NodeOrder(), self.engine.CktElement.NumConductors()
        return [[int(node) for node in order[start : start + size]] for start in range(0, len(order), size)]

    def open_conductors(self) -> list[tuple[int, int]]:
        """List the open conductors as `(terminal, conductor)`, both counted from 1."""
        element = self.engine.CktElement
        terminals = [end + 1 for end in range(element.NumTerminals()) if element.IsOpen(end + 1, 0)]
        return [(end, i + 1) for end in terminals for i in range(element.NumConductors()) if element.IsOpen(end, i + 1)]

    def has_open_terminal(self) -> bool:
        """Whether all phases of one terminal are open. Refuses an element with only some of them open."""
        opened, phases = set(self.open_conductors()), range(1, self.engine.CktElement.NumPhases() + 1)
        if opened and not any(all((end, phase) in opened for phase in phases) for end, _ in opened):
            raise Unsupported(self, "only some of its conductors are open; open a line next to it instead")
        return bool(opened)

    def admittance(self) -> np.ndarray:
        """The primitive admittance in siemens, with a row for each conductor of each terminal."""
        values = complex_array(self.engine.CktElement.YPrim())
        if not np.isfinite(values).all():
            raise Unsupported(self, "its admittance is not finite; check its ratings and impedances")
        return values.reshape(2 * (round(len(values) ** 0.5),)).T


class Unsupported(Exception):
    """An element that a `Feeder` cannot hold. The reader adds the file and line that define it."""

    def __init__(self, element: Element, cause: str) -> None:
        super().__init__(f'{element.kind} "{element.name}": {cause}')
        self.element = str(element)


def elements(engine: Engine, *kinds: str) -> Iterator[Element]:
    """Make each element of these classes active in turn, disabled ones too."""
    for kind in kinds:
        engine.Basic.SetActiveClass(kind)
        more = engine.ActiveClass.First()
        while more:
            yield Element(engine, kind, engine.ActiveClass.Name().lower())
            more = engine.ActiveClass.Next()


def complex_array(values: Any) -> np.ndarray:
    """The engine's complex numbers, which it gives as pairs unless the host program has asked otherwise."""
    array = np.asarray(values).ravel(order="F")
    # An empty answer comes as a single zero.
    return array if np.iscomplexobj(array) else array[: array.size // 2 * 2].astype(float).view(complex)
