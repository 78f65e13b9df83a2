"""The base of every frozen record, and the wording of its validation errors."""

import types
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, ClassVar, Self, Union, get_args, get_origin

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
)
from pydantic_core import ErrorDetails

from sdpflow.errors import InputError, suggestion


def _text(value: Any) -> Any:
    """Bus numbers are often typed without quotes."""
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _lower(value: Any) -> Any:
    value = _text(value)
    return value.strip().lower() if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


Label = Annotated[str, BeforeValidator(_text), Field(min_length=1)]
Name = Annotated[str, BeforeValidator(_lower), Field(min_length=1)]
"""A bus or feeder element. As in OpenDSS, letter case does not count."""
Number = Annotated[float, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(ge=1)]
Node = Annotated[int, Field(ge=0)]
Nodes = Annotated[tuple[Node, ...], Field(min_length=1)]
Ports = Annotated[tuple[tuple[Node, Node], ...], Field(min_length=1)]
"""The pairs of nodes that an element is connected across: `((1, 0),)` is phase a to ground."""


class Record(BaseModel):
    """Immutable data with no unknown keys and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, data: Mapping[str, Any], origin: str) -> Self:
        """Validate `data`, or raise an `InputError` that names `origin`, the element and the cause."""
        record = cls.__new__(cls)
        record._fill(data, origin)
        return record

    def _fill(self, data: Mapping[str, Any], origin: str) -> None:
        """What pydantic's `__init__` does, with our wording of its errors."""
        try:
            self.__pydantic_validator__.validate_python(data, self_instance=self)
        except ValidationError as error:
            raise InputError(f"{origin}: {_explain(type(self), data, error)}") from None


class Extended(Record):
    """A record that has gained keys since format 1. Unused, they are not written, so a feeder keeps its checksum."""

    _LATER_KEYS: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, write: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields: dict[str, Any] = write(self)
        declared = type(self).model_fields
        for key in self._LATER_KEYS:
            if getattr(self, key) == declared[key].default:
                fields.pop(key, None)
        return fields


def plain_data(value: Any) -> Any:
    """A deep copy in which NumPy's arrays and numbers are Python's, paths are text and tuples are lists."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if type(value) is dict:
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    return str(value) if isinstance(value, PurePath) else value


def _record_in(annotation: Any) -> type[Record] | None:
    if get_origin(annotation) in (tuple, Union, types.UnionType, Annotated):
        return next(filter(None, map(_record_in, get_args(annotation))), None)
    return annotation if isinstance(annotation, type) and issubclass(annotation, Record) else None


def _locate(root: type[Record], data: Any, location: tuple[int | str, ...]) -> tuple[list[str], type[Record] | None]:
    """The words for each level of an error's location, and the record that its last key was looked up in."""
    place: list[str] = []
    record: type[Record] | None = root
    parent = None
    for part in location:
        if isinstance(part, int):
            data = data[part] if isinstance(data, list | tuple) and part < len(data) else None
            name = data.get("name") if isinstance(data, Mapping) else None
            place[-1] += f' "{name}"' if name is not None else f" number {part + 1}"
        elif isinstance(data, Mapping):
            data = data.get(part)
            place.append(part)
            parent = record
            field = record.model_fields.get(part) if record else None
            record = _record_in(field.annotation) if field else None
    return place, parent


def _unknown_key(key: str, root: type[Record], record: type[Record] | None) -> str:
    """In TOML a key belongs to the nearest header above it, so a good key easily lands in the wrong table."""
    keys = list(record.model_fields) if record else []
    tables = {name: _record_in(field.annotation) for name, field in root.model_fields.items()}
    homes = [name for name, table in tables.items() if table is not None and key in table.model_fields]
    if key in tables and tables[key] is None and not homes:
        hint = "; it belongs at the top, above every table"
    elif len(homes) == 1 and not suggestion(key, keys):
        hint = f"; it belongs in {homes[0]}"
    else:
        hint = suggestion(key, keys) or f"; the keys are {', '.join(keys)}"
    return f'unknown key "{key}"{hint}'


def _wrong_value(error: ErrorDetails) -> str:
    wanted = error["msg"].removeprefix("Input ").replace("tuple", "list").replace("Tuple", "the list")
    wanted = wanted.split(" or instance of")[0].split(", unable to")[0].replace("valid dictionary", "table")
    key, *inner = error["loc"] or ("",)
    if not inner and error["type"] == "tuple_type" and isinstance(error["input"], Mapping):
        return f"should be a list of tables: write [[{key}]], with two brackets, above each one"
    if not inner and error["type"] == "model_type" and isinstance(error["input"], list):
        return f"should be one table: write [{key}], with single brackets"
    return f"{wanted}, but is {repr(error['input'])[:60]}"


def _explain(root: type[Record], data: Any, error: ValidationError) -> str:
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    place, record = _locate(root, data, first["loc"])
    if first["type"] == "extra_forbidden":
        cause = _unknown_key(place.pop(), root, record)
    elif first["type"] == "missing" and isinstance(first["loc"][-1], str):
        cause = f'"{place.pop()}" is required'
    elif first["type"] == "too_short" and not first["input"]:
        cause = "cannot be empty"
    elif first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
    else:
        cause = _wrong_value(first)
    return ": ".join([*place, cause])
