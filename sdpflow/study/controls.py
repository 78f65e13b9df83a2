"""A feeder's discrete elements, its tap changers and capacitor banks, and the positions that they take.

A study gives each element a mode. A "fixed" one stays where it is, a "local" one is moved by the feeder's own control
(see `powerflow/controls.py`), and the position of a "remote" one is a decision.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, TypeVar

from sdpflow.errors import InputError, listing, suggestion
from sdpflow.network.feeder import CapacitorControl, Feeder, Regulator, Shunt, Transformer, Winding
from sdpflow.study.study import CapacitorSetting, Controls, Mode, RegulatorSetting, Study

_Value = TypeVar("_Value")

FROZEN_CONTROLS = "Automatic controls are frozen"
"""A script's note with this opening ends in a list such as ": regulator taps (7 RegControl), fuses (2 Fuse)."."""
_CONTROL_CLASSES = {"regulator": "RegControl", "capacitor": "CapControl"}


@dataclass(frozen=True)
class TapChanger:
    """A tapped winding. Its positions are OpenDSS's tap numbers."""

    kind: ClassVar[Literal["regulator"]] = "regulator"

    name: str
    """The name of its first control."""
    mode: Mode
    position: int
    """The study holds the tap at this number, or starts it there."""
    stated: bool
    """Whether the study gives that position."""
    transformer: Transformer
    controls: tuple[Regulator, ...]
    """Every control that moves this winding, with the study's set point and band."""

    @property
    def key(self) -> tuple[str, int]:
        """The transformer's name and the winding's number, counted from 1."""
        return self.transformer.name, self.controls[0].winding

    @property
    def winding(self) -> Winding:
        return self.transformer.windings[self.controls[0].winding - 1]

    @property
    def positions(self) -> range:
        return self.winding.tap_numbers

    def value(self, position: int) -> float:
        """The winding's ratio at a position. It is never zero, though a series winding's changes sign.

        Where the feeder has a tap between two positions, it stays there while it is fixed and not stated.
        """
        if self.mode == "fixed" and not self.stated and position == self.position:
            return self.winding.ratio
        return self.winding.ratio_at(position)


@dataclass(frozen=True)
class Bank:
    """A capacitor bank. Its position is the number of steps that are on."""

    kind: ClassVar[Literal["capacitor"]] = "capacitor"

    name: str
    """The script's name for it, without "capacitor."."""
    mode: Mode
    position: int
    """The study holds so many steps on, or starts with them."""
    stated: bool
    """Whether the study gives that position."""
    shunt: Shunt

    @property
    def controls(self) -> tuple[CapacitorControl, ...]:
        return self.shunt.controls

    @property
    def positions(self) -> range:
        return range(len(self.shunt.steps) + 1)

    def value(self, position: int) -> float:
        """The multiple of the shunt's `g_us` + j `b_us` that is switched on at a position."""
        return self.shunt.share_at(position)


Discrete = TapChanger | Bank


@dataclass(frozen=True)
class Positions:
    """Tap numbers by regulator and steps on by capacitor. Treat both as read-only: the value can be a key."""

    taps: Mapping[str, int]
    capacitors: Mapping[str, int]

    @classmethod
    def of(cls, elements: Iterable[Discrete]) -> "Positions":
        """The elements' own positions."""
        return cls({}, {}).moved((element, element.position) for element in elements)

    def __hash__(self) -> int:
        return hash((frozenset(self.taps.items()), frozenset(self.capacitors.items())))

    def __getitem__(self, element: Discrete) -> int:
        """An element's position here, or its own if it is not listed."""
        return (self.taps if element.kind == "regulator" else self.capacitors).get(element.name, element.position)

    def moved(self, moves: Iterable[tuple[Discrete, int]]) -> "Positions":
        """A copy with some elements at other positions."""
        taps, capacitors = dict(self.taps), dict(self.capacitors)
        for element, position in moves:
            (taps if element.kind == "regulator" else capacitors)[element.name] = int(position)
        return Positions(taps, capacitors)


def bank_name(shunt: Shunt) -> str:
    return shunt.name.removeprefix("capacitor.")


def find_regulators(study: Study, name: str) -> list[Regulator]:
    """The controls with this name or on this transformer; a transformer with none gets one on its second winding."""
    feeder = study.feeder
    found = [regulator for regulator in feeder.regulators if regulator.name == name]
    found = found or [regulator for regulator in feeder.regulators if regulator.transformer == name]
    if not found and any(transformer.name == name for transformer in feeder.transformers):
        found = [Regulator(name=name, transformer=name)]
    if not found:
        names = [r.name for r in feeder.regulators] + [t.name for t in feeder.transformers]
        raise InputError(f'{study.name}: regulator "{name}": the feeder has none of that name{suggestion(name, names)}')
    return found


