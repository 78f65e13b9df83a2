"""The multipliers of free taps and capacitors, and of local controls, in the checker's own variables.

The rows that tie an element's coordinates y to the hull of its positions price a Hermitian form in y. The checker
minimises that form at each position without the rest of the network. So the certificate adds a steep penalty on leaving
the subspace of y, in which the network holds the element's quantities q.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from sdpflow.certificate.controls import stated_requirements
from sdpflow.certificate.names import complex_pairs, limit_names, live_phases, live_ports, node_names
from sdpflow.checker.schema import Json
from sdpflow.conic.solution import Solution
from sdpflow.formulations.limits import voltage_band
from sdpflow.formulations.moment.model import MomentStep
from sdpflow.formulations.moment.positions import PositionHull
from sdpflow.formulations.rest import requirements
from sdpflow.network.grid import Grid
from sdpflow.network.per_unit import OPEN_SHARE
from sdpflow.network.sparse import GROUND
from sdpflow.powerflow.compensation import Compensation, free_elements
from sdpflow.powerflow.instruments import branches_by_name
from sdpflow.study.controls import Bank, TapChanger

_PENALTY = 1e12
"""In the program's units, this loses under 1e-8 at a position, and as little where the subspace is off by 1e-12."""


@dataclass(frozen=True)
class _Variables:
    """Rows over the checker's x = (V, I, a, b) of one element."""

    quantities: np.ndarray
    """The relaxation's q: the voltages of the nodes, the currents of the conductors, and the sources."""
    equations: np.ndarray
    """The network holds these at zero, though no entry of q shows it."""
    circulating: np.ndarray
    """These are zero at every position, though the network alone would leave them free."""


def _of_tap(grid: Grid, part: Compensation, changer: TapChanger) -> _Variables:
    """The checker's pairs (a, b) are each coil's voltage and current, before and after they are divided by the tap."""
    branch = branches_by_name(grid)[f"transformer.{changer.transformer.name}"]
    phases = live_phases(branch, changer.transformer)
    later = len(changer.transformer.windings) - 1
    sizes = np.cumsum([len(part.nodes), len(phases) * later, 2 * len(phases), 2 * len(phases)])
    V, I, a, b = np.split(np.eye(sizes[-1]), sizes[:-1])
    winding, phase = np.divmod(branch.places, len(changer.winding.coils))
    currents = I[np.searchsorted(phases, phase) * later + winding] * 1e3 * grid.base_kva
    tap = changer.value(changer.positions[0]) / (1 - part.multiples[0])
    sources = [b[::2] - a[::2] / tap, tap * b[1::2] - a[1::2]]
    return _Variables(np.vstack([V, currents / grid.amps[branch.conductors, None], *sources]), V[:0], V[:0])


def _of_bank(grid: Grid, part: Compensation, bank: Bank) -> _Variables:
    """The checker's b is each port's voltage times the share that is on. A floating star point is no node of `part`."""
    ports = live_ports(grid, bank.shunt)
    stars = sorted({node for *ends, _ in ports for node in ends} - {GROUND, *part.nodes})
    across = np.array([[(node == i) - (node == j) for i, j, _ in ports] for node in (*part.nodes, *stars)], float)
    y = np.array([y for *_, y in ports]) * 1e-9 * grid.volts[part.nodes[0]] ** 2 / grid.base_kva
    V, _, b = np.split(np.eye(len(part.nodes) + 2 * len(ports)), [len(part.nodes), len(part.nodes) + len(ports)])
    at_nodes, at_stars = np.split(across * y @ b, [len(part.nodes)])
    share = max(bank.value(0), OPEN_SHARE) - part.multiples[0]
    sources = np.linalg.pinv(part.drawn) @ at_nodes - share * part.own[:, : len(V)] @ V
    return _Variables(np.vstack([V, sources]), at_stars / np.abs(y).max(), null_space(across).T @ b)


