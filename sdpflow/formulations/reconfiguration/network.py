"""A study resolved for reconfiguration: its switches, regulators and curves, and the profile to linearise about."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sdpflow.errors import InputError
from sdpflow.formulations.limits import bands
from sdpflow.formulations.reconfiguration.radiality import Radiality, radiality
from sdpflow.network.feeder import Feeder, Regulator
from sdpflow.network.grid import Branch, Grid
from sdpflow.network.open_ties import dummy_ties, unreached_note
from sdpflow.network.sparse import GROUND, assemble, differences, scaled
from sdpflow.powerflow.circuit import LEAK, Circuit
from sdpflow.study.problem import Problem, build_problem, listing
from sdpflow.study.study import RegulatorSetting, Study
from sdpflow.study.switching import find_line, find_regulators, operated, with_switches, with_taps

_MOST_MISMATCH = 0.3
"""Between the no-load voltages at the ends of an open switch; a shift of 30° gives 0.52."""


@dataclass(frozen=True)
class TapChanger:
    regulator: Regulator
    control: Literal["fixed", "local", "remote"]
    ratio: float
    """As the study has it."""
    v_ref: float
    bandwidth: float

    @property
    def name(self) -> str:
        return self.regulator.name

    @property
    def key(self) -> tuple[str, int]:
        return self.regulator.transformer, self.regulator.winding

    def coils(self, grid: Grid) -> tuple[np.ndarray, sp.csr_array]:
        """The nodes of each coil of the tapped winding, and the rows that give their voltages over the rated one."""
        transformer = next(t for t in grid.feeder.transformers if t.name == self.regulator.transformer)
        winding = transformer.windings[self.regulator.winding - 1]
        ends = np.array([[grid.nodes.get((winding.bus, node), GROUND) for node in coil] for coil in winding.coils])
        return ends, scaled(differences(ends, len(grid.nodes)), cols=grid.volts / (1e3 * winding.kv))


@dataclass(frozen=True)
class Inverter:
    """A generator whose watt-var curve is to be designed. Its phases share the curve."""

    name: str
    device_phases: np.ndarray


@dataclass(frozen=True, eq=False)
class Network:
    """The unknowns w are the node voltages and then the series currents, as in the AC power flow."""

    problem: Problem
    """With every switch closed and every tap at neutral."""
    feeder: Feeder
    """As the study operates it."""
    radial: Radiality
    start: np.ndarray
    """A radial topology: the study's own, or one near it."""
    changers: list[TapChanger]
    inverters: list[Inverter]
    notes: list[str]

    @property
    def open_before(self) -> list[str]:
        """The lines that are open as the study operates the feeder."""
        return [line.name for line in self.feeder.lines if line.is_open]

    @cached_property
    def controlled(self) -> list[TapChanger]:
        return [changer for changer in self.changers if changer.control != "fixed"]

    @cached_property
    def size(self) -> int:
        return sum(self.problem.grid.C.shape)

    @cached_property
    def conductors(self) -> list[np.ndarray]:
        """Where in w each switch's currents are. Its voltage law has the same rows."""
        return [len(self.problem.grid.nodes) + np.array(switch.conductors) for switch in self.radial.switches]

    def opened(self, closed: np.ndarray) -> np.ndarray:
        """Whether each entry of w is the current of an open switch."""
        mask = np.zeros(self.size, bool)
        for rows, state in zip(self.conductors, closed, strict=True):
            mask[rows] = not state
        return mask

    def open_lines(self, closed: np.ndarray) -> list[str]:
        chosen = {switch.name for switch, state in zip(self.radial.switches, closed, strict=True) if not state}
        return [line.name for line in self.problem.grid.feeder.lines if line.is_open or line.name in chosen]

    @cached_property
    def flat(self) -> np.ndarray:
        """The node voltages with no load, in the starting topology."""
        grid = self.problem.grid
        opened = self.opened(self.start)
        circuit = Circuit(grid, LEAK * sp.eye_array(len(grid.nodes), format="csr"))
        try:
            factor = splu(sp.csc_array(scaled(circuit.matrix, ~opened) + sp.diags_array(opened * 1.0)))
        except RuntimeError:
            cause = "the network equations are singular; look for a loop of branches with no impedance"
            raise InputError(f"{self.problem.study.name}: {cause}") from None
        return np.asarray(factor.solve(circuit.right)[: len(grid.nodes)])

    def boosts(self, changer: TapChanger) -> sp.csr_array:
        """(size, coils): what an ideal rise of each coil's voltage, in phase with it, adds to the voltage law."""
        grid = self.problem.grid
        (ends, rows) = changer.coils(self.problem.grid)
        branch = _transformer(grid, changer.regulator.transformer)
        assert branch is not None
        conductor = np.array(branch.conductors)
        coil = np.arange(len(conductor)) % len(ends)
        node = np.where(ends[:, 0] != GROUND, *ends.T)[coil]
        turn = np.exp(1j * np.angle(rows @ self.flat))[coil]
        entries = grid.C[node, conductor] / rows[coil, node] * turn
        return assemble(len(grid.nodes) + conductor, coil, entries, (self.size, len(ends)))


