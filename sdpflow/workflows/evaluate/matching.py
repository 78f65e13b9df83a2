"""From the rows of a dispatch table to an array with a power for every step and device phase of a study."""

import re
import unicodedata
from collections import defaultdict
from typing import Any

import numpy as np

from sdpflow.errors import InputError, listing, suggestion
from sdpflow.io.dispatch_table import DispatchTable
from sdpflow.study.problem import Problem

_PHASE_LETTERS = str.maketrans("123", "abc", " .-")


def cell_text(cell: Any) -> str:
    """Undo what CSV files and pandas do to a name: a guarding apostrophe, or 18 turned into 18.0."""
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return ""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", str(cell).strip().removeprefix("'"))


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).lower().split())


def same_name(written: str, name: str) -> bool:
    """Compare names without regard to case, kinds of space, or the leading zeros that a spreadsheet drops."""
    both_numbers = written.isdigit() and name.isdigit()
    return written.lstrip("0") == name.lstrip("0") if both_numbers else _folded(written) == _folded(name)


class Matcher:
    """Turns tables into arrays (steps, device phases) in kVA, with NaN for a device phase that is left out."""

    def __init__(self, problem: Problem, notes: list[str]) -> None:
        self._study = problem.study
        self._device_phases = problem.demand.device_phases
        self._notes = notes
        self._found: dict[tuple[Any, Any, Any], int] = {}
        self._of_device: dict[str, list[int]] = defaultdict(list)
        for index, row in enumerate(self._device_phases.rows):
            self._of_device[row.device].append(index)

    def _describe(self, index: int) -> str:
        row = self._device_phases.rows[index]
        return f'"{row.device}" at bus "{row.bus}" phase {row.phase}'

    def _narrowed(self, candidates: list[int], key: str, written: str) -> list[int]:
        """Keep the candidates with this bus or phase. An empty cell rules none out."""
        names = [getattr(self._device_phases.rows[index], key) for index in candidates]
        kept = [index for index, name in zip(candidates, names, strict=True) if written.lower() in ("", name)]
        kept = kept or [index for index, name in zip(candidates, names, strict=True) if same_name(written, name)]
        if not kept:
            device = self._device_phases.rows[candidates[0]].device
            raise LookupError(f'"{device}" has no {key} "{written}"; it has {listing(list(dict.fromkeys(names)))}')
        return kept

    def _device_phase(self, device: str, bus: str, phase: str) -> int:
        """Return the one device phase that a row means, or raise `LookupError` with the cause."""
        names = [device] if device in self._of_device else [n for n in self._of_device if same_name(device, n)]
        if len(names) != 1:
            hint = suggestion(device, self._of_device) or f"; the study has {listing(list(self._of_device)) or 'none'}"
            raise LookupError(f'unknown device "{device}"{hint}')
        candidates = self._narrowed(self._of_device[names[0]], "bus", bus)
        candidates = self._narrowed(candidates, "phase", phase.lower().translate(_PHASE_LETTERS))
        if len(candidates) > 1:
            raise LookupError(f'"{device}" takes a row for each bus and phase, and this row does not say which it is')
        return candidates[0]

    def _places(self, table: DispatchTable) -> list[int]:
        """Return the device phase of each row."""
        blank = [""] * len(table)
        keys = list(zip(*(table.columns.get(name, blank) for name in ("device", "bus", "phase")), strict=True))
        for row, key in enumerate(keys):
            if key not in self._found:
                try:
                    self._found[key] = self._device_phase(*map(cell_text, key))
                except LookupError as cause:
                    raise table.error(row, str(cause)) from None
        return [self._found[key] for key in keys]

    def _steps(self, table: DispatchTable) -> list[int]:
        """Return the step of each row, counted from 0."""
        count = self._study.steps
        if "step" not in table.columns and count > 1:
            raise InputError(f'{table.origin}: has no column "step", and the study has {count} steps')
        steps = table.columns.get("step", [1.0] * len(table))
        for row, step in enumerate(steps):
            if not (step.is_integer() and 1 <= step <= count):
                raise table.error(row, f"there is no step {step:g}; the study has {count}, counted from 1")
        return [int(step) - 1 for step in steps]

    def _rows_by_sample(self, table: DispatchTable) -> dict[str, list[int]]:
        """Group a table's rows by their sample, keeping only the first closing of a sequence."""
        closings = table.columns.get("closing", [1.0] * len(table))
        if any(closing != 1 for closing in closings):
            self._notes.append("Only the dispatch before the first closing of the sequence is evaluated.")
        samples = defaultdict(list)
        for row, sample in enumerate(table.columns.get("sample", [""] * len(table))):
            if closings[row] == 1:
                samples[cell_text(sample)].append(row)
        if not samples:
            raise InputError(f"{table.origin}: has no rows")
        return samples

    def _check_whole(self, origin: str, powers: np.ndarray) -> None:
        """Refuse a device whose rows have a gap. One may be left out altogether."""
        missing = np.isnan(powers)
        if not missing.any():
            return
        idle = []
        for device, phases in self._of_device.items():
            gaps = np.argwhere(missing[:, phases])
            if 0 < len(gaps) < missing[:, phases].size:
                step, place = gaps[0]
                when = f" in step {step + 1}" if self._study.steps > 1 else ""
                raise InputError(f"{origin}: has no row for {self._describe(phases[place])}{when}")
            if len(gaps) and phases[0] in self._device_phases.dispatched:
                idle.append(device)
        if idle:
            self._notes.append(f"These devices have no rows in the dispatch, and are idle: {listing(idle)}.")

    def dispatches(self, table: DispatchTable) -> dict[str, np.ndarray]:
        """Return each dispatch under its sample's name, which is empty unless the table has such a column."""
        places = self._places(table)
        steps = self._steps(table)
        found = {}
        for sample, rows in self._rows_by_sample(table).items():
            powers = np.full((self._study.steps, len(self._device_phases)), np.nan + 0j)
            seen = set()
            for row in rows:
                at = steps[row], places[row]
                if at in seen:
                    hint = 'to tell several dispatches apart, add a column "sample"'
                    raise table.error(row, f"{self._describe(places[row])} has a row already; {hint}")
                seen.add(at)
                powers[at] = complex(table.columns["p_kw"][row], table.columns["q_kvar"][row])
            self._check_whole(f'{table.origin}, sample "{sample}"' if sample else table.origin, powers)
            found[sample] = powers
        return found
