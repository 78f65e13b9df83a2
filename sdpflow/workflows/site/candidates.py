"""The soft open point that is to be placed, and the places that it may take."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NoReturn

import numpy as np

from sdpflow.errors import InputError, listing, suggestion
from sdpflow.io.study_file import revise
from sdpflow.network.grid import Grid
from sdpflow.network.open_ties import dummy_notes, open_ties
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.device_specs import Sop
from sdpflow.study.input_warnings import FREE_RATINGS
from sdpflow.study.magnitudes import LARGEST
from sdpflow.study.problem import place_device
from sdpflow.study.study import Study
from sdpflow.workflows.site.geography import Geography

MOST_CANDIDATES = 100_000
"""Each takes a row of the result, and a share of every screening."""
_MOST_PLACE_STEPS = 2_000_000
"""The screening keeps prices for each place at each step."""
_OTHER_LEVEL = 1.2
"""Voltage bases that differ by more than this factor belong to two levels."""


@dataclass(frozen=True)
class Places:
    """Which candidates the user asks for. The choices add up, and with none it is the open ties."""

    given: Sequence[str | Sequence[str]] = ()
    all_pairs: bool = False
    within: float | None = None
    hops: int | None = None

    @property
    def by_distance(self) -> bool:
        return self.all_pairs or self.within is not None or self.hops is not None


@dataclass(frozen=True)
class Candidate:
    buses: tuple[str, ...]
    phases: str | None
    tie: str | None = None
    """The open line that it would replace."""


def _refuse(study: Study, cause: str) -> NoReturn:
    raise InputError(f"{study.name}: site: {cause}")


def ratings(study: Study, kva: str | float | Sequence[float] | None) -> list[float]:
    """Read the ratings from a number, a list or text with commas, and return them rising, each once."""
    if kva is None:
        return []
    entries: Any = kva.split(",") if isinstance(kva, str) else np.atleast_1d(np.asarray(kva, object))
    try:
        values = sorted({float(entry) for entry in entries})
    except (TypeError, ValueError):
        values = []
    if not values or not all(0 < value <= LARGEST for value in values):
        _refuse(study, f'kva: should be a rating above 0, up to {LARGEST:g}, or a list such as 250,500, but is "{kva}"')
    return values


def chosen_sop(study: Study, name: str | None, changes: dict[str, Any]) -> tuple[Sop, list[str]]:
    """The study's soft open point of this name with some keys changed, or a new one; and notes on that."""
    own = {sop.name: sop for sop in study.settings.sop}
    if name is None and len(own) > 1:
        _refuse(study, f"the study has the soft open points {listing(list(own))}; say which to place with --sop NAME")
    name = next(iter(own), "sop") if name is None else name
    notes = []
    if name in own:
        table = own[name].model_dump(exclude_none=True)
    elif "kva" in changes:
        table = {"name": name, "buses": ["one end", "the other"]}
        lossless = "" if "loss_coefficient" in changes else ", with lossless converters (see --loss-coefficient)"
        notes.append(f'The study has no soft open point "{name}", so a new one is placed{lossless}.')
    else:
        hint = suggestion(name, own) or (f"; it has {listing(list(own))}." if own else ".")
        _refuse(
            study, f'the study has no soft open point "{name}"{hint} To place a new one, give its rating with --kva'
        )
    others = [sop for sop in study.settings.sop if sop.name != name]
    if others:
        notes.append(f"Left in place, and dispatched too: soft open point {listing([sop.name for sop in others])}.")
    tables = [*(sop.model_dump(exclude_none=True) for sop in others), table | changes]
    sop = revise(study, {"sop": tables}).settings.sop[-1]
    if sop.kva == 0:
        _refuse(study, f'"{name}" has a rating of 0; give --kva')
    if sop.kva_cost and "capital" not in study.settings.objective.weights:
        notes.append(FREE_RATINGS)
    return sop, notes


