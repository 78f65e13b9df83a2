"""Whatever `evaluate` is given, as named arrays of powers, each with its settings."""

import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from sdpflow.errors import InputError
from sdpflow.evaluation.describe import sizes_of
from sdpflow.io import dispatch_table
from sdpflow.io.profiles.table import read_table
from sdpflow.io.settings_table import SettingRow, read_settings
from sdpflow.results.records import Injection, Operation, Size
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem
from sdpflow.workflows.evaluate.matching import Matcher, cell_text
from sdpflow.workflows.evaluate.settings import SettingsMatcher, is_by_kind

_KINDS = "a CSV file, a DataFrame, a list of rows, a result or a complex array, or a list of those"


@dataclass
class Dispatches:
    names: list[str] = field(default_factory=list)
    kva: list[np.ndarray] = field(default_factory=list)
    """Each is (steps, device phases), with NaN for a device that is left idle."""
    settings: list[tuple[Configuration, ...]] = field(default_factory=list)
    """Each has the positions that were given for every step, and the lines that are switched."""
    sizes: list[np.ndarray | None] = field(default_factory=list)
    """A result brings its own sizes. Any other dispatch has None, and gets the least that it needs."""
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
    def __init__(self, problem: Problem, load_result: Callable[[Path], Any]) -> None:
        self.found = Dispatches()
        self._problem = problem
        self._load_result = load_result
        self._settings = SettingsMatcher(problem, self.found.notes)
        self._matcher = Matcher(problem, self.found.notes)
        self._shape = (problem.study.steps, len(problem.demand.device_phases))
        self._has_horizon = problem.study.settings.horizon is not None

    def _from_array(self, origin: str, array: np.ndarray) -> dict[str, np.ndarray]:
        """Split an array into the dispatches that it holds, and refuse one of the wrong shape."""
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
        """Make a dispatch table of a file, a result, a DataFrame or records."""
        if isinstance(given, str | PathLike):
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

    def _loaded(self, given: Any) -> Any:
        """A saved result in place of its folder or its JSON file. Anything else stays as it is."""
        if not isinstance(given, str | PathLike):
            return given
        path = Path(given)
        is_folder = os.path.isdir(path)  # noqa: PTH112, since is_dir raises on a name that is too long
        self.found.files.append(path / "result.json" if is_folder else path)
        return self._load_result(path) if is_folder or path.suffix.lower() == ".json" else path

    def _samples(self, origin: str, given: Any) -> dict[str, np.ndarray]:
        """Return the dispatches in one input, by the names of its samples."""
        if isinstance(given, np.ndarray):
            return self._from_array(origin, given)
        has_only_settings = isinstance(given, Operation) and given.loss_kw is not None and not given.dispatch
        if given is None or (has_only_settings and self._settings.has_decisions):
            return {"": np.full(self._shape, np.nan + 0j)}
        return self._matcher.dispatches(self._table(origin, given))

    def setting_rows(self, origin: str, given: Any) -> list[SettingRow]:
        """Read the settings of taps, capacitors and lines in one input."""
        given = self._loaded(given)
        if isinstance(given, Operation):
            return self._settings.rows_of_result(origin, getattr(given, "steps", None) or [given])
        if is_by_kind(given):
            return list(self._settings.rows_by_kind(origin, given))
        return read_settings(origin, given, self.found.notes)

    def _own_settings(self, origin: str, given: Any) -> list[SettingRow]:
        """The settings that come with a dispatch: a result's own, or those that `--out` wrote beside it."""
        if isinstance(given, Operation):
            return self.setting_rows(origin, given)
        if isinstance(given, Path) and given.name == "dispatch.csv" and self._settings.has_decisions:
            beside = given.with_name("settings.csv")
            if beside.is_file():
                self.found.notes.append(f"The settings are those of {beside}.")
                return self.setting_rows(origin, beside)
        return []

    def _read_sizes(self, path: Path) -> list[Size]:
        table = read_table(path, self.found.notes, expected=tuple(Size.model_fields))
        try:
            rows = [dict(zip(table.names, cells, strict=True)) for cells in zip(*table.columns, strict=True)]
            return [Size(device=row["device"], kva=row["kva"], kwh=row.get("kwh") or None) for row in rows]
        except (KeyError, ValueError):
            raise InputError(f"{path}: each row should have a device, its kva, and for storage its kwh") from None

    def _own_sizes(self, given: Any) -> np.ndarray | None:
        """The sizes that come with a dispatch: a result's own, or those that `--out` wrote beside it."""
        if not len(self._problem.demand.device_phases.sized):
            return None
        if isinstance(given, Path) and given.name == "dispatch.csv" and given.with_name("sizes.csv").is_file():
            self.found.notes.append(f"The sizes are those of {given.with_name('sizes.csv')}.")
            return sizes_of(self._problem, self._read_sizes(given.with_name("sizes.csv")))
        if isinstance(given, Operation) and given.sizes:
            return sizes_of(self._problem, given.sizes)
        self.found.notes.append("No sizes are given, so each sized device has the least that the dispatch needs.")
        return None

    def add(self, origin: str, name: str, given: Any, settings: list[SettingRow] | None) -> None:
        """Add one entry's dispatches. With no dispatch, each sample of the settings is one."""
        given = self._loaded(given)
        samples = self._samples(origin, given)
        by_sample = defaultdict(list)
        for row in self._own_settings(origin, given) if settings is None else settings:
            by_sample[cell_text(row.sample)].append(row)
        common = by_sample.pop("", [])
        if by_sample and list(samples) == [""]:
            samples = dict.fromkeys(by_sample, samples[""])
        for stray in by_sample.keys() - samples.keys():
            raise InputError(f'{by_sample[stray][0].place}: the dispatch has no sample "{stray}"')
        shared = None if by_sample else self._settings.configurations(common)
        self.found.many |= list(samples) != [""]
        self.found.names += [" ".join(filter(None, (name, sample))) for sample in samples]
        self.found.kva += samples.values()
        self.found.sizes += [self._own_sizes(given)] * len(samples)
        self.found.settings += [shared or self._settings.configurations(common + by_sample[each]) for each in samples]


def read_dispatches(problem: Problem, given: Any, settings: Any, load_result: Callable[[Path], Any]) -> Dispatches:
    """Read the dispatches to grade. An entry of a list is named by its file, or else by its place in the list, counted
    from 0."""
    if given is None and settings is None:
        raise InputError("dispatch: give a dispatch, settings, or both")
    reader = _Reader(problem, load_result)
    rows = None if settings is None else reader.setting_rows("settings", settings)
    if isinstance(given, list | tuple) and not any(map(_is_row, given[:1])):
        reader.found.many = True
        for number, entry in enumerate(given):
            if entry is None:
                raise InputError(f"dispatch[{number}]: should be {_KINDS}, not NoneType")
            reader.add(f"dispatch[{number}]", str(entry if isinstance(entry, str | PathLike) else number), entry, rows)
    else:
        reader.add("dispatch", "", given, rows)
    if not reader.found.kva:
        raise InputError("dispatch: is empty")
    return reader.found
