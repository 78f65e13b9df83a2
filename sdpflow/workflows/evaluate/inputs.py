"""Whatever `evaluate` is given, as named arrays of powers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io import dispatch_table
from sdpflow.results.records import Injection, Operation
from sdpflow.study.problem import Problem
from sdpflow.workflows.evaluate.matching import Matcher

_KINDS = "a CSV file, a DataFrame, a list of rows, a result or a complex array, or a list of those"


@dataclass
class Dispatches:
    names: list[str] = field(default_factory=list)
    kva: list[np.ndarray] = field(default_factory=list)
    """Each is (steps, device phases), with NaN for a device that is left idle."""
    many: bool = False
    """Whether they were given as a batch, even one of a single dispatch."""
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _is_row(entry: Any) -> bool:
    if isinstance(entry, Mapping):
        return all(isinstance(value, str) or np.ndim(value) == 0 for value in entry.values())
    return isinstance(entry, Injection)


def _rows_of(result: Operation) -> list[dict[str, Any]]:
    steps = getattr(result, "steps", None) or [result]
    return [dict(row) | {"step": number} for number, step in enumerate(steps, start=1) for row in step.dispatch]


class _Reader:
    def __init__(self, problem: Problem) -> None:
        self.found = Dispatches()
        self._matcher = Matcher(problem, self.found.notes)
        self._shape = (problem.study.steps, len(problem.demand.device_phases))
        self._has_horizon = problem.study.settings.horizon is not None

    def _from_array(self, origin: str, array: np.ndarray) -> dict[str, np.ndarray]:
        one = self._shape if self._has_horizon else self._shape[1:]
        if array.dtype.kind != "c" or one not in (array.shape, array.shape[1:]):
            wanted = f"hold p_kw + 1j * q_kvar in the shape {one}, with one more axis in front for a batch"
            raise InputError(f"{origin}: an array should {wanted}, but has {array.dtype} in the shape {array.shape}")
        if not np.isfinite(array).all():
            raise InputError(f"{origin}: the entry {np.argwhere(~np.isfinite(array))[0].tolist()} is not a number")
        if array.shape == one:
            return {"": array.reshape(self._shape).astype(complex)}
        return {str(number): each.reshape(self._shape).astype(complex) for number, each in enumerate(array)}

    def _table(self, origin: str, given: Any) -> dispatch_table.DispatchTable:
        if isinstance(given, str | PathLike):
            self.found.files.append(Path(given))
            return dispatch_table.read_dispatch(Path(given), self.found.notes)
        if isinstance(given, Operation):
            if not given.dispatch:
                raise InputError(f"{origin}: this result has no dispatch")
            return dispatch_table.from_records(origin, _rows_of(given))
        if hasattr(given, "columns") and hasattr(given, "reset_index"):
            return dispatch_table.from_frame(origin, given)
        if isinstance(given, Mapping):
            return dispatch_table.from_columns(origin, given)
        if isinstance(given, Sequence) and given and all(map(_is_row, given)):
            return dispatch_table.from_records(origin, given)
        raise InputError(f"{origin}: should be {_KINDS}, not {type(given).__name__}")

    def add(self, origin: str, name: str, given: Any) -> None:
        if isinstance(given, np.ndarray):
            samples = self._from_array(origin, given)
        else:
            samples = self._matcher.dispatches(self._table(origin, given))
        self.found.many |= list(samples) != [""]
        self.found.names += [" ".join(filter(None, (name, sample))) for sample in samples]
        self.found.kva += samples.values()


def read_dispatches(problem: Problem, given: Any) -> Dispatches:
    """An entry of a list is named by its file, or else by its place in the list, counted from 0."""
    reader = _Reader(problem)
    if isinstance(given, list | tuple) and not any(map(_is_row, given[:1])):
        reader.found.many = True
        for number, entry in enumerate(given):
            reader.add(f"dispatch[{number}]", str(entry if isinstance(entry, str | PathLike) else number), entry)
    else:
        reader.add("dispatch", "", given)
    if not reader.found.kva:
        raise InputError("dispatch: is empty")
    return reader.found
