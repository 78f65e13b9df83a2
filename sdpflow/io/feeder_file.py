"""Our own feeder format: the fields of `Feeder` as TOML, one element to a line."""

import json
from pathlib import Path
from typing import Any

from sdpflow.errors import InputError
from sdpflow.io.text import read_toml
from sdpflow.network.feeder import Feeder
from sdpflow.study.study import FORMAT

_MATRICES = ("r_ohm", "x_ohm", "b_us", "g_us")


def is_feeder_document(data: dict[str, Any]) -> bool:
    """Whether these TOML tables are a feeder rather than a study."""
    return data.get("kind") == "feeder"


def read_feeder_file(path: Path) -> Feeder:
    data = read_toml(path)
    if not is_feeder_document(data):
        found = "is a study, not a feeder" if "feeder" in data else 'is not a feeder: it lacks kind = "feeder"'
        raise InputError(f"{path}: {found}")
    if "format" not in data:
        raise InputError(f'{path}: "format" is required')
    if data["format"] != FORMAT:
        raise InputError(f"{path}: this release of sdpflow reads format {FORMAT}, not {data['format']!r}")
    fields = {key: value for key, value in data.items() if key not in ("format", "kind")}
    return Feeder.parse({"name": path.stem} | fields, str(path))


def _lower_triangle(rows: Any) -> Any:
    if isinstance(rows[0], tuple) and rows == tuple(zip(*rows, strict=True)):
        return [row[: i + 1] for i, row in enumerate(rows)]
    return rows


def _toml(value: Any) -> str:
    """Write a value as inline TOML."""
    if isinstance(value, dict):
        fields = {key: _lower_triangle(item) if key in _MATRICES else item for key, item in value.items()}
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in fields.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    if isinstance(value, float):
        return repr(value + 0.0).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def feeder_text(feeder: Feeder) -> str:
    """A document that reads back as an equal feeder."""
    lines = [f"format = {FORMAT}", 'kind = "feeder"']
    for key, value in feeder.model_dump(exclude_defaults=True).items():
        if isinstance(value, tuple):
            lines += ["", f"{key} = [", *(f"  {_toml(item)}," for item in value), "]"]
        else:
            lines.append(f"{key} = {_toml(value)}")
    return "\n".join(lines) + "\n"