@dataclass(frozen=True)
class SettingMultipliers:
    """One free element's Hermitian form  Σ weight × |row · (1, x)|².

    The last `sources` rows give its sources' ξ. Their weight is chosen on writing, to make the network's form convex.
    """

    nodes: list[str]
    weights: np.ndarray
    rows: np.ndarray
    sources: int
    positions: Json

    def written(self, stiffness: float) -> Json:
        weights = [*self.weights.tolist(), *[-stiffness] * self.sources]
        squares = [list(each) for each in zip(weights, complex_pairs(self.rows), strict=True)]
        return {"nodes": self.nodes, "squares": squares, "positions": self.positions}


def _form(grid: Grid, hull: PositionHull, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the rows of `SettingMultipliers`, in the program's units."""
    free = hull.free
    part, element = free.compensation, free.compensation.element
    own = _of_bank(grid, part, element) if isinstance(element, Bank) else _of_tap(grid, part, element)
    moves = np.hstack([-free.quantities[:, :1], own.quantities]) / free.scales[:, None]
    to_y, off_subspace = hull.coordinates_of_moves()
    y = np.vstack([np.eye(1, moves.shape[1]), to_y @ moves])
    values, vectors = np.linalg.eigh(hull.priced_form(solution))
    equations = np.vstack([off_subspace @ moves, np.pad(own.equations, ((0, 0), (1, 0)))])
    circulating = np.pad(own.circulating, ((0, 0), (1, 0)))
    weights = np.concatenate([values, np.full(len(equations), _PENALTY), -np.ones(len(circulating))])
    return weights, np.vstack([vectors.conj().T @ y, equations, circulating, moves[-len(free.size) :]])


def _rest(step: MomentStep, index: int, side: int, position: int, multiplier: float) -> Json:
    """The entry for the multiplier of the lower (0) or upper (1) side of a condition, at one position's bound."""
    imposed = [id(condition) for condition in step.anchored.conditions]
    number, case, place = next(
        (number, case, place)
        for number, requirement in enumerate(requirements(step.problem))
        for case, conditions in enumerate(requirement.cases)
        for place, condition in enumerate(conditions)
        if id(condition) == imposed[index] and all(id(other) in imposed for other in conditions)
    )
    _, cases = stated_requirements(step.problem)[number]
    return [[number, case, place], side, position, float(multiplier * cases[case][place].scale)]


def rest_multipliers(step: MomentStep, solution: Solution, unit: float) -> Json:
    """The multipliers of the conditions that are laid on the network as a whole, each at its loosest position."""
    found = []
    for index, (number, positions) in step.rest_ranges.items():
        low, high = step.anchored.conditions[index].limits(positions)
        for side, (loosest, y) in enumerate(
            zip((low.argmin(), high.argmax()), solution.multipliers(number), strict=True)
        ):
            if y[0] > 0:
                found.append(_rest(step, index, side, int(positions[loosest]), y[0] * unit))
    return found


def _by_position(step: MomentStep, hull: PositionHull, solution: Solution, unit: float) -> Json:
    names = limit_names(step.problem, voltage_band(step.problem))
    found: Json = {str(position): {"limits": {}, "rest": []} for position in hull.free.positions.tolist()}
    for (kind, index), side, positions, number in hull.imposed:
        for position, y in zip(positions.tolist(), solution.multipliers(number)[1] * unit, strict=True):
            if y > 0 and kind == "rest":
                found[str(position)]["rest"].append(_rest(step, index, side, position, y))
            elif y > 0:
                found[str(position)]["limits"][names[index].replace("v_max", ("v_min", "v_max")[side], 1)] = float(y)
    return found


def setting_multipliers(step: MomentStep, solution: Solution, unit: float) -> list[SettingMultipliers | None]:
    """There is an entry for each free element, which is None if the node holds it at one position."""
    grid, elements = step.problem.grid, free_elements(step.problem)
    found: list[SettingMultipliers | None] = [None] * len(elements)
    for hull in step.hulls:
        part = hull.free.compensation
        weights, rows = _form(grid, hull, solution)
        positions = _by_position(step, hull, solution, unit)
        own = SettingMultipliers(node_names(grid, part.nodes), weights * unit, rows, len(part), positions)
        found[elements.index(part.element)] = own
    return found
