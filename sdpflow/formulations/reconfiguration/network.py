"""A study resolved for reconfiguration: its switches, regulators and curves, and the profile to linearise about."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sdpflow.errors import InputError
from sdpflow.formulations.limits import bands
from sdpflow.formulations.reconfiguration.radiality import Radiality, radiality
from sdpflow.network.feeder import Feeder
from sdpflow.network.grid import Grid
from sdpflow.network.open_ties import dummy_ties, unreached_note
from sdpflow.network.sparse import scaled
from sdpflow.powerflow.circuit import LEAK, Circuit
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.controls import Bank, Discrete, Positions, TapChanger, discrete_elements, with_taps
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem, build_problem, listing
from sdpflow.study.study import Study
from sdpflow.study.switching import operated, switchable_lines, with_switches

_MOST_MISMATCH = 0.3
"""The no-load voltages at the ends of an open switch may differ by this, in per unit. A shift of 30° gives 0.52."""
_NEAR_NEUTRAL = 0.3
"""The linear model is about neutral taps, and so holds only for a winding whose ratio stays within this of 1."""


@dataclass(frozen=True, eq=False)
class Network:
    """A feeder with what `reconfigure` may decide on it."""

    problem: Problem
    """It has every switch closed and the taps of `changers` at neutral."""
    feeder: Feeder
    """This is the feeder as the study operates it."""
    radial: Radiality
    start: np.ndarray
    """This radial topology is the study's own, or one near it."""
    elements: list[Discrete]
    """These are all the taps and capacitors. A tap that the study states is only where its regulator starts."""
    changers: list[TapChanger]
    """These of them boost in the linear model, whether by a fixed ratio or under control."""
    inverters: dict[str, np.ndarray]
    """Each generator whose watt-var curve is to be designed has these device phases, which share the curve."""

    @property
    def open_before(self) -> list[str]:
        """These lines are open as the study operates the feeder."""
        return [line.name for line in self.feeder.lines if line.is_open]

    @cached_property
    def controlled(self) -> list[TapChanger]:
        return [changer for changer in self.changers if changer.mode != "fixed"]

    def unmodelled(self, mode: str) -> list[str]:
        """Name the capacitors and series windings of one mode. The linear model holds them all still."""
        return [element.name for element in self.elements if element.mode == mode and element not in self.changers]

    @property
    def only_switches(self) -> bool:
        """This says whether there is no tap or curve to choose."""
        return not (self.controlled or self.inverters)

    @cached_property
    def switch_conductors(self) -> np.ndarray:
        """This has a column for each conductor of a switch: the switch's number, and the conductor's."""
        pairs = [(k, conductor) for k, switch in enumerate(self.radial.switches) for conductor in switch.conductors]
        return np.array(pairs, np.intp).reshape(-1, 2).T

    def open_conductors(self, closed: np.ndarray) -> np.ndarray:
        switch, conductor = self.switch_conductors
        return np.asarray(conductor[~closed[switch]])

    def open_lines(self, closed: np.ndarray) -> list[str]:
        """Name every line that is open in a topology, whether it is a switch or not."""
        chosen = {switch.name for switch, state in zip(self.radial.switches, closed, strict=True) if not state}
        return [line.name for line in self.problem.grid.feeder.lines if line.is_open or line.name in chosen]

    def configuration(self, closed: np.ndarray, taps: list[int]) -> Configuration:
        """Express a topology, and a tap for each controlled regulator, as changes to the study's own feeder."""
        opened, before = frozenset(self.open_lines(closed)), frozenset(self.open_before)
        positions = Positions({}, {}).moved(zip(self.controlled, taps, strict=True))
        return Configuration(positions, opened=opened - before, closed=before - opened)

    @cached_property
    def no_load(self) -> FlowSolution:
        """The model is linear about these voltages, of the starting topology with no load, and about no current."""
        grid = self.problem.grid
        nodes, conductors = grid.C.shape
        opened = np.isin(np.arange(nodes + conductors), nodes + self.open_conductors(self.start))
        circuit = Circuit(grid, LEAK * sp.eye_array(nodes, format="csr"))
        try:
            factor = splu(sp.csc_array(scaled(circuit.matrix, ~opened) + sp.diags_array(opened * 1.0)))
        except RuntimeError:
            cause = "the network equations are singular; look for a loop of branches with no impedance"
            raise InputError(f"{self.problem.study.name}: {cause}") from None
        V = factor.solve(circuit.right)[:nodes]
        return replace(PowerFlow(self.problem).flat, V=V, I=np.zeros(conductors, complex))


