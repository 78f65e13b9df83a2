"""A study resolved against its feeder, in per unit: what every model and the power flow start from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sdpflow.errors import InputError, listing, suggestion
from sdpflow.network.cache import Cache
from sdpflow.network.caps import MAX_NODE_STEPS, MAX_STORED_NODE_STEPS
from sdpflow.network.feeder import PHASE_NAMES, Feeder, Line
from sdpflow.network.grid import Grid, GridCache, build_grid
from sdpflow.network.open_ties import dummy_ties, unreached_note
from sdpflow.network.passivity import passivity_notes
from sdpflow.study.controls import feeder_notes, position_notes
from sdpflow.study.curve_notes import curve_notes
from sdpflow.study.decision import AS_STUDIED, Configuration
from sdpflow.study.demand import Demand, Step, build_demand
from sdpflow.study.device_base import Device
from sdpflow.study.device_phases import DevicePhase, DevicePhases
from sdpflow.study.input_warnings import input_warnings, network_notes
from sdpflow.study.options import Options
from sdpflow.study.placement import Site
from sdpflow.study.scenario import follows_feeder
from sdpflow.study.shared import check_shared, cycle_steps, shared_names, storage_notes
from sdpflow.study.study import Study
from sdpflow.study.switching import find_line, operated, with_switches
from sdpflow.study.takeover import takeover_notes
from sdpflow.study.volt_var import own_curves
from sdpflow.study.voltage_limits import check_voltage_limits

_ISLAND_SHARE = 0.05
"""An island that no switch can reach and that holds more of the load than this is taken for a mistake."""

STUDY_GRIDS = GridCache()
"""The points of a sweep, like most loops over `solve`, share their grid through this. Only `build_problem` fills it."""


@dataclass(frozen=True)
class Matching:
    """The monitored voltages that the match terms compare with others, or with target phasors."""

    near: np.ndarray
    far: np.ndarray | None
    target: np.ndarray
    """The target phasors. They are given only if `far` is None."""
    tie: Line | None


@dataclass(frozen=True, eq=False)
class Problem:
    """A study's grid, demand, weights and limits in per unit. It is immutable, and its steps and models share it."""

    study: Study
    grid: Grid
    demand: Demand
    weights: dict[str, float]
    limited_conductors: np.ndarray
    """The conductors with a current limit."""
    i_max: np.ndarray
    matching: Matching | None
    notes: list[str]
    configuration: Configuration = AS_STUDIED
    """How this problem's network differs from the study's own."""
    holds_positions: bool = False
    """Whether the taps and capacitors that the study sets free stay where the configuration has them, as in `relax`."""
    cache: Cache = field(default_factory=Cache, init=False, repr=False)

    @property
    def options(self) -> Options:
        return self.study.settings.options

    def at(self, step: Step) -> "Problem":
        """The problem with its sources at one step's voltages: itself, unless they follow a shape."""
        if step.emf is None or np.array_equal(step.emf, self.grid.emf):
            return self
        return replace(self, grid=self.grid.with_emf(step.emf))


def place_device(study: Study, grid: Grid, device: Device, taken: set[str]) -> list[DevicePhase]:
    """A device's phases on the grid. The names of the feeder's generators that it stands for are added to `taken`."""
    where = f'{study.name}: {device.table} "{device.name}"'
    days = study.profiles if follows_feeder(study) else None
    rows = device.place(Site(grid, where, device.connection, device.phases, study.settings.scale.pv, days, taken))
    return [
        replace(row, shared=device.name.lower() in shared_names(study), cycle_steps=cycle_steps(study)) for row in rows
    ]


def _place_devices(study: Study, grid: Grid) -> tuple[DevicePhases, set[str]]:
    """The phases of all the study's devices, and the names of the feeder's generators whose place they take."""
    taken: set[str] = set()
    rows = [row for device in study.settings.devices for row in place_device(study, grid, device, taken)]
    if study.settings.inverters_act:
        rows += own_curves(
            Site(grid, f"{study.name}: controls.inverters", None, None, study.settings.scale.pv, None, taken)
        )
    return DevicePhases(rows), taken


def _notes_on_dead_parts(study: Study, grid: Grid, demand: Demand) -> list[str]:
    """Say which buses and loads no source reaches, and refuse an island that no switch could join."""
    feeder, notes = grid.feeder, []
    if grid.dead_buses:
        notes.append(f"No closed path joins the source to bus {listing(grid.dead_buses)}: dead, and left out.")
    if spare := grid.buses_with_spare_phases:
        notes.append(f"No source feeds some phase wire at bus {listing(spare)}: limits ignore its induced voltage.")
    if demand.unserved:
        names = [element.name for element in demand.unserved]
        notes.append(f"Not served, wholly or on some phase, for want of a live node: {listing(names)}.")
        everything = with_switches(feeder, (), {line.name for line in feeder.lines}).model_copy(
            update={"transformers": tuple(t.model_copy(update={"enabled": True}) for t in feeder.transformers)}
        )
        reachable = build_grid(everything, grid.base_kva).bus_nodes
        lost = [e for e in demand.unserved if {n for p in e.ports for n in p} - {0, *reachable.get(e.bus, ())}]
        total = sum(abs(element.kw) for element in (*feeder.loads, *feeder.generators))
        if sum(abs(element.kw) for element in lost) > _ISLAND_SHARE * total and not study.settings.options.drop_islands:
            raise InputError(
                f'{study.name}: load "{lost[0].name}": bus "{lost[0].bus}" is on an island, which no line or switch '
                "joins to the source on the phases of this load; connect it, or set options.drop_islands = true"
            )
    return notes