def _only(values: list[_Value | None], key: str, where: str) -> _Value | None:
    """The one value that an element's tables give to a key, if any does."""
    distinct = {value for value in values if value is not None}
    if len(distinct) > 1:
        raise InputError(f"{where}: the study gives it more than one {key}: {', '.join(sorted(map(str, distinct)))}")
    return next(iter(distinct), None)


def _configured(element: Discrete, mode: Mode, position: int | None, where: str, hold_stated: bool) -> Discrete:
    """An element with the study's mode and position, once both are checked."""
    first, last = element.positions[0], element.positions[-1]
    if position is not None:
        if position not in element.positions:
            key = "tap" if element.kind == "regulator" else "steps_on"
            raise InputError(f"{where}: {key} should be from {first} to {last}, but is {position}")
        element = replace(element, position=position, stated=True)
    if mode == "fixed" or first == last or (element.stated and hold_stated):
        return element
    if mode == "local":
        for control in element.controls:
            if control.unmodelled:
                raise InputError(
                    f'{where}: its control "{control.name}" cannot act, since sdpflow has no model of '
                    f'{", ".join(control.unmodelled)}; give it control = "fixed" in a [[{element.kind}]] table'
                )
    return replace(element, mode=mode, position=min(max(element.position, first), last))


def _tap_changers(study: Study, default: Mode, hold_stated: bool) -> Iterator[Discrete]:
    """Yield each tapped winding, with the mode and the position that the study gives it."""
    controls = {regulator.name: regulator for regulator in study.feeder.regulators}
    settings: dict[tuple[str, int], list[RegulatorSetting]] = defaultdict(list)
    for setting in study.settings.regulator:
        band = setting.model_dump(include={"v_ref", "bandwidth"}, exclude_none=True)
        for found in find_regulators(study, setting.name):
            controls[found.name] = controls.get(found.name, found).model_copy(update=band)
            settings[found.transformer, found.winding].append(setting)
    by_winding: dict[tuple[str, int], list[Regulator]] = defaultdict(list)
    for control in controls.values():
        by_winding[control.transformer, control.winding].append(control)

    transformers = {transformer.name: transformer for transformer in study.feeder.transformers} if controls else {}
    for key, own in by_winding.items():
        transformer = transformers[key[0]]
        where = f'{study.name}: regulator "{own[0].name}"'
        position = transformer.windings[key[1] - 1].tap_number
        changer = TapChanger(own[0].name, "fixed", position, False, transformer, tuple(own))
        mode = _only([setting.control for setting in settings[key]], "control", where) or default
        locked = mode == "local" and not any(control.max_tap_change for control in own)
        tap = _only([setting.tap for setting in settings[key]], "tap", where)
        yield _configured(changer, mode if transformer.enabled and not locked else "fixed", tap, where, hold_stated)


def _banks(study: Study, default: Mode, hold_stated: bool) -> Iterator[Discrete]:
    """Yield each capacitor bank, with the mode and the position that the study gives it."""
    shunts = {bank_name(shunt): shunt for shunt in study.feeder.shunts if shunt.is_capacitor}
    settings: dict[str, list[CapacitorSetting]] = defaultdict(list)
    for setting in study.settings.capacitor:
        name = setting.name.removeprefix("capacitor.")
        if name not in shunts:
            cause = f"the feeder has no shunt capacitor of that name{suggestion(name, shunts)}"
            raise InputError(f'{study.name}: capacitor "{name}": {cause}')
        settings[name].append(setting)

    for name, shunt in shunts.items():
        where = f'{study.name}: capacitor "{name}"'
        mode = _only([setting.control for setting in settings[name]], "control", where)
        if mode == "local" and not shunt.controls:
            raise InputError(f'{where}: control is "local", but the feeder gives it no control of its own')
        mode = mode or ("fixed" if default == "local" and not shunt.controls else default)
        steps_on = _only([setting.steps_on for setting in settings[name]], "steps_on", where)
        yield _configured(Bank(name, "fixed", shunt.position, False, shunt), mode, steps_on, where, hold_stated)


def discrete_elements(study: Study, *, hold_stated: bool = True) -> list[Discrete]:
    """List every tap changer and then every capacitor bank, with the mode and the position that the study gives it.

    An element whose position the study states is fixed. Without `hold_stated`, it only starts there. One that cannot
    move is fixed too: a locked tap, a transformer that is out of service, or a "local" bank with no control.
    """
    controls = study.settings.controls or Controls()
    return [*_tap_changers(study, controls.regulators, hold_stated), *_banks(study, controls.capacitors, hold_stated)]