def _boosting(study: Study, elements: list[Discrete], grid: Grid) -> list[TapChanger]:
    """Choose the tap changers that the linear model holds: those that are live on every phase, and near neutral."""
    live = {branch.name: len(branch.conductors) for branch in grid.branches if branch.kind == "transformer"}
    changers = []
    for changer in (element for element in elements if isinstance(element, TapChanger)):
        ratios = np.array([changer.value(position) for position in (changer.position, *changer.positions)])
        if live.get(changer.transformer.name) == (len(changer.transformer.windings) - 1) * len(changer.winding.coils):
            changers += [changer] if np.abs(ratios - 1).max() < _NEAR_NEUTRAL else []
        elif changer.mode != "fixed":
            raise InputError(f'{study.name}: regulator "{changer.name}": its transformer is not live on every phase')
    return changers


def network_notes(network: Network) -> list[str]:
    """Say what reconfiguration leaves out of a study, and what it cannot choose."""
    problem = network.problem
    radial = network.radial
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
    if held := network.unmodelled("remote"):
        notes.append(f"Reconfiguration chooses no capacitors or series windings, so these stay put: {listing(held)}.")
    if acting := network.unmodelled("local"):
        notes.append(f"These controls act in the AC replays, but stand still in the linear model: {listing(acting)}.")
    if needed := sorted(set(network.open_before) - {*network.open_lines(np.zeros_like(network.start))}):
        notes.append(f"Closed in every plan, as the only supply of some load or device: {listing(needed)}.")
    return notes


def _check_switches(network: Network) -> None:
    """Refuse a switch whose two ends could never be joined."""
    grid = network.problem.grid
    for switch in network.radial.switches:
        columns = grid.C[:, np.array(switch.conductors)]
        if np.abs(columns.T @ network.no_load.V).max() > _MOST_MISMATCH:
            raise InputError(
                f'{network.problem.study.name}: reconfiguration.switches: line "{switch.name}" joins different phases '
                "or voltages; list the switches without it"
            )


def _without_dead_ends(study: Study, feeder: Feeder, names: set[str]) -> tuple[set[str], Problem]:
    """Drop open switches that are on no loop and supply nothing. Return the rest, and a problem that closes them."""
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


def _inverters(problem: Problem) -> dict[str, np.ndarray]:
    """Find the watt-var generators whose curves the study leaves open."""
    device_phases = problem.demand.device_phases
    free = np.array([k for k in device_phases.of("watt-var") if np.isnan(device_phases.curve[k, 0])], np.intp)
    owners = device_phases.device[free]
    return {str(name): free[owners == name] for name in dict.fromkeys(owners)}


def _starting_topology(radial: Radiality, was_open: set[str]) -> np.ndarray:
    """Find a radial topology by opening first what the study has open, and then the switches with few conductors."""
    conductors = [len(switch.conductors) for switch in radial.switches]
    was_closed = [switch.name not in was_open for switch in radial.switches]
    return next(radial.topologies(np.lexsort((conductors, was_closed))))


def build_network(study: Study) -> Network:
    """Find a study's switches, regulators and inverters."""
    feeder = operated(study)
    wanted = study.settings.reconfiguration.switches
    names = switchable_lines(study, "switches" if wanted is None else wanted, "reconfiguration.switches")
    names, problem = _without_dead_ends(study, feeder, names)
    elements: list[Discrete] = [each for each in discrete_elements(study) if isinstance(each, Bank)]
    elements += [each for each in discrete_elements(study, hold_stated=False) if isinstance(each, TapChanger)]
    changers = _boosting(study, elements, problem.grid)
    problem = build_problem(study, with_taps(problem.grid.feeder, {changer.key: 1.0 for changer in changers}))
    radial = radiality(problem.grid, names, study.name)
    start = _starting_topology(radial, {line.name for line in feeder.lines if line.is_open})
    network = Network(problem, feeder, radial, start, elements, changers, _inverters(problem))
    _check_switches(network)
    return network
