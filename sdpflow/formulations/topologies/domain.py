"""The ranges of voltage, current and power over which the relaxation of the topologies holds, at one step."""

from dataclasses import dataclass

import numpy as np

from sdpflow.formulations.limits import port_voltage_limits
from sdpflow.formulations.moment.laws import AnchoredLaws, port_laws
from sdpflow.formulations.moment.region import GREATEST_SHARE, LEAST_SHARE
from sdpflow.formulations.topologies.arcs import Arcs
from sdpflow.formulations.topologies.elements import Element, NoTopologyRelaxation, State
from sdpflow.network.sparse import GROUND
from sdpflow.results.assumption import Assumption
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem

CURRENT_MARGIN = 3.0
"""A line of a radial feeder carries at most what all its ports and shunts draw. A winding may carry this multiple."""
_ENERGISED = 0.05
"""A port with less voltage than this at no load, in per unit, has no range that could be assumed."""
_ROUNDING = 1e-12
"""An eigenvalue counts as 0 if it is below this share of its matrix's largest entry."""


@dataclass(frozen=True)
class PortEnvelope:
    """Each port's loads draw slope E + b at squared voltage E, with least ≤ b ≤ greatest in both parts of b."""

    slope: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


@dataclass(frozen=True)
class Domain:
    """The voltages are magnitudes, and everything is in per unit."""

    floor: np.ndarray
    ceiling: np.ndarray
    """These two bound each node's voltage."""
    low: np.ndarray
    high: np.ndarray
    """These two bound each port's voltage."""
    envelope: PortEnvelope
    port_amps: np.ndarray
    """The most current that each port can draw."""
    amps: float
    """The most current that any conductor carries."""
    least_draw: np.ndarray | None
    """The least active and reactive power that each node's ports and shunts draw. None if a branch can generate."""
    assumed_nodes: np.ndarray
    """Whether the ceiling of each node is an assumption."""
    assumed_ports: np.ndarray
    assumes_currents: bool


def _parts(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag])


def _envelope(problem: Problem, step: Step, low: np.ndarray, high: np.ndarray) -> PortEnvelope:
    laws = port_laws(problem.demand, step)
    active, reactive = (AnchoredLaws(part, low, high, low).band() for part in (laws.real, laws.imag))
    slope, least, greatest = (p + 1j * q for p, q in zip(active, reactive, strict=True))
    return PortEnvelope(slope + step.coefficients @ (problem.demand.exponents == 2), least, greatest)


