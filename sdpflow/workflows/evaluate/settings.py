"""From the settings that `evaluate` is given to a configuration of the network for each step."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdpflow.errors import InputError, listing, suggestion
from sdpflow.evaluation import Evaluator
from sdpflow.evaluation.positions import settings_of
from sdpflow.formulations.topologies.arcs import KEY, arcs_of
from sdpflow.io.settings_table import SettingRow
from sdpflow.powerflow.controls import hour_of, local_relays, settle
from sdpflow.powerflow.relays import Relay
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Operation
from sdpflow.study.controls import Discrete, Positions, discrete_elements
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem
from sdpflow.study.switching import switchable_lines
from sdpflow.workflows.evaluate.matching import cell_text, same_name

_KEYS = {"taps": "regulator", "capacitors": "capacitor", "open": "line"}
"""The keys of an operating point's settings, each with its kind of element."""


def is_by_kind(given: Any) -> bool:
    """Whether settings are a dictionary of `taps`, `capacitors` and `open`, or a list of one for each step."""
    steps = given if isinstance(given, list | tuple) else [given]
    return all(isinstance(step, Mapping) and "position" not in step for step in steps)


def _whole_number(row: SettingRow, key: str, allowed: range) -> int:
    """Return a row's setting as an integer, or refuse it if it is outside `allowed`."""
    value = getattr(row, key)
    if not isinstance(value, int | float | np.number) or value not in allowed:
        shown = f"{value:g}" if isinstance(value, float) else repr(value)
        wanted = f"a whole number from {allowed[0]} to {allowed[-1]}"
        raise InputError(f'{row.place}: the {key} of "{cell_text(row.name)}" should be {wanted}, but is {shown}')
    return int(value)


@dataclass
class _Stated:
    """What is given for one step."""

    positions: dict[tuple[str, str], int] = field(default_factory=dict)
    """The position of each element, by its kind and name."""

    def of_kind(self, kind: str) -> dict[str, int]:
        return {name: position for (own, name), position in self.positions.items() if own == kind}


