"""The properties of one `New` or `Edit`, spelt in full and cleared of everything that reaches outside the circuit."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from sdpflow.errors import InputError, suggestion
from sdpflow.io.opendss.data_files import array_file, inline, read_columns
from sdpflow.io.opendss.engine import property_names
from sdpflow.io.opendss.script import Statement, locate
from sdpflow.io.opendss.syntax import Names, Parameter
from sdpflow.network.caps import MAX_BUSES

_OUTSIDE = {"debugtrace", "usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata", "memorymapping"}
_SWITCHING = {"swtcontrol", "relay", "recloser", "fuse"}
"""The classes whose `action` opens or closes. Elsewhere it saves a file, unless it normalises a load shape."""
_FILES = {"csvfile", "sngfile", "dblfile", "pqcsvfile"}
_CURVES = {"xycurve": ["xarray", "yarray"], "growthshape": ["year", "mult"]}
_USER_MODELS = {"generator": 6, "pvsystem": 3, "storage": 3}
_BUSES = {"bus", "bus1", "bus2", "buses"}
_RANGES = {
    **dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps"), (1, 100)),
    **dict.fromkeys(("wdg", "winding", "tapwinding", "cond", "terminal"), (1, 100)),
    "seasons": (0, 100),
    "npts": (0, 10**7),
}
"""The engine does not check these counts, and can stall or crash outside them."""
_THREE_PHASES_AT_MOST = {"load", "transformer", "xfmrcode", *_USER_MODELS}


def spelt_out(statement: Statement, given: list[Parameter], names: Names, owner: str) -> Iterator[Parameter]:
    """Give abbreviated and positional parameters their full names. As in OpenDSS, an empty value ends the list."""
    name = None
    for item in given:
        if not item.value:
            return
        name = names.find(item.name) if item.name else names.after(name)
        if name is None and item.name:
            raise statement.error(f'{owner} has no "{item.name[:40]}"{suggestion(item.name.lower(), names.ordered)}')
        if name is None:
            raise statement.error(f'{owner}: the value "{item.value[:40]}" belongs to no property')
        yield Parameter(name, item.value, item.quoted)


def number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


@dataclass
class PropertyFilter:
    notes: list[str]
    skipped: Counter[str]
    unread_shapes: dict[str, str] = field(default_factory=dict)
    """Load shapes without data, and why. Elements that name one are given no shape."""
    _buses: set[str] = field(default_factory=set)
    _points: dict[str, int] = field(default_factory=dict)
    _timed: set[str] = field(default_factory=set)
    """Load shapes with `interval=0`, whose files start each row with the hour."""

    def clean(self, statement: Statement, kind: str, name: str, given: list[Parameter]) -> list[Parameter]:
        owner = f'{kind} "{name}"'
        if any(not item.value and later.value for item, later in pairwise(given)):
            self.skipped[f"what follows an empty value in a {kind}"] += 1
        kept = []
        for item in spelt_out(statement, given, property_names(kind), owner):
            self._watch(statement, kind, owner, item)
            if item.name in _OUTSIDE or (item.name == "action" and not _harmless_action(kind, item.value)):
                self.skipped[f"{kind} {item.name}"] += 1
            elif item.name in _FILES or array_file(item.value):
                kept += self._from_file(statement, kind, name, item)
            elif item.name not in ("daily", "yearly", "duty") or item.value.lower() not in self.unread_shapes:
                kept.append(item)
        return kept

    def _watch(self, statement: Statement, kind: str, owner: str, item: Parameter) -> None:
        """Refuse sizes that would stall the engine, and remember what a later file property depends on."""
        if item.name in _BUSES:
            buses = item.value.replace(",", " ").split() if item.name == "buses" else [item.value]
            self._buses.update(bus.partition(".")[0].lower() for bus in buses)
            if len(self._buses) > MAX_BUSES:
                raise statement.error(f"too many buses; the limit is {MAX_BUSES:,}")
        elif item.name in _RANGES and (count := number(item.value)) is not None:
            least, most = (1, 3) if item.name == "phases" and kind in _THREE_PHASES_AT_MOST else _RANGES[item.name]
            if not least <= count <= most:
                raise statement.error(f"{owner}: {item} should be from {least} to {most:,}")
            if item.name == "npts":
                self._points[owner] = int(count)
        elif item.name == "model" and number(item.value) == _USER_MODELS.get(kind, -1):
            raise statement.error(f"{owner}: its model is a user's library, which is never loaded")
        elif item.name in ("interval", "minterval", "sinterval"):
            (self._timed.add if number(item.value) == 0 else self._timed.discard)(owner)

    def _from_file(self, statement: Statement, kind: str, name: str, item: Parameter) -> list[Parameter]:
        """The same property with the file's numbers written out."""
        owner = f'{kind} "{name}"'
        if kind in ("tshape", "priceshape", "spectrum"):
            self.skipped[f"{kind} files"] += 1
            return []
        if array := array_file(item.value):
            targets = [item.name]
        else:
            array = (item.name, item.value, 1, False)
            targets = _CURVES.get(kind) or ["hour"] * (owner in self._timed) + ["mult"] + ["qmult"] * (
                "pq" in item.name
            )
        file_kind, file_name, first, header = array
        path = locate(file_name, statement.folder, self.notes)
        try:
            if path is None:
                raise InputError(f'cannot find the file "{file_name}"')
            columns = read_columns(path, file_kind, len(targets), header, first)
            if not columns[0]:
                raise InputError(f"{path}: is empty")
        except InputError as error:
            if kind != "loadshape":
                raise statement.error(f"{owner}: {error}") from None
            self.unread_shapes.setdefault(name, str(error))
            return [Parameter("npts", "1"), Parameter("interval", "1"), inline("mult", [1.0])]
        if "npts" not in property_names(kind).spelling:
            return [inline(item.name, columns[0])]
        points = self._points[owner] = min(len(columns[0]), self._points.get(owner) or len(columns[0]))
        arrays = (inline(target, column[:points]) for target, column in zip(targets, columns, strict=True))
        return [Parameter("npts", str(points)), *arrays]


def _harmless_action(kind: str, action: str) -> bool:
    return kind in _SWITCHING or (kind == "loadshape" and action[0] in "nN")
