"""The base of every frozen record, and the wording of its validation errors."""

import types
from collections.abc import Mapping
from typing import Annotated, Any, Self, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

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


class Record(BaseModel):
    """Immutable data with no unknown keys and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, data: Mapping[str, Any], origin: str) -> Self:
        """Validate `data`, or raise an `InputError` that names `origin`, the element and the cause."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise InputError(f"{origin}: {_explain(cls, data, error)}") from None


def _record_in(annotation: Any) -> type[Record] | None:
    if get_origin(annotation) in (tuple, Union, types.UnionType, Annotated):
        return next(filter(None, map(_record_in, get_args(annotation))), None)
    return annotation if isinstance(annotation, type) and issubclass(annotation, Record) else None


def _explain(root: type[Record], data: Any, error: ValidationError) -> str:
    # A misspelt key also shows as a missing one; the misspelling is the cause.
    first = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    place: list[str] = []
    record: type[Record] | None = root
    keys: list[str] = []
    for part in first["loc"]:
        if isinstance(part, int):
            data = data[part] if isinstance(data, list | tuple) and part < len(data) else None
            name = data.get("name") if isinstance(data, Mapping) else None
            place[-1] += f' "{name}"' if name is not None else f" number {part + 1}"
        elif isinstance(data, Mapping):
            data = data.get(part)
            place.append(part)
            keys = list(record.model_fields) if record else []
            record = _record_in(record.model_fields[part].annotation) if record and part in keys else None
    if first["type"] == "extra_forbidden":
        key = place.pop()
        cause = f'unknown key "{key}"' + (suggestion(key, keys) or f"; the keys are {', '.join(keys)}")
    elif first["type"] == "missing" and isinstance(first["loc"][-1], str):
        cause = f'"{place.pop()}" is required'
    elif first["type"] == "too_short" and not first["input"]:
        cause = "cannot be empty"
    elif first["type"] == "value_error":
        cause = first["msg"].removeprefix("Value error, ")
    else:
        wanted = first["msg"].removeprefix("Input ").replace("tuple", "list").replace("Tuple", "the list")
        wanted = wanted.split(" or instance of")[0].split(", unable to")[0].replace("valid dictionary", "table")
        cause = f"{wanted}, but is {repr(first['input'])[:60]}"
    return ": ".join([*place, cause])