class SettingsMatcher:
    """Checks rows of settings against a study. Only what the study lets move may differ from the study's own."""

    def __init__(self, problem: Problem, notes: list[str]) -> None:
        self._problem = problem
        self._study = problem.study
        self._notes = notes
        self._own_open = frozenset(settings_of(problem)["open"])
        self._moving = [each for each in discrete_elements(self._study) if each.mode != "fixed"]
        self._chooses_lines = self._study.settings.switches.choose is not None
        self._known: dict[str, dict[str, Discrete | None]] = {kind: {} for kind in _KEYS.values()}
        self._known["line"] = dict.fromkeys(line.name for line in problem.grid.feeder.lines)
        for element in discrete_elements(self._study):
            names = [control.name for control in element.controls] if element.kind == "regulator" else [element.name]
            self._known[element.kind] |= dict.fromkeys(names, element)

    @property
    def has_decisions(self) -> bool:
        """Whether the study lets a tap, a capacitor or a switch move."""
        return bool(self._moving or self._chooses_lines)

    def rows_by_kind(self, origin: str, given: Any) -> Iterator[SettingRow]:
        """The rows of settings that are laid out like those of an operating point."""
        is_list = isinstance(given, list | tuple)
        if is_list and len(given) != self._study.steps:
            raise InputError(f"{origin}: has {len(given)} steps, and the study has {self._study.steps}")
        for step, settings in enumerate(given, start=1) if is_list else [(None, given)]:
            place = f"{origin}, step {step}" if is_list and self._study.steps > 1 else origin
            for key, value in settings.items():
                if key not in _KEYS:
                    raise InputError(f'{place}: unknown key "{key}"; the keys are taps, capacitors and open')
                if not isinstance(value, list | tuple | set if key == "open" else Mapping):
                    wanted = "a list of lines" if key == "open" else "a dictionary of names and positions"
                    raise InputError(f"{place}: {key}: should be {wanted}, not {type(value).__name__}")
                if key == "open":  # with no line open, the rows must still say that lines are given
                    value = dict.fromkeys(map(str, value), 0) or dict.fromkeys(self._own_open, 1)
                yield from (SettingRow(place, _KEYS[key], name, position, step) for name, position in value.items())

    def rows_of_result(self, origin: str, steps: Sequence[Operation]) -> list[SettingRow]:
        """Take the settings from a saved result. A result may be of another study, so it lends only the settings that
        this one lets move."""
        own = settings_of(self._problem)
        moving = {(each.kind, each.name) for each in self._moving}
        rows = []
        held: list[str] = []
        for number, step in enumerate(steps, start=1):
            if not (step.taps or step.capacitors or step.open):  # it has no power flow, or was saved without them
                continue
            given = {"taps": step.taps, "capacitors": step.capacitors}
            for key, positions in given.items():
                fixed = [
                    name for name in positions if (each := self._known[_KEYS[key]].get(name)) and each.mode == "fixed"
                ]
                held += [name for name in fixed if positions[name] != own[key][name]]
            held += [] if self._chooses_lines else sorted(self._own_open.symmetric_difference(step.open))
            lent = self.rows_by_kind(origin, given | ({"open": step.open} if self._chooses_lines else {}))
            rows += [replace(row, step=number) for row in lent if row.kind == "line" or (row.kind, row.name) in moving]
        if held:
            names = listing(list(dict.fromkeys(held)))
            self._notes.append(f"The study holds these where it has them, and not where the result does: {names}.")
        return rows

    def _matched(self, row: SettingRow) -> tuple[str, str, int]:
        """The kind, the name and the position that a row means."""
        kind = cell_text(row.kind).lower()
        if kind not in self._known:
            raise InputError(f'{row.place}: the kind should be regulator, capacitor or line, but is "{kind}"')
        known = self._known[kind]
        written = cell_text(row.name)
        names = [written] if written in known else [name for name in known if same_name(written, name)]
        if len(names) != 1:
            raise InputError(f'{row.place}: unknown {kind} "{written}"{suggestion(written, known)}')
        if (element := known[names[0]]) is None:
            return kind, names[0], _whole_number(row, "position", range(2))
        if element.mode != "fixed":
            return kind, element.name, _whole_number(row, "position", element.positions)
        if row.position != element.position:
            remedy = f'to let it move, set controls.{kind}s = "remote" and state no position for it'
            raise InputError(f'{row.place}: the study holds {kind} "{written}" at {element.position}; {remedy}')
        return kind, element.name, element.position

    def _check_topology(self, topology: Configuration, where: str) -> None:
        """Refuse a topology that the study does not choose among, since its proof does not cover that."""
        moved = topology.opened | topology.closed
        free = switchable_lines(self._study, self._study.settings.switches.choose or (), KEY)
        if held := sorted(moved - free):
            raise InputError(f"{where}: the study does not let line {listing(held)} be switched")
        if self._chooses_lines and not arcs_of(self._problem).is_among_choices(topology):
            whose = "the lines that are given as open leave" if moved else "with no other lines open, the feeder has"
            raise InputError(f"{where}: {whose} a loop closed or a bus unsupplied, which {KEY} does not allow")

    def _configuration(self, stated: _Stated, where: str) -> Configuration:
        """Make one step's configuration. If any line is given, the open lines are just those that are given as open."""
        lines = stated.of_kind("line")
        now_open = frozenset(name for name, closed in lines.items() if not closed) if lines else self._own_open
        opened, closed = now_open - self._own_open, self._own_open - now_open
        if opened or closed or self._chooses_lines:
            self._check_topology(Configuration(opened=opened, closed=closed), where)
        moving = {(each.kind, each.name): each for each in self._moving}
        moves = [(moving[key], position) for key, position in stated.positions.items() if key in moving]
        return Configuration(Positions({}, {}).moved(moves), opened, closed)

    def configurations(self, rows: Sequence[SettingRow]) -> tuple[Configuration, ...]:
        """Make a configuration for each step. Its positions are just those that the rows give."""
        count = self._study.steps
        steps = [_Stated() for _ in range(count)]
        for row in rows:
            kind, name, position = self._matched(row)
            for stated in steps if row.step is None else [steps[_whole_number(row, "step", range(1, count + 1)) - 1]]:
                if stated.positions.setdefault((kind, name), position) != position:
                    raise InputError(f'{row.place}: {kind} "{name}" has been given another position already')
        remote = [each for each in self._moving if each.mode == "remote"]
        if unset := [e.name for e in remote if any((e.kind, e.name) not in stated.positions for stated in steps)]:
            self._notes.append(
                f"Where these are given no position, they stay as the feeder has them: {listing(unset)}."
            )
        found = tuple(
            self._configuration(stated, f"settings{f', step {k}' * (count > 1)}") for k, stated in enumerate(steps, 1)
        )
        if len({(each.opened, each.closed) for each in found}) > 1:
            raise InputError(
                f"settings: the open lines differ from step to step, but {KEY} allows one topology for all"
            )
        return found


def _settled(
    evaluator: Evaluator, index: int, powers: np.ndarray, given: Configuration, latest: Positions
) -> Positions:
    """Find where the local controls come to in one step, from `latest`, while the given positions are held."""
    held = {"regulator": given.positions.taps, "capacitor": given.positions.capacitors}

    def flow(positions: Positions) -> FlowSolution:
        cache = evaluator.study_cache.configured(replace(given, positions=positions))
        return cache.flow.solve(evaluator.steps[index], powers)

    def free_relays(problem: Problem) -> list[Relay]:
        return [relay for relay in local_relays(problem) if relay.element.name not in held[relay.element.kind]]

    start = Positions({**latest.taps, **held["regulator"]}, {**latest.capacitors, **held["capacitor"]})
    return settle(flow, start, hour_of(evaluator.problem.study, index), free_relays).positions


def with_controls_settled(
    evaluator: Evaluator, kva: np.ndarray, given: tuple[Configuration, ...]
) -> tuple[Configuration, ...]:
    """The configurations once each local control that is given no position has settled under the dispatch `kva`.

    Each step starts from where the one before ended.
    """
    local = [each for each in discrete_elements(evaluator.problem.study) if each.mode == "local"]
    if not local:
        return given
    latest = Positions.of(local)
    settled = []
    for index, (step, powers, stated) in enumerate(zip(evaluator.steps, kva, given, strict=True)):
        dispatch = np.where(np.isnan(powers), step.idle, powers / evaluator.problem.grid.base_kva)
        found = _settled(evaluator, index, dispatch, stated, latest)
        latest = Positions({}, {}).moved((element, found[element]) for element in local)
        settled.append(replace(stated, positions=found))
    return tuple(settled)
