"""What a control's potential and current transformers deliver, as linear forms in a grid's per-unit V and I."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from sdpflow.network.cache import cached
from sdpflow.network.feeder import Ports, Transformer
from sdpflow.network.grid import Branch, Grid
from sdpflow.network.primitives import line_primitive, series_incidence, transformer_primitive
from sdpflow.network.sparse import GROUND

_NONE = np.zeros(0, np.intp)


@dataclass(frozen=True)
class Phasors:
    """Some phasors, each a linear form: on_V @ V[nodes] + on_I @ I[conductors]. A node may be listed twice."""

    nodes: np.ndarray
    on_V: np.ndarray
    conductors: np.ndarray
    on_I: np.ndarray

    def at(self, V: np.ndarray, I: np.ndarray) -> np.ndarray:
        return np.asarray(V[..., self.nodes] @ self.on_V.T + I[..., self.conductors] @ self.on_I.T)

    def __mul__(self, factor: complex) -> "Phasors":
        return Phasors(self.nodes, factor * self.on_V, self.conductors, factor * self.on_I)

    def __add__(self, other: "Phasors") -> "Phasors":
        return Phasors(
            np.append(self.nodes, other.nodes),
            np.hstack([self.on_V, other.on_V]),
            np.append(self.conductors, other.conductors),
            np.hstack([self.on_I, other.on_I]),
        )

    def combined(self, weights: np.ndarray) -> "Phasors":
        """The phasors `weights @ self`."""
        return Phasors(self.nodes, weights @ self.on_V, self.conductors, weights @ self.on_I)

    def only(self, rows: Sequence[int]) -> "Phasors":
        """Pick some of the phasors, counted from 0."""
        return self.combined(np.eye(len(self.on_V))[list(rows)])


def one_reading(kind: Literal["max", "min", "avg"], phases: ArrayLike) -> float:
    """The largest, the least or the mean magnitude of some phases."""
    magnitudes = np.abs(phases)
    return float(magnitudes.mean() if kind == "avg" else magnitudes.max() if kind == "max" else magnitudes.min())


def _node_volts(grid: Grid, nodes: Sequence[int]) -> Phasors:
    """The voltage of each node in volts. The ground, and a dead node, have none."""
    index = np.array(nodes, np.intp)
    live = index != GROUND
    on_V = np.eye(len(index))[:, live] * grid.volts[index[live]]
    return Phasors(index[live], on_V, _NONE, np.zeros((len(index), 0)))


def port_volts(grid: Grid, bus: str, ports: Ports) -> Phasors:
    """The voltage across each of some ports of a bus, in volts."""
    ends = _node_volts(grid, [grid.nodes.get((bus, number), GROUND) for port in ports for number in port])
    return ends.combined(np.kron(np.eye(len(ports)), [1, -1]))


@cached
def branches_by_name(grid: Grid) -> dict[str, Branch]:
    """The live branches by "line.NAME", "transformer.NAME" and "source.NAME"."""
    return {f"{branch.kind}.{branch.name}": branch for branch in grid.branches}


def _inflows(grid: Grid, branch: Branch, C: np.ndarray, Y: np.ndarray | None) -> Phasors:
    """The current C I + Y V into each terminal of a branch's primitive, in amperes."""
    conductors = np.array(branch.conductors)
    if len(conductors) < C.shape[1]:  # the grid has left out the dead ones
        is_live = np.array(branch.nodes) != GROUND
        with_live_end = (C[is_live] != 0).any(axis=0)
        C = C[:, with_live_end]
        conductors = conductors[abs(grid.C[:, conductors]).sum(axis=0) > 0]
    series = Phasors(_NONE, np.zeros((len(C), 0)), conductors, C * grid.amps[conductors])
    return series if Y is None else series + _node_volts(grid, branch.nodes).combined(Y)


def _winding_conductors(transformer: Transformer, winding: int, rows: int) -> tuple[np.ndarray, list[int]]:
    """Return how the primitive's terminals add up to a winding's conductors, and one terminal of each conductor.

    The conductors are the starts of the coils, in order, and then any other node, such as the neutral.
    """
    coils = transformer.windings[winding - 1].coils
    first = 2 * len(coils) * (winding - 1)
    node_of = dict(enumerate((node for coil in coils for node in coil), start=first))
    groundings = enumerate(transformer.grounding_us, start=rows - len(transformer.grounding_us))
    node_of |= {row: node for row, (its_winding, node, _, _) in groundings if its_winding == winding}
    starts = [start for start, _ in coils]
    nodes = starts + [node for node in dict.fromkeys(node_of.values()) if node not in starts]
    sums = np.array([[node_of.get(row) == node for row in range(rows)] for node in nodes], float)
    return sums, sums.argmax(axis=1).tolist()


def terminal_phasors(grid: Grid, element: str, terminal: int) -> tuple[Phasors, Phasors] | None:
    """The volts to ground and the amperes that enter at each conductor of a branch's terminal, counted from 1.

    They are None if the branch is open or dead. A transformer's amperes depend on its taps, since C holds 1 / tap.
    """
    branch = branches_by_name(grid).get(element)
    if branch is None:
        return None
    size = len(branch.nodes) // 2
    if branch.kind == "transformer":
        transformer = next(each for each in grid.feeder.transformers if each.name == branch.name)
        primitive = transformer_primitive(transformer)
        sums, rows = _winding_conductors(transformer, terminal, len(branch.nodes))
        amps = _inflows(grid, branch, primitive.C, primitive.Y).combined(sums)
    elif branch.kind == "line":
        primitive = line_primitive(next(each for each in grid.feeder.lines if each.name == branch.name))
        rows = list(range((terminal - 1) * size, terminal * size))
        amps = _inflows(grid, branch, primitive.C, primitive.Y).only(rows)
    else:  # a source's bus comes after its ideal voltages
        rows = list(range(size, 2 * size))
        amps = _inflows(grid, branch, series_incidence(size), None).only(rows)
    return _node_volts(grid, [branch.nodes[row] for row in rows]), amps
