"""The engine's own daily or yearly run, which gives each element's power at its rated voltage in each step.

The network is taken away, and each element is moved to a bench: an ideal source at its rated voltage. What it draws
there is what a `Feeder` calls its power, whatever its model, and the run is quick and cannot fail to converge.
Everything here runs in the engine's process, through `ask_engine`.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from sdpflow.io.opendss.commands import Script, listed
from sdpflow.io.opendss.day_plan import (
    DAY_SECONDS,
    Follower,
    Mode,
    Timing,
    choose_mode,
    needs_engine,
    read_followers,
    read_timings,
    unfollowed_notes,
    with_two_shapes,
)
from sdpflow.io.opendss.engine import Element, Engine, Unsupported, complex_array, elements
from sdpflow.io.opendss.generators import GENERATORS, HOLDS_VOLTAGE
from sdpflow.io.opendss.injections import ZIP_MODEL, read_connection
from sdpflow.io.opendss.inverter_controls import available_kw

_MOST_SOLUTIONS = 600_000
"""A year of minutes, which takes the engine about a minute."""
_MOST_VALUES = 10_000_000
"""Solutions times elements. A feeder file that held more could not be read back."""
_YEAR_SECONDS = 366 * DAY_SECONDS
_BENCH_OHMS = 1e-11
"""Small enough that no element moves its voltage in the digits that are kept."""
_DIGITS = 9


@dataclass(frozen=True)
class Clock:
    """The instants of a run. As in OpenDSS, step k is the instant `start_s + k × step_s`, with k from 1."""

    start_s: float
    step_s: float
    steps: int

    @property
    def end_s(self) -> float:
        return self.start_s + self.steps * self.step_s


@dataclass
class Day:
    """Arrays have one entry for each step, and are listed by the element's name with its class."""

    clock: Clock
    notes: list[str]
    powers: dict[str, np.ndarray] = field(default_factory=dict)
    """kW + j kvar, drawn by a load and injected by any other."""
    held_kvar: list[str] = field(default_factory=list)
    """The generators whose reactive power comes from the network's solution, and so is not in `powers`."""
    kv: dict[str, np.ndarray] = field(default_factory=dict)
    """The voltage to ground of each source that has a shape."""
    remembering: list[str] = field(default_factory=list)
    """These are the elements whose power in a recorded run depends on earlier steps."""


def _rounded(values: np.ndarray) -> np.ndarray:
    peak = max(np.abs(values).max(), 1e-3)
    return np.round(values, _DIGITS - 1 - math.floor(math.log10(peak))) + 0.0