def _transformer(grid: Grid, name: str) -> Branch | None:
    return next((b for b in grid.branches if b.kind == "transformer" and b.name == name), None)


def _switch_names(study: Study, feeder: Feeder) -> set[str]:
    wanted = study.settings.reconfiguration.switches
    if wanted is None:
        return {line.name for line in feeder.lines if line.switch or line.is_open}
    if wanted == "all":
        return {line.name for line in feeder.lines}
    return {find_line(study, name, "reconfiguration.switches").name for name in wanted}


def _tap_changers(study: Study, feeder: Feeder) -> list[TapChanger]:
    """The study's regulators, and the feeder's others, held where they stand."""
    windings = {transformer.name: transformer.windings for transformer in feeder.transformers}
    pairs = [(found, each) for each in study.settings.regulator for found in find_regulators(study, each.name)]
    named = len(pairs)
    pairs += [(regulator, RegulatorSetting(name=regulator.name)) for regulator in feeder.regulators]
    changers: dict[tuple[str, int], TapChanger] = {}
    for number, (regulator, setting) in enumerate(pairs):
        ratio = windings[regulator.transformer][regulator.winding - 1].tap
        band = setting.v_ref or regulator.v_ref, setting.bandwidth or regulator.bandwidth
        changer = TapChanger(regulator, setting.control or "fixed", ratio, *band)
        if changer.key in changers and number < named:
            raise InputError(f'{study.name}: regulator "{setting.name}": its winding already has a [[regulator]] table')
        changers.setdefault(changer.key, changer)
    return list(changers.values())


def _is_whole(grid: Grid, changer: TapChanger) -> bool:
    transformer = next(t for t in grid.feeder.transformers if t.name == changer.regulator.transformer)
    branch = _transformer(grid, transformer.name)
    conductors = (len(transformer.windings) - 1) * len(transformer.windings[0].coils)
    return branch is not None and len(branch.conductors) == conductors


