"""Properties that name a file, such as `mult=(file=day.csv)` and `csvfile=day.csv`, with its contents written out."""

from dataclasses import dataclass, field
from pathlib import Path

from sdpflow.errors import InputError
from sdpflow.io.opendss.arithmetic import number
from sdpflow.io.opendss.data_files import array_file, inline, read_columns
from sdpflow.io.opendss.engine import property_names
from sdpflow.io.opendss.script import Statement, locate
from sdpflow.io.opendss.syntax import Parameter, split
from sdpflow.io.text import read_text

_FILE_PROPERTIES = {"csvfile", "sngfile", "dblfile", "pqcsvfile"}
_CURVE_COLUMNS = {"xycurve": ["xarray", "yarray"], "growthshape": ["year", "mult"]}
_SHAPE_VALUES = {"loadshape": "mult", "tshape": "temp", "priceshape": "price"}
_SHAPE_USES = {
    **dict.fromkeys(("daily", "yearly", "duty"), "loadshape"),
    **dict.fromkeys(("tdaily", "tyearly", "tduty"), "tshape"),
}
"""The properties that name a shape, and the class of that shape."""
_NAME_LISTS = {
    *("derlist", "pvsystemlist", "storagelist", "genlist", "elementlist", "localcontrollist", "upfclist", "zonelist"),
    *("monbus", "buses", "conns", "wires", "cncables", "tscables"),
}

Owner = tuple[str, str]
"""The class and the name of an object."""


def names_a_file(item: Parameter) -> bool:
    return item.name in _FILE_PROPERTIES or array_file(item.value) is not None


def _read_names(path: Path) -> str:
    """The first word of each line."""
    lines = (split(line) for line in read_text(path).split("\n"))
    return " ".join(str(words[0]) for words in lines if words and words[0].value)


@dataclass
class FileProperties:
    notes: list[str]
    unread_shapes: dict[Owner, str] = field(default_factory=dict)
    """Shapes without data, and why. Elements that name one are given no shape."""
    points: dict[Owner, int] = field(default_factory=dict)
    """The `npts` of each shape and curve so far."""
    _timed: set[Owner] = field(default_factory=set)
    """Shapes with `interval=0`, whose files start each row with the hour."""

    def remember(self, owner: Owner, item: Parameter) -> None:
        """Keep what says how a later file of this object is read."""
        if item.name == "npts":
            self.points[owner] = round(number(item.value) or 0)
        elif item.name in ("interval", "minterval", "sinterval"):
            self._mark_timed(owner, number(item.value) == 0)
        elif item.name == "like":
            model = (owner[0], item.value.lower())
            self._mark_timed(owner, model in self._timed)
            if model in self.points:
                self.points[owner] = self.points[model]

    def _mark_timed(self, owner: Owner, timed: bool) -> None:
        if timed:
            self._timed.add(owner)
        else:
            self._timed.discard(owner)

    def names_unread_shape(self, item: Parameter) -> bool:
        return item.name in _SHAPE_USES and (_SHAPE_USES[item.name], item.value.lower()) in self.unread_shapes

    def written_out(self, statement: Statement, owner: Owner, item: Parameter) -> list[Parameter]:
        """The properties that say the same as `item` without a file. A snapshot needs no shape, so one may be lost."""
        kind, name = owner
        try:
            return self._read(statement, owner, item)
        except InputError as error:
            if kind not in _SHAPE_VALUES:
                raise statement.error(f'{kind} "{name}": {error}') from None
            self.unread_shapes.setdefault(owner, str(error))
            return [Parameter("npts", "1"), Parameter("interval", "1"), inline(_SHAPE_VALUES[kind], [1.0])]

    def _columns_of(self, owner: Owner, item: Parameter) -> list[str]:
        """The property that each column of the file sets."""
        kind = owner[0]
        if item.name not in _FILE_PROPERTIES:
            return [item.name]
        if kind in _CURVE_COLUMNS:
            return _CURVE_COLUMNS[kind]
        values = ["mult", "qmult"] if item.name == "pqcsvfile" else [_SHAPE_VALUES[kind]]
        return ["hour", *values] if owner in self._timed else values

    def _read(self, statement: Statement, owner: Owner, item: Parameter) -> list[Parameter]:
        """Read the file that a property names, and return properties that hold its values inline."""
        file_kind, file_name, first_column, header = array_file(item.value) or (item.name, item.value, 1, False)
        path = locate(file_name, statement.folder, self.notes)
        if path is None:
            raise InputError(f'cannot find the file "{file_name}"')
        if item.name in _NAME_LISTS:
            if not (names := _read_names(path)):
                raise InputError(f"{path}: is empty")
            return [Parameter(item.name, names, quoted=True)]
        targets = self._columns_of(owner, item)
        columns = read_columns(path, file_kind, len(targets), header, first_column, self.notes)
        if not columns[0]:
            raise InputError(f"{path}: is empty")
        if item.name == "points" or "npts" not in property_names(owner[0]).spelling:
            return [inline(item.name, columns[0])]
        rows = len(columns[0])
        count = self.points[owner] = min(rows, self.points.get(owner) or rows)
        arrays = (inline(target, column[:count]) for target, column in zip(targets, columns, strict=True))
        return [Parameter("npts", str(count)), *arrays]