class _Bench:
    """Rewires the engine's circuit so that only these elements are left, each at its rated voltage."""

    def __init__(self, engine: Engine, followers: list[Follower], uncut: Collection[str] = ()) -> None:
        """The PV systems `uncut` give the active power that is available, whatever cut an InvControl left in them."""
        self._engine = engine
        self._uncut = [follower for follower in followers if follower.kind == "pvsystem" and str(follower) in uncut]
        self._supplies: dict[float, str] = {}
        self._shares: dict[str, float] = {}
        """Each factor turns what the engine says that an element draws into what the `Feeder` holds."""
        self._source_buses: dict[str, str] = {}
        self._held_kvar: list[str] = []
        data = {str(follower): follower.data for follower in followers}
        for element in elements(engine, "vsource", "load", *GENERATORS):
            if str(element) in data and element.kind == "vsource":
                self._isolate(element)
            elif str(element) in data:
                self._connect(element, data[str(element)])

    def _isolate(self, source: Element) -> None:
        """Move a source to a bus with nothing on it, which then shows the source's ideal voltage."""
        bus = self._source_buses[str(source)] = f"bench_source_{len(self._source_buses)}"
        self._engine.CktElement.BusNames([bus, bus + ".0" * self._engine.CktElement.NumPhases()])

    def _connect(self, element: Element, data: dict) -> None:
        """Move a load or generator to a bus at its rated voltage, where its power can be recorded."""
        connection = read_connection(element, data)
        sign = 1 if element.kind == "load" else -1
        self._shares[str(element)] = sign * len(connection["ports"]) / data["phases"]
        if data["conn"] == "delta":
            kv_ll = connection["kv"]
            nodes = [1, 2, 3][: self._engine.CktElement.NumConductors()]
        else:
            kv_ll = math.sqrt(3) * connection["kv"]
            nodes = [*range(1, data["phases"] + 1), 0]
        bus = self._supplies.setdefault(kv_ll, f"bench_{len(self._supplies)}")
        self._engine.CktElement.BusNames([".".join([bus, *map(str, nodes)])])

        holds_voltage = element.kind == "generator" and data["model"] == HOLDS_VOLTAGE
        if holds_voltage:
            self._held_kvar.append(str(element))
        if holds_voltage or (element.kind == "load" and data["model"] == ZIP_MODEL):  # its shares need not sum to 1
            self._engine.Properties.Value("model", "1")

    def _start(self, mode: Mode, clock: Clock) -> None:
        """Set the run's mode and clock, and disable every element that is not recorded."""
        command = self._engine.Text.Command
        kept = {*self._shares, *self._source_buses}
        others = [name for name in self._engine.Circuit.AllElementNames() if name.lower() not in kept]
        for kv_ll, bus in self._supplies.items():
            command(f"new vsource.{bus} bus1={bus} basekv={kv_ll!r} z1=[0 {_BENCH_OHMS}] z0=[0 {_BENCH_OHMS}]")
        for kind in ("load", *GENERATORS):
            command(f"batchedit {kind}..* vminpu=0.001 vmaxpu=1000" + " vlowpu=0.0001" * (kind == "load"))
        hour, second = divmod(clock.start_s, 3600)
        command("set controlmode=off loadmodel=powerflow algorithm=normal tolerance=1e-9 maxiterations=20")
        command(f"set mode={mode} number=1 stepsize={clock.step_s!r} hour={hour:.0f} sec={second!r}")
        for name in others:  # only now: a change of mode resets the controls, as it does in the user's own run
            self._engine.Circuit.SetActiveElement(name)
            self._engine.CktElement.Enabled(False)

    def run(self, mode: Mode, day: Day, parts: int = 1) -> None:
        """Fill in `day`. Each of its steps is the mean of so many `parts`."""
        clock = day.clock
        circuit = self._engine.Circuit
        self._start(mode, Clock(clock.start_s, clock.step_s / parts, clock.steps * parts))
        position = {name.lower(): index for index, name in enumerate(circuit.AllElementNames())}
        rows = np.array([position[name] for name in self._shares], np.intp)
        drawn = np.zeros((clock.steps, len(rows)), complex)
        volts = np.zeros((clock.steps, len(self._source_buses)))
        for solution in range(clock.steps * parts):
            self._engine.Solution.Solve()
            powers = complex_array(circuit.AllElementLosses()).copy()
            for unit in self._uncut:
                circuit.SetActiveElement(str(unit))
                powers.real[position[str(unit)]] = -available_kw(self._engine, unit.data)
            drawn[solution // parts] += powers[rows] / parts
            for column, bus in enumerate(self._source_buses.values()):
                circuit.SetActiveBus(bus)
                volts[solution // parts, column] += abs(complex_array(self._engine.Bus.Voltages())[0]) / parts

        for name, values in zip([*self._shares, *self._source_buses], [*drawn.T, *volts.T], strict=True):
            if not np.isfinite(values).all():
                element = Element(self._engine, *name.split(".", 1))
                raise Unsupported(element, f"OpenDSS's {mode} run gives no number for it; check its shapes and curves")
            if name in self._shares:
                day.powers[name] = _rounded(self._shares[name] * values)
            else:
                day.kv[name] = _rounded(values / 1e3)
        day.held_kvar = self._held_kvar


def _chosen(engine: Engine, followers: list[Follower], mode: Mode) -> tuple[list[Follower], list[Timing]]:
    """The elements to ask the engine about, and the timings of their shapes."""
    timings = read_timings(engine)
    chosen = [follower for follower in followers if needs_engine(follower, mode, timings)]
    used = {shape for follower in chosen for shape in follower.shapes(mode)}
    return chosen, [timings[shape] for shape in used if shape in timings]


def run_day(
    engine: Engine, script: Script, clock: Clock, mode: Mode | None, average: bool, uncut: Collection[str] = ()
) -> Day:
    """The run at a study's steps. With `average`, it is run at the finest shape's interval and averaged over them."""
    followers = read_followers(engine)
    mode = mode or choose_mode(followers, clock.end_s)
    day = Day(clock, unfollowed_notes(engine, followers, mode))
    chosen, timings = _chosen(engine, followers, mode)
    if not chosen:
        return day
    parts = 1
    if average and timings:
        wanted = math.ceil(round(clock.step_s / min(timing.interval for timing in timings), 6))
        parts = max(1, min(wanted, _MOST_SOLUTIONS // clock.steps))
        if parts < wanted:
            day.notes.append(f"the shapes are too fine to run whole; each step is the mean of {parts} instants")
    _Bench(engine, chosen, uncut).run(mode, day, parts)
    return day


def _whole_period(timings: list[Timing], with_memory: bool) -> Clock:
    """The longest step on which every point of these shapes falls, until they all repeat together or a year ends."""
    intervals = [timing.interval for timing in timings]
    spans = [timing.span for timing in timings]
    if with_memory or not timings:  # it need not repeat with its shape, and storage acts by the clock too
        intervals.append(3600)
        spans.append(DAY_SECONDS)
    step_ms = math.gcd(*(max(1, round(1e3 * interval)) for interval in intervals))
    period_ms = math.lcm(*(max(1, round(1e3 * span)) for span in spans))
    if period_ms > 1e3 * _YEAR_SECONDS:
        period_ms = round(1e3 * max(spans))
    return Clock(0.0, step_ms / 1e3, max(1, period_ms // step_ms))


def record_day(engine: Engine, script: Script, mode: Mode | None) -> Day:
    """The run at the shapes' own resolution and length, for a file that must stand without the engine."""
    followers = read_followers(engine)
    mode = mode or choose_mode(followers, DAY_SECONDS)
    chosen, timings = _chosen(engine, followers, mode)
    remembering = [str(follower) for follower in chosen if follower.remembers]
    day = Day(_whole_period(timings, bool(remembering)), [], remembering=remembering)
    if both := with_two_shapes(followers):
        day.notes.append(f"only the {mode} shape was kept of the two that these have: {listed(both)}")
    if any(timing.interpolated for timing in timings):
        day.notes.append(
            f"shapes with an hour array or edge interpolation were recorded every {day.clock.step_s / 60:g} min"
        )
    if day.clock.steps > _MOST_SOLUTIONS or day.clock.steps * len(chosen) > _MOST_VALUES:
        day.notes.append(
            f"OpenDSS's {mode} run was too long to record, so in a horizon these are only their snapshot times their "
            f"shape, without inverter limits or storage: {listed(list(map(str, chosen)))}"
        )
    elif chosen:
        _Bench(engine, chosen).run(mode, day)
    return day
