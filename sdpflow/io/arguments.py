"""The arguments of a public function are held against its annotations, so that a wrong type is an `InputError`.

NumPy's numbers and arrays count as Python's, any path-like object as a `Path`, and any collection as a list.
"""

import inspect
import reprlib
from collections import abc
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from numbers import Integral, Real
from os import PathLike, fsdecode
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

import numpy as np

from sdpflow.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

_WORDS: dict[Any, str] = {
    NoneType: "None",
    bool: "True or False",
    int: "a whole number",
    float: "a number",
    str: "text",
    Path: "a path",
    abc.Sequence: "a list",
    tuple: "a tuple",
    abc.Mapping: "a dictionary",
    abc.Callable: "a function",
}


class _WrongTypeError(Exception):
    """A value is not of the type that its annotation names."""


def _choices(annotation: Any) -> tuple[Any, ...]:
    """Return the types of a union. Of a `Literal` only the type is checked, since the function knows its values."""
    choices = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    return tuple(type(get_args(choice)[0]) if get_origin(choice) is Literal else choice for choice in choices)


def _has_text_keys(annotation: Any) -> bool:
    return get_origin(annotation) is abc.Mapping and get_args(annotation)[0] is str


def _plain(value: Any, kind: Any) -> Any:
    """Return the value as an instance of `kind` if it stands for one, and otherwise as it is."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    if kind is bool and isinstance(value, int) and value in (0, 1):
        return bool(value)
    if kind is int and isinstance(value, Integral):
        return value if isinstance(value, bool) else int(value)
    if kind is Path and isinstance(value, PathLike):
        return Path(fsdecode(value))
    is_collection = isinstance(value, abc.Iterable) and not isinstance(value, str | bytes | abc.Mapping)
    return kind(value) if kind in (list, tuple) and is_collection else value


def _of_kind(value: Any, annotation: Any) -> Any:
    """Return the value as the one type that `annotation` names, with the entries of a list checked too."""
    kind = get_origin(annotation) or annotation
    if kind is Any or not isinstance(kind, type):
        return value
    value = _plain(value, list if kind is abc.Sequence else kind)
    if kind in (int, float) and isinstance(value, bool):
        raise _WrongTypeError
    accepted: Any = Real if kind is float else kind
    if not isinstance(value, list if kind is abc.Sequence else accepted):
        raise _WrongTypeError
    if kind is abc.Sequence:
        return [_conformed(entry, get_args(annotation)[0]) for entry in value]
    if _has_text_keys(annotation) and not all(isinstance(key, str) for key in value):
        raise _WrongTypeError
    return value


def _conformed(value: Any, annotation: Any) -> Any:
    for choice in _choices(annotation):
        with suppress(_WrongTypeError):
            return _of_kind(value, choice)
    raise _WrongTypeError


def _in_words(annotation: Any) -> str:
    """Word the types that an annotation allows, for a message."""
    words = []
    for choice in _choices(annotation):
        kind = get_origin(choice) or choice
        word = _WORDS.get(kind) or f"a {kind.__name__}"
        if kind is abc.Sequence and get_args(choice)[0] is not Any:
            word += f" (each entry {_in_words(get_args(choice)[0])})"
        words.append(word + " with text for keys" * _has_text_keys(choice))
    return " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def conformed(name: str, value: Any, annotation: Any) -> Any:
    """Return the value as the type of `annotation`, or raise an `InputError` that names it and says what is wanted."""
    try:
        return _conformed(value, annotation)
    except _WrongTypeError:
        given = " ".join(reprlib.repr(value).split())
        raise InputError(f"{name}: should be {_in_words(annotation)}, but is {given}") from None


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function check and convert its annotated arguments before it runs."""
    signature = inspect.signature(function)

    @wraps(function)
    def wrapped(*arguments: P.args, **keywords: P.kwargs) -> T:
        bound = signature.bind(*arguments, **keywords)
        for name, value in bound.arguments.items():
            annotation = signature.parameters[name].annotation
            if annotation is not signature.empty:
                bound.arguments[name] = conformed(name, value, annotation)
        return function(*bound.args, **bound.kwargs)

    return wrapped