def without(study: Study, sop: Sop) -> Study:
    others = tuple(other for other in study.settings.sop if other.name != sop.name)
    return replace(study, settings=study.settings.model_copy(update={"sop": others}))


def placed(sop: Sop, candidate: Candidate) -> Sop:
    return sop.model_copy(update={"buses": candidate.buses, "phases": candidate.phases})


def with_sop(bare: Study, sop: Sop) -> Study:
    return replace(bare, settings=bare.settings.model_copy(update={"sop": (*bare.settings.sop, sop)}))


class CandidateGenerator:
    """Lists the candidates on the feeder of a study that lacks the soft open point."""

    def __init__(self, bare: Study, grid: Grid, sop: Sop) -> None:
        self.study = bare
        self.grid = grid
        self.sop = sop
        self.geography = Geography(grid)
        self.notes: list[str] = []
        self._open_ties = open_ties(grid.feeder)
        self._is_balancer = len(sop.buses) == 1 and sop.dc_link == "shared"

    def converters(self, candidate: Candidate) -> list[DevicePhase]:
        """Place the soft open point at a candidate, or raise `InputError` if it cannot stand there."""
        sop = placed(self.sop, candidate)
        return place_device(self.study, self.grid, sop, set())

    def _phases_at(self, bus: str) -> set[str]:
        return set(self.grid.phase_ports(bus, delta=False)) if bus in self.grid.bus_nodes else set()

    def _on_phases(self, buses: Sequence[str], allowed: set[str], tie: str | None = None) -> Candidate:
        """Make the candidate at some buses. Unless its table names them, it takes the `allowed` phases that all its
        buses have."""
        common = allowed.intersection(*map(self._phases_at, buses))
        whole = all(self._phases_at(bus) == common for bus in buses)
        phases = self.sop.phases or (None if whole or not common else "".join(sorted(common)))
        return Candidate(tuple(buses), phases, tie)

    def _given(self, entry: str | Sequence[str]) -> Candidate:
        """Make the candidate at buses that the user has named."""
        names = entry.split(",") if isinstance(entry, str) else np.atleast_1d(np.asarray(entry, object))
        buses = [str(name).strip().lower() for name in names]
        if len(set(buses)) < len(buses) or not all(buses) or len(buses) < 2 - (self.sop.dc_link == "shared"):
            _refuse(self.study, f'the place "{",".join(buses)}" should be two different buses, as in 12,22')
        shared = self.sop.dc_link == "shared"
        candidate = Candidate(tuple(buses), self.sop.phases) if shared else self._on_phases(buses, set("abc"))
        self.converters(candidate)
        return candidate

    def _ties(self) -> Iterator[Candidate]:
        """Yield a candidate for each open tie at which the soft open point can stand."""
        unfit = []
        for tie in self._open_ties:
            candidate = self._on_phases(tie.buses, set(tie.phases), tie.name)
            if tie.buses[0] != tie.buses[1] and self._fits(candidate):
                yield candidate
            else:
                unfit.append(tie.name)
        self.notes += dummy_notes(self._open_ties)
        if unfit:
            self.notes.append(f"Left out, since an end is dead or lacks the phases: open tie {listing(unfit)}.")

    def _fits(self, candidate: Candidate) -> bool:
        try:
            self.converters(candidate)
        except InputError:
            return False
        return True

    def _hosts(self) -> list[str]:
        """The buses that have all the soft open point's phases, by default three."""
        wanted = set(self.sop.phases or "abc")
        buses = [bus for bus in self.geography.buses if wanted <= self._phases_at(bus)]
        return [bus for bus in buses if self._fits(Candidate((bus,), self.sop.phases))]

    def _coordinates(self, hosts: list[str]) -> np.ndarray:
        """Return the (hosts, 2) coordinates, with NaN for a bus that has none."""
        xy = {bus.name: bus.xy for bus in self.grid.feeder.buses}
        lacking = [bus for bus in hosts if xy[bus] is None]
        if len(lacking) == len(hosts):
            _refuse(self.study, "--within needs the buses' coordinates, and the feeder has none; use --hops")
        if lacking:
            self.notes.append(f"Left out, for want of coordinates: bus {listing(lacking)}.")
        return np.array([xy[bus] or (np.nan, np.nan) for bus in hosts])

    def _pairs(self, places: Places) -> Iterator[Candidate]:
        """Yield the pairs of buses, all of them or those that are close enough."""
        hosts = self._hosts()
        numbers = [self.geography.number[bus] for bus in hosts]
        if places.within is None and places.hops is None:
            self.notes.append("Pairs count however far apart their buses are; --within or --hops keeps them close.")
        xy = None if places.within in (None, math.inf) else self._coordinates(hosts)
        for k, bus in enumerate(hosts):
            near = np.arange(len(hosts)) > k
            if xy is not None and places.within is not None:
                near &= np.hypot(*(xy - xy[k]).T) <= places.within
            if places.hops is not None:
                near &= self.geography.within_hops(bus, places.hops)[numbers]
            yield from (Candidate((bus, hosts[other]), self.sop.phases) for other in np.flatnonzero(near))

    def _by_default(self) -> list[Candidate]:
        if ties := list(self._ties()):
            return ties
        self.notes.append("The feeder has no open tie to take, so every pair of buses is a candidate.")
        return list(islice(self._pairs(Places()), MOST_CANDIDATES + 1))

    def _asked_for(self, places: Places) -> list[Candidate]:
        """List the candidates that the arguments ask for, or else the default ones."""
        given = [self._given(entry) for entry in places.given]
        if given and not places.by_distance:
            return given
        if len(self.sop.buses) > 2:
            _refuse(self.study, f'"{self.sop.name}" has {len(self.sop.buses)} terminals; list its places with --pair')
        if self._is_balancer and not places.by_distance:
            self.notes.append(f'"{self.sop.name}" is a phase balancer, so every bus is a candidate.')
            return [Candidate((bus,), self.sop.phases) for bus in self._hosts()]
        if places.by_distance:
            return given + list(islice(self._pairs(places), MOST_CANDIDATES + 1))
        return self._by_default()

    def candidates(self, places: Places) -> list[Candidate]:
        """Make one candidate for each set of buses, with the name of any open tie between them."""
        for key, value in (("within", places.within), ("hops", places.hops)):
            if value is not None and not (isinstance(value, int | float) and value > 0):
                _refuse(self.study, f"{key}: should be a number above 0, but is {value!r}")
        ties = {frozenset(tie.buses): tie.name for tie in self._open_ties}
        found: dict[frozenset[str], Candidate] = {}
        for candidate in self._asked_for(places):
            buses = frozenset(candidate.buses)
            found.setdefault(buses, replace(candidate, tie=candidate.tie or ties.get(buses)))
        if not found:
            _refuse(self.study, "no two buses with the soft open point's phases are candidates; see --pair")
        most = min(MOST_CANDIDATES, _MOST_PLACE_STEPS // self.study.steps)
        if len(found) > most:
            _refuse(self.study, f"there are more than {most:,} places; narrow them with --within, --hops or --pair")
        if len({len(buses) for buses in found}) > 1:
            _refuse(self.study, "every place needs the same number of buses")
        candidates = list(found.values())
        self._note_unequal_voltages(candidates)
        return candidates

    def _note_unequal_voltages(self, candidates: list[Candidate]) -> None:
        kv = {bus.name: bus.kv_ln for bus in self.grid.feeder.buses}
        unequal = []
        for candidate in candidates:
            bases = [kv[bus] for bus in candidate.buses]
            if max(bases) > _OTHER_LEVEL * min(bases):
                unequal.append(",".join(candidate.buses))
        if unequal:
            self.notes.append(
                "These places join two voltage levels, where a real soft open point needs a transformer that is not "
                f"modelled: {listing(unequal)}."
            )