def _notes(problem: Problem, radial: Radiality, changers: list[TapChanger]) -> list[str]:
    device_phases = problem.demand.device_phases
    notes = list(problem.notes)
    if idle := list(dict.fromkeys(device_phases.device[device_phases.dispatched])):
        notes.append(f"Reconfiguration does not dispatch devices, so these stay idle: {listing(idle)}.")
    if others := sorted(set(problem.weights) - {"loss"}):
        notes.append(f"Reconfiguration minimises loss alone, and leaves out the terms {listing(others)}.")
    if replayed := sorted({band.upper_name or "" for band in bands(problem)} - {"", "v_max", "i_max"}):
        notes.append(
            f"The linear model leaves out the limits {listing(replayed)}. The AC replays check them, and a plan that "
            "keeps them is preferred, but one may exist where none is found."
        )
    if radial.buses.size == 1:
        notes.append(
            "No loop has two switches, so there is only one topology; name more lines in reconfiguration.switches, "
            'or "all".'
        )
    notes += [unreached_note(tie, "reconfiguration") for tie in dummy_ties(problem.study.feeder)]
    if radial.has_fixed_loop:
        notes.append("The feeder has a loop that no switch can open; it stays closed.")
    if far := [c.name for c in changers if c.control == "local" and c.regulator.compensated]:
        notes.append(f"These regulators hold their own terminals, with no line-drop compensation: {listing(far)}.")
    return notes


def _check_switches(network: Network) -> None:
    grid = network.problem.grid
    for switch in network.radial.switches:
        columns = grid.C[:, np.array(switch.conductors)]
        if np.abs(columns.T @ network.flat).max() > _MOST_MISMATCH:
            raise InputError(
                f'{network.problem.study.name}: reconfiguration.switches: line "{switch.name}" joins different phases '
                "or voltages; list the switches without it"
            )


def _without_dead_ends(study: Study, feeder: Feeder, names: set[str]) -> tuple[set[str], Problem]:
    """An open switch on no loop stays open unless it supplies something. The problem has the other switches closed."""
    problem = build_problem(study, with_switches(feeder, (), names))
    candidates = names - {switch.name for switch in radiality(problem.grid, names, study.name).switches}
    for name in (line.name for line in feeder.lines if line.is_open and line.name in candidates):
        try:
            without = build_problem(study, with_switches(feeder, (), names - {name}))
        except InputError:  # a device would be on an island
            continue
        if len(without.demand.element_ports) == len(problem.demand.element_ports):
            names = names - {name}
            problem = without
    return names, problem


def _live_changers(study: Study, feeder: Feeder, grid: Grid) -> list[TapChanger]:
    changers = _tap_changers(study, feeder)
    for changer in changers:
        if changer.control != "fixed" and not _is_whole(grid, changer):
            raise InputError(f'{study.name}: regulator "{changer.name}": its transformer is not live on every phase')
    return [changer for changer in changers if _is_whole(grid, changer)]


def _inverters(problem: Problem) -> list[Inverter]:
    """The watt-var generators whose curves the study leaves open."""
    device_phases = problem.demand.device_phases
    free = np.array([k for k in device_phases.of("watt-var") if np.isnan(device_phases.curve[k, 0])], np.intp)
    owners = device_phases.device[free]
    return [Inverter(str(name), free[owners == name]) for name in dict.fromkeys(owners)]


def _starting_topology(radial: Radiality, was_open: set[str]) -> np.ndarray:
    """The switches that the study has open are the first to open, and then those with the fewest conductors."""
    conductors = [len(switch.conductors) for switch in radial.switches]
    was_closed = [switch.name not in was_open for switch in radial.switches]
    return next(radial.topologies(np.lexsort((conductors, was_closed))))


def build_network(study: Study) -> Network:
    feeder = operated(study)
    names, problem = _without_dead_ends(study, feeder, _switch_names(study, feeder))
    changers = _live_changers(study, feeder, problem.grid)
    problem = build_problem(study, with_taps(problem.grid.feeder, {changer.key: 1.0 for changer in changers}))
    radial = radiality(problem.grid, names, study.name)
    was_open = {line.name for line in feeder.lines if line.is_open}
    notes = _notes(problem, radial, changers)
    if needed := sorted((was_open & names) - {switch.name for switch in radial.switches}):
        notes.append(f"Closed in every plan, as the only supply of some load or device: {listing(needed)}.")
    start = _starting_topology(radial, was_open)
    network = Network(problem, feeder, radial, start, changers, _inverters(problem), notes)
    _check_switches(network)
    return network
