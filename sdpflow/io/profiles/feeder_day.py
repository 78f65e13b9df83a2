"""The feeder's own day: its shapes at a horizon's steps, and for a script what OpenDSS's own run adds to them."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from sdpflow.errors import InputError, listing
from sdpflow.io.profiles.curves import means, samples
from sdpflow.network.caps import MAX_NODE_STEPS
from sdpflow.network.feeder import Feeder, Generator, Load, Shape, Source
from sdpflow.study.days import full_name, kv_in_day, powers_in_day
from sdpflow.study.study import Horizon

if TYPE_CHECKING:
    from sdpflow.io.opendss.day import Day

Columns = dict[str, np.ndarray]
_Element = TypeVar("_Element", Source, Load, Generator)

_SAME = 2e-8
"""Two powers count as the same within this share of the element's peak. The engine's values are rounded to nine digits,
so closer ones are the same."""


def _shape_columns(feeder: Feeder, edges: np.ndarray, averaged: dict[str, bool]) -> Columns:
    """A column or two for each shape of multipliers, and for each element on a shape of actual powers."""
    p: Columns = {}
    q: Columns = {}
    for shape in feeder.shapes:
        to_steps = means if averaged[shape.name] else samples
        p[shape.name] = to_steps(shape.p, shape.minutes, edges)
        if shape.q:
            q[shape.name] = to_steps(shape.q, shape.minutes, edges)
    actual = {shape.name for shape in feeder.shapes if shape.actual}
    columns = {name: values for name, values in p.items() if name not in actual}
    columns |= {f"{name}:q": values for name, values in q.items() if name not in actual}
    for element in _injections(feeder):
        if element.shape in actual and not (isinstance(element, Load) and element.fixed):
            columns[f"{full_name(element)}:kw"] = p[element.shape]
            columns[f"{full_name(element)}:kvar"] = q.get(element.shape, np.zeros(len(edges) - 1))
    return columns


def _injections(feeder: Feeder) -> list[Load | Generator]:
    return [*feeder.loads, *feeder.generators]


def _differs(values: np.ndarray, by_shape: np.ndarray | None, snapshot: complex) -> bool:
    expected = snapshot if by_shape is None else by_shape
    return bool(np.abs(values - expected).max() > _SAME * np.abs(values).max())


def _departures(feeder: Feeder, day: "Day", columns: Columns) -> Iterator[tuple[Source | Load | Generator, np.ndarray]]:
    """Yield each element that in the engine's run is not its snapshot times its shape, with its kV or its powers."""
    for source in feeder.sources:
        kv = day.kv.get(f"vsource.{source.name}")
        if kv is not None and _differs(kv, None, source.kv_ln):
            yield source, kv
    for element in _injections(feeder):
        powers = day.powers.get(full_name(element))
        if powers is None:
            continue
        if full_name(element) in day.held_kvar:
            powers = powers.real + 1j * element.kvar
        if _differs(powers, powers_in_day(columns, element), complex(element.kw, element.kvar)):
            yield element, powers


def _engine_columns(
    script: Path,
    feeder: Feeder,
    horizon: Horizon,
    steps: int,
    by_shapes: Columns,
    notes: list[str],
    uncut: Collection[str],
) -> Columns:
    """Run the day in OpenDSS, and return a column for each element that does not simply follow its shape."""
    from sdpflow.io.opendss.day import Clock, run_day  # loading the script reader takes a while
    from sdpflow.io.opendss.reader import ask_engine

    clock = Clock(3600 * horizon.start_hour, 60 * horizon.step_minutes, steps)
    day = ask_engine(script, run_day, clock, horizon.mode, bool(horizon.average), uncut)
    notes += day.notes
    columns = {}
    for element, values in _departures(feeder, day, by_shapes):
        if isinstance(element, Source):
            columns[f"{full_name(element)}:kv"] = values
        else:
            columns[f"{full_name(element)}:kw"] = values.real
            columns[f"{full_name(element)}:kvar"] = values.imag
    return columns