def position_notes(study: Study) -> list[str]:
    """Name the taps that may move, and that the feeder has between two positions or outside their range."""
    changers = [each for each in discrete_elements(study) if isinstance(each, TapChanger) and each.mode != "fixed"]
    moved = [each.name for each in changers if not math.isclose(each.value(each.position), each.winding.ratio)]
    if not moved:
        return []
    return [f"The feeder has these taps at none of their positions, so they start at the nearest: {listing(moved)}."]


def feeder_notes(study: Study, feeder: Feeder) -> list[str]:
    """Return the feeder's notes, less what they say of frozen controls that this study sets or lets act."""
    elements = discrete_elements(study)
    frozen = {each.kind for each in elements if each.mode == "fixed" and not each.stated}
    handled = {_CONTROL_CLASSES[each.kind] for each in elements if each.kind not in frozen}
    handled |= {"InvControl"} if study.settings.inverters_act else set()
    endings = tuple(f" {control})" for control in handled)
    notes = []
    for note in feeder.notes:
        opening, _, kinds = note.removesuffix(".").rpartition(": ")
        if not note.startswith(FROZEN_CONTROLS):
            notes.append(note)
        elif left := [kind for kind in kinds.split(", ") if not kind.endswith(endings)]:
            notes.append(f"{opening}: {', '.join(left)}.")
    return notes


def with_taps(feeder: Feeder, ratios: Mapping[tuple[str, int], float]) -> Feeder:
    """The feeder with other tap ratios, which are keyed by transformer and winding, counted from 1."""
    if not ratios:
        return feeder
    tapped = {name for name, _ in ratios}

    def retapped(transformer: Transformer) -> Transformer:
        windings = tuple(
            winding.model_copy(update={"tap": ratios.get((transformer.name, number), winding.tap)})
            for number, winding in enumerate(transformer.windings, start=1)
        )
        return transformer.model_copy(update={"windings": windings})

    transformers = tuple(retapped(each) if each.name in tapped else each for each in feeder.transformers)
    return feeder.model_copy(update={"transformers": transformers})


def with_positions(feeder: Feeder, positions: Positions) -> Feeder:
    """The feeder with its taps and capacitors at these positions. It is the same object if nothing moves.

    An element that is not listed stays as it is, and so does a tap whose nearest position is the listed one. The grid
    keeps its nodes, conductors and ports, since a bank that is off is still there.
    """
    ratios = {}
    if positions.taps:
        regulators = {regulator.name: (regulator.transformer, regulator.winding) for regulator in feeder.regulators}
        windings = {transformer.name: transformer.windings for transformer in feeder.transformers}
        for name, position in positions.taps.items():
            transformer, number = regulators.get(name, (name, 2))  # a transformer with no control goes by its own name
            winding = windings[transformer][number - 1]
            if position != winding.tap_number:
                ratios[transformer, number] = winding.tap_at(position)
    feeder = with_taps(feeder, ratios)

    present = {bank_name(shunt): shunt.position for shunt in feeder.shunts if shunt.is_capacitor}
    switched = {name: steps for name, steps in positions.capacitors.items() if steps != present.get(name, 0)}
    if absent := switched.keys() - present.keys():
        raise KeyError(f"the feeder has no capacitor {min(absent)}; `operated` leaves out a fixed one that is off")
    if not switched:
        return feeder
    shunts = tuple(
        shunt.model_copy(update={"steps_on": switched[bank_name(shunt)]}) if bank_name(shunt) in switched else shunt
        for shunt in feeder.shunts
    )
    return feeder.model_copy(update={"shunts": shunts})


def at_own_positions(feeder: Feeder, elements: list[Discrete]) -> Feeder:
    """The feeder with each element exactly where the study puts it, and without the banks that stay off."""
    ratios = {}
    for changer in elements:
        if isinstance(changer, TapChanger) and (changer.stated or changer.mode != "fixed"):
            ratios[changer.key] = changer.winding.tap_at(changer.position)
    banks = [element for element in elements if isinstance(element, Bank)]
    feeder = with_positions(with_taps(feeder, ratios), Positions.of(banks))
    if off := {bank.shunt.name for bank in banks if bank.mode == "fixed" and not bank.position}:
        return feeder.model_copy(update={"shunts": tuple(shunt for shunt in feeder.shunts if shunt.name not in off)})
    return feeder
