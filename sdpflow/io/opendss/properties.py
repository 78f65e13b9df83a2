"""The properties of one `New` or `Edit`, spelt in full and cleared of everything that reaches outside the circuit."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

from sdpflow.errors import suggestion
from sdpflow.io.opendss.arithmetic import number
from sdpflow.io.opendss.engine import property_names
from sdpflow.io.opendss.file_properties import FileProperties, Owner, names_a_file
from sdpflow.io.opendss.input_warnings import InputWarnings
from sdpflow.io.opendss.pitfalls import PitfallFinder, buses_in, curve_arrays, fuse_state
from sdpflow.io.opendss.script import Statement
from sdpflow.io.opendss.syntax import Names, Parameter
from sdpflow.network.caps import MAX_BUSES

_OUTSIDE = {"debugtrace", "usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata", "memorymapping"}
_SWITCHING = {"swtcontrol", "relay", "recloser", "fuse"}
"""In these classes `action` opens or closes. Elsewhere it saves a file, unless it normalises a load shape."""
_USER_MODELS = {"generator": 6, "pvsystem": 3, "storage": 3}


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


def _reaches_outside(kind: str, item: Parameter) -> bool:
    """Say whether a property writes a file or loads a library."""
    if item.name == "action":
        normalises = kind == "loadshape" and item.value[0] in "nN"
        return kind not in _SWITCHING and not normalises
    return item.name in _OUTSIDE


class PropertyFilter:
    """Cleans the properties of one statement after another, and counts what it leaves out in `skipped`."""

    def __init__(self, notes: list[str], skipped: Counter[str]) -> None:
        self.skipped = skipped
        self.files = FileProperties(notes)
        self.warnings = InputWarnings()
        self._pitfalls = PitfallFinder()
        self._buses: set[str] = set()

    def clean(self, statement: Statement, kind: str, name: str, given: list[Parameter]) -> list[Parameter]:
        """Return the properties to give the engine in the place of `given`."""
        if any(not item.value and later.value for item, later in pairwise(given)):
            self.skipped[f"what follows an empty value in a {kind}"] += 1
        owner = (kind, name)
        kept = []
        self.warnings.check_typing(statement, given)
        items = list(spelt_out(statement, given, property_names(kind), f'{kind} "{name}"'))
        self.warnings.check(statement, kind, name, items)
        for item in items:
            for plain in self._without_files(statement, owner, item):
                self._check(statement, owner, plain)
                self.files.remember(owner, plain)
                kept += self._safe_for_engine(owner, plain)
        return kept

    def _without_files(self, statement: Statement, owner: Owner, item: Parameter) -> list[Parameter]:
        """Return what stands for a property that may name a file: itself, the file's values, or nothing."""
        kind = owner[0]
        if _reaches_outside(kind, item):
            self.skipped[f"{kind} {item.name}"] += 1
            return []
        if not names_a_file(item):
            return [] if self.files.names_unread_shape(item) else [item]
        if kind == "spectrum":  # only harmonic studies use one
            self.skipped["spectrum files"] += 1
            return []
        return self.files.written_out(statement, owner, item)

    def _check(self, statement: Statement, owner: Owner, item: Parameter) -> None:
        """Refuse a property that would crash the engine, or that names one bus too many."""
        kind, name = owner
        if fault := self._pitfalls.fault_in(kind, name, item):
            raise statement.error(f'{kind} "{name}": {fault}')
        if item.name == "model" and kind in _USER_MODELS and number(item.value) == _USER_MODELS[kind]:
            raise statement.error(f'{kind} "{name}": its model is a user\'s library, which is never loaded')
        for bus in buses_in(item):
            self._buses.add(bus.partition(".")[0].lower())
            if len(self._buses) > MAX_BUSES:
                raise statement.error(f"too many buses; the limit is {MAX_BUSES:,}")

    def _safe_for_engine(self, owner: Owner, item: Parameter) -> list[Parameter]:
        """Rewrite the properties that the engine mishandles into others that mean the same."""
        kind = owner[0]
        if kind == "fuse" and item.name == "action":
            return [fuse_state(item)]
        if kind == "xycurve" and item.name == "points":
            return curve_arrays(item, self.files.points.get(owner, 0))
        return [item]