def _check_sources(feeder: Feeder, columns: Columns, origin: str) -> None:
    for source in feeder.sources:
        kv = kv_in_day(columns, source)
        if kv is not None and kv.min() <= 0:
            step = np.argmax(kv <= 0) + 1
            raise InputError(f'{origin}: horizon: the shape of source "{source.name}" gives no voltage at step {step}')


def feeder_columns(
    horizon: Horizon,
    feeder: Feeder,
    script: Path | None,
    edges: np.ndarray,
    origin: str,
    notes: list[str],
    uncut: Collection[str] = (),
) -> Columns:
    """The columns of `profiles = "feeder"`.

    `script` is the OpenDSS script that the feeder was read from, if any. The units `uncut` get their available power.
    """
    steps = len(edges) - 1
    if steps * len(feeder.buses) > MAX_NODE_STEPS:  # said here already, before a long run of the engine
        cause = f"{steps:,} steps of {len(feeder.buses):,} buses are too many"
        raise InputError(f"{origin}: horizon: {cause}; the limit is {MAX_NODE_STEPS:,} for steps times nodes")
    averaged = {
        shape.name: not (script or shape.sampled) if horizon.average is None else horizon.average
        for shape in feeder.shapes
    }
    columns = _shape_columns(feeder, edges, averaged)
    if script is not None:
        columns |= _engine_columns(script, feeder, horizon, steps, columns, notes, uncut)
    if not columns:
        raise InputError(f'{origin}: horizon: profiles = "feeder", but nothing in {feeder.name} has a load shape')
    _check_sources(feeder, columns, origin)

    finer = [s.name for s in feeder.shapes if s.minutes < horizon.step_minutes and not averaged[s.name]]
    if finer and horizon.average is None:
        notes.append(
            f"as in OpenDSS, each step takes one point of the finer shape {listing(finer)} and skips the others; "
            "horizon.average = true takes their mean"
        )
    return columns


def with_recorded_day(feeder: Feeder, script: Path, horizon: Horizon | None) -> Feeder:
    """The feeder with OpenDSS's run written into its shapes, so that a horizon needs the script no more."""
    from sdpflow.io.opendss.day import record_day  # loading the script reader takes a while
    from sdpflow.io.opendss.reader import ask_engine

    day = ask_engine(script, record_day, horizon.mode if horizon else None)
    minutes = day.clock.step_s / 60
    edges = minutes * np.arange(day.clock.steps + 1)
    by_shapes = _shape_columns(feeder, edges, {shape.name: False for shape in feeder.shapes}) if day.powers else {}
    recorded = {}
    for element, values in _departures(feeder, day, by_shapes):
        if isinstance(element, Source):
            curves = {"p": (values / element.kv_ln).tolist()}
        else:
            curves = {
                "p": values.real.tolist(),
                "q": values.imag.tolist() if values.imag.any() else None,
                "actual": True,
            }
        recorded[full_name(element)] = Shape(name=f"{full_name(element)}/run", minutes=minutes, **curves)

    notes = day.notes
    if remembering := [name for name in day.remembering if name in recorded]:
        notes.append(
            f"{listing(remembering)} repeats the first {day.clock.end_s / 3600:g} h of OpenDSS's run at steps of "
            f"{minutes:g} min; in OpenDSS its charge or cut-in may differ at other steps or from another start"
        )
    return _with_shapes(feeder, recorded).model_copy(update={"notes": (*feeder.notes, *notes)})


def _with_shapes(feeder: Feeder, recorded: dict[str, Shape]) -> Feeder:
    """Give elements these shapes, by their full names. Their old ones stay, since a study may name one."""

    def following(element: _Element) -> _Element:
        shape = recorded.get(full_name(element))
        return element if shape is None else element.model_copy(update={"shape": shape.name})

    elements = {kind: tuple(map(following, getattr(feeder, kind))) for kind in ("sources", "loads", "generators")}
    shapes = (*feeder.shapes, *recorded.values())
    return feeder.model_copy(
        update=elements | {"shapes": tuple(shape.model_copy(update={"sampled": True}) for shape in shapes)}
    )