def _current_limits(study: Study, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The conductors that have a current limit, and each one's limit in per unit."""
    limits = study.settings.limits
    amps = {line.name: (line.amps if limits.line_ratings else None) or limits.i_max_a for line in grid.feeder.lines}
    amps |= {find_line(study, name, "limits.line_amps").name: value for name, value in limits.line_amps.items()}
    rated = [(k, amps[b.name]) for b in grid.branches if b.kind == "line" and amps[b.name] for k in b.conductors]
    index = np.array([k for k, _ in rated], np.intp)
    return index, np.array([value for _, value in rated], float) / grid.amps[index]


def _refuse_closing_a_dummy(study: Study, line: Line) -> None:
    """Refuse a sequence whose tie ends at a dummy bus, which has no voltage to match while the tie is open."""
    for tie in dummy_ties(study.feeder):
        if tie.name == line.name:
            raise InputError(f"{study.name}: {unreached_note(tie, 'switches.sequence')}")


def _matching(study: Study, grid: Grid) -> Matching | None:
    """Find the voltages that the study's `[match]`, or the first tie of its sequence, compares."""
    match, sequence = study.settings.match, study.settings.switches.sequence
    name = sequence[0] if sequence else match.tie if match else None
    tie = find_line(study, name, "match.tie") if name else None
    if tie is not None:
        if sequence:
            _refuse_closing_a_dummy(study, tie)
        buses: Sequence[str] = tie.buses
    elif match is not None:
        buses = match.buses or [match.bus or ""]
    else:
        return None
    at_bus = grid.monitored.at_bus
    for bus in buses:
        if bus not in at_bus:
            cause = "is dead" if bus in grid.dead_buses else f"is unknown{suggestion(bus, at_bus)}"
            raise InputError(f'{study.name}: match: bus "{bus}" {cause}')
    near = at_bus[buses[0]]
    if len(buses) == 1 and match is not None:
        angles = np.radians([match.angle_deg - 120 * "abc".index(phase) for phase in near])
        return Matching(np.array(list(near.values())), None, match.v_pu * np.exp(1j * angles), None)
    far = at_bus[buses[1]]
    joined = zip(*tie.nodes, strict=True) if tie else ((node, node) for node in PHASE_NAMES)
    phases = [(PHASE_NAMES.get(i, ""), PHASE_NAMES.get(j, "")) for i, j in joined]
    pairs = np.array([(near[i], far[j]) for i, j in phases if i in near and j in far])
    if not len(pairs):
        raise InputError(f'{study.name}: match: buses "{buses[0]}" and "{buses[1]}" have no phase in common')
    return Matching(pairs[:, 0], pairs[:, 1], np.zeros(0), tie)


def build_problem(study: Study, feeder: Feeder | None = None, *, stored: bool = False) -> Problem:
    """Resolve a study against its own feeder, with its switches and taps set, or against a variant `feeder` of it.

    A variant's grid belongs to the returned problem alone: it is freed with it, and does not displace the study's own.
    A horizon may be longer if its steps are `stored` on disk.
    """
    settings = study.settings
    base_kva = settings.base_kva
    grid = STUDY_GRIDS.grid(operated(study), base_kva) if feeder is None else build_grid(feeder, base_kva)
    limit = MAX_STORED_NODE_STEPS if stored else MAX_NODE_STEPS
    if study.steps * len(grid.nodes) > limit:
        cause = f"{study.steps:,} steps of {len(grid.nodes):,} nodes are too many"
        more = "" if stored else ', though "pf" and "solve" take more with --out or --summary-only'
        raise InputError(f"{study.name}: horizon: {cause}; the limit is {limit:,} for the two multiplied{more}")
    demand = build_demand(study, grid, *_place_devices(study, grid))
    notes = [
        *feeder_notes(study, grid.feeder),
        *study.notes,
        *input_warnings(study),
        *_notes_on_dead_parts(study, grid, demand),
    ]
    notes += network_notes(study, grid, demand.device_phases)
    notes += check_voltage_limits(study)
    notes += position_notes(study)
    check_shared(study, demand.device_phases)
    notes += storage_notes(study, demand.device_phases)
    notes += curve_notes(study, demand)
    notes += passivity_notes(grid.feeder)
    notes += takeover_notes(study, demand.device_phases, demand.taken_over)
    weights, ahp = settings.objective.weights, settings.objective.ahp
    if ahp is not None and (ratio := ahp.priorities()[1]) > 0.1:
        notes.append(
            f"The pairwise matrix contradicts itself: its consistency ratio is {ratio:.2f}, above Saaty's 0.1."
        )
    if {"current_unbalance", "current_spread"} & set(weights) and len(grid.branches[0].conductors) != 3:
        raise InputError(f"{study.name}: objective: the current terms need a three-phase source")
    if grid.grounded_only_by_shunts.any():
        notes.append("On ungrounded sections, limits and objective terms see line-to-line voltages over √3.")
    rated, i_max = _current_limits(study, grid)
    return Problem(
        study,
        grid,
        demand,
        weights,
        rated,
        i_max,
        _matching(study, grid),
        notes,
    )


def configured(problem: Problem, configuration: Configuration) -> Problem:
    """A study's own problem with its network in another configuration.

    Taps and capacitors leave the nodes and the ports as they are, so only the grid is built again for them.
    """
    feeder = configuration.applied_to(problem.grid.feeder)
    if configuration.switches_lines:
        return replace(build_problem(problem.study, feeder, stored=True), configuration=configuration)
    grid = problem.grid if feeder is problem.grid.feeder else build_grid(feeder, problem.grid.base_kva)
    return replace(problem, grid=grid, configuration=configuration)