def _device_reach(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The sum of the dispatched ratings at each port, and the most active and reactive power that they inject."""
    phases = problem.demand.device_phases
    rating = np.where(np.isin(np.arange(len(phases)), phases.dispatched), phases.rating, 0.0)
    most = np.clip(phases.p_max, -rating, rating) + 1j * np.clip(phases.q_max, -rating, rating)
    return problem.demand.to_ports @ rating, problem.demand.to_ports @ most


def _least_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """The least active and reactive part of xᴴ matrix x over unit vectors x, or 0 if that is not negative."""
    least = np.array([np.linalg.eigvalsh(part + part.conj().T).min(initial=0.0) / 2 for part in (matrix, -1j * matrix)])
    return np.where(least < -_ROUNDING * np.abs(matrix).max(initial=0.0), least, 0.0)


def _least_shunt_draw(elements: list[Element], ceiling: np.ndarray) -> np.ndarray:
    """(2, nodes): a shunt admittance draws Vᵀ conj(Y V) ≥ λ ‖V‖², with λ ≤ 0 the least over its element's states."""
    draw = np.zeros((2, len(ceiling)))
    for element in elements:
        nodes = np.unique(np.concatenate([state.nodes for state in element.states]))
        least = np.min([_least_eigenvalues(state.Y.conj()) for state in element.states], axis=0)
        draw[:, nodes] += least[:, None] * ceiling[nodes] ** 2
    return draw


def _shunt_amps(states: list[State], ceiling: np.ndarray) -> float:
    return max(float((np.abs(state.Y) @ ceiling[state.nodes]).sum()) for state in states)


def _is_plain_tree(arcs: Arcs, elements: list[Element]) -> bool:
    """Whether every topology is a forest of phase wires, so that a current is a sum of those drawn beyond it."""
    grid = arcs.meshed.grid
    only_lines = all(element.kind != "transformer" for element in elements)
    wires = sum(len(branch.conductors) for branch in grid.branches if branch not in arcs.radial.switches)
    is_forest = wires == len(grid.nodes) - len(grid.emf) - (arcs.radial.phases.size - 1)
    same_base = np.ptp(grid.volts) == 0
    return bool(only_lines and is_forest and same_base and grid.is_phase[len(grid.emf) :].all())


def _node_ranges(problem: Problem, elements: list[Element], flat: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each node's floor and ceiling, and whether that is assumed. An ideal source gives those of its bus."""
    grid = problem.grid
    floor, ceiling = port_voltage_limits(problem, [[node, GROUND] for node in range(len(grid.nodes))])
    ceiling[: len(grid.emf)] = np.abs(grid.emf)
    for source, branch in zip(elements, grid.branches, strict=False):
        if source.kind == "source" and not source.states[0].Z.any() and GROUND not in branch.nodes:
            hidden, at_bus = np.array(branch.nodes).reshape(2, -1)
            ceiling[at_bus] = ceiling[hidden]
    highest: dict[str, float] = {}
    for (bus, _), magnitude in zip(grid.terminals, np.abs(flat).tolist(), strict=True):
        highest[bus] = max(highest.get(bus, 0.0), magnitude)
    assumed = np.isinf(ceiling)
    no_load = np.array([highest[bus] for bus, _ in grid.terminals])
    return floor, np.where(assumed, GREATEST_SHARE * np.maximum(no_load, floor), ceiling), assumed


def domain(arcs: Arcs, elements: list[Element], step: Step, flat: np.ndarray) -> Domain:
    """`flat` holds the voltages of the meshed grid's nodes with no load, in one radial topology."""
    problem = arcs.meshed.at(step)
    demand = problem.demand
    floor, ceiling, assumed_nodes = _node_ranges(problem, elements, flat)

    no_load = np.abs(demand.across @ flat)
    if (no_load < _ENERGISED).any():
        raise NoTopologyRelaxation("some load or device has no voltage at no load")
    least, greatest = port_voltage_limits(problem)
    low = np.where(least > 0, least, LEAST_SHARE * np.minimum(no_load, greatest))
    high = np.where(np.isfinite(greatest), greatest, GREATEST_SHARE * np.maximum(no_load, least))
    envelope = _envelope(problem, step, low, high)

    ratings, most_injected = _device_reach(problem)
    constant = np.hypot(*np.maximum(-_parts(envelope.least), _parts(envelope.greatest))) + ratings
    port_amps = np.max([np.abs(envelope.slope) * m + constant / m for m in (low, high)], axis=0)
    amps = port_amps.sum() + sum(_shunt_amps(element.states, ceiling) for element in elements)

    least_draw = None
    if not any(_least_eigenvalues(state.Z).any() for element in elements for state in element.states):
        by_law = np.min([_parts(envelope.slope * m**2 + envelope.least) for m in (low, high)], axis=0)
        least_draw = _least_shunt_draw(elements, ceiling)
        np.add.at(least_draw.T, demand.ports[:, 0], (by_law - _parts(most_injected)).T)
    assumed_ports = (least == 0) | np.isinf(greatest)
    ranges = floor, ceiling, low, high, envelope, port_amps, CURRENT_MARGIN * amps, least_draw
    return Domain(*ranges, assumed_nodes, assumed_ports, not _is_plain_tree(arcs, elements))


def assumptions(problem: Problem, domains: list[Domain]) -> tuple[Assumption, ...]:
    """What the domains of all the steps assume beyond the study's limits."""
    nodes = np.any([each.assumed_nodes for each in domains], axis=0)
    nodes[problem.demand.ports[np.any([each.assumed_ports for each in domains], axis=0), 0]] = True
    buses = [problem.grid.terminals[node][0] for node in np.flatnonzero(nodes)]
    found = [Assumption.on("switched_voltages", buses)] if buses else []
    return (*found, Assumption(kind="switched_currents")) if domains[0].assumes_currents else tuple(found)
