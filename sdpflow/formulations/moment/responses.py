"""How a part of the linear network looks from its terminals.

Feed each terminal from an ideal voltage a through a resistor z₀, so that a = V + z₀ J, where J is the current that the
part draws. Its terminal voltages are then

    V = T a + G η,

where η holds the free currents of the ports inside it. Unlike an admittance or an impedance matrix, T exists for every
part, be it an open end, an ungrounded winding or a switch with no impedance. Everything here is a change from the
origin, so the sources' ideal voltages count as ground.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import zgesv

from sdpflow.network.grid import Grid


@dataclass(frozen=True, slots=True)
class Response:
    T: np.ndarray
    """(terminals, terminals)"""
    G: np.ndarray
    """(terminals, free currents)"""

    @property
    def free(self) -> int:
        return int(self.G.shape[1])


def passive(T: np.ndarray) -> Response:
    return Response(T, np.zeros((len(T), 0)))


def dense_pieces(matrix: sp.csr_array, rows: list[tuple[int, ...]], cols: list[tuple[int, ...]]) -> np.ndarray:
    """(pieces, height, width): `matrix[rows[k]][:, cols[k]]` for each piece k, padded with zeros."""

    def padded(lists: list[tuple[int, ...]]) -> np.ndarray:
        width = max(map(len, lists))
        return np.array([entries + (-1,) * (width - len(entries)) for entries in lists], np.intp)

    row, col = np.broadcast_arrays(padded(rows)[:, :, None], padded(cols)[:, None, :])
    real = (row >= 0) & (col >= 0)
    pieces = np.zeros(row.shape, complex)
    if real.any():
        pieces[real] = matrix[row[real], col[real]]
    return pieces


def bus_responses(Y: sp.csr_array, nodes: list[tuple[int, ...]], z0: float) -> list[Response]:
    """A bus draws J = Y V through its shunts, so T = (1 + z₀ Y)⁻¹."""
    shunts = dense_pieces(Y, nodes, nodes)
    T = np.linalg.inv(np.eye(shunts.shape[1]) + z0 * shunts)
    return [passive(T[bus, : len(own), : len(own)]) for bus, own in enumerate(nodes)]


def branch_responses(grid: Grid, nodes: list[tuple[int, ...]], z0: float) -> tuple[list[Response], list[np.ndarray]]:
    """A branch draws J = C I and obeys Cᵀ V = Z I, so I = (Z + z₀ Cᵀ C)⁻¹ Cᵀ a and V = a − z₀ C I.

    Also returns, for each branch, the matrix (conductors, terminals) that gives I from a.
    """
    conductors = [tuple(branch.conductors) for branch in grid.branches]
    C = dense_pieces(grid.C, nodes, conductors)
    Z = dense_pieces(grid.Z, conductors, conductors)
    padding = np.arange(Z.shape[1]) >= np.array([len(own) for own in conductors])[:, None]
    currents = np.linalg.solve(Z + z0 * C.mT @ C + padding[:, :, None] * np.eye(Z.shape[1]), C.mT)
    T = np.eye(C.shape[1]) - z0 * C @ currents
    shapes = [(len(own), len(terminals)) for own, terminals in zip(conductors, nodes, strict=True)]
    return (
        [passive(T[branch, :n, :n]) for branch, (_, n) in enumerate(shapes)],
        [currents[branch, :k, :n] for branch, (k, n) in enumerate(shapes)],
    )


def response_with_sources(
    grid: Grid, nodes: tuple[int, ...], conductors: tuple[int, ...], drawn: np.ndarray, series: np.ndarray, z0: float
) -> tuple[Response, np.ndarray]:
    """A branch or a capacitor with sources η draws J = C I + drawn η, and obeys Cᵀ V + series η = Z I.

    Also returns the matrix that gives I from [a; η].
    """
    C = grid.C[list(nodes)][:, list(conductors)].toarray()
    Z = grid.Z[list(conductors)][:, list(conductors)].toarray()
    currents = np.linalg.solve(Z + z0 * C.T @ C, np.hstack([C.T, series - z0 * C.T @ drawn]))
    voltages = np.hstack([np.eye(len(nodes)), -z0 * drawn]) - z0 * C @ currents
    return Response(*np.split(voltages, [len(nodes)], axis=1)), currents


@lru_cache(maxsize=1024)
def _kirchhoff(nodes: tuple[int, ...], terminals: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Kirchhoff's laws where two parts meet, as `on_feeds w + on_voltages v = on_outside a`.

    w and v stack the two parts' feeds and terminal voltages, and `nodes` names the node of each entry. The nodes below
    `terminals` are those of the join, fed by a. The last array finds each of them in v.
    """
    size = len(nodes)
    on_feeds = np.zeros((size, size), complex)
    on_voltages = np.zeros((size, size), complex)
    on_outside = np.zeros((size, terminals))
    for row, node in enumerate(nodes):
        first = nodes.index(node)
        on_feeds[first, row] = 1.0  # the currents z₀ J = w − v add up
        on_voltages[first, row] = -1.0
        if row != first:  # both parts see one voltage
            on_voltages[row, [row, first]] = 1.0, -1.0
    places = np.array([nodes.index(node) for node in range(terminals)], np.intp)
    on_voltages[places, places] += 1.0  # at a terminal they add up to a − V, and elsewhere to nothing
    on_outside[places, np.arange(terminals)] = 1.0
    return on_feeds, on_voltages, on_outside, places


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`np.linalg.solve`, without the checks that take most of its time on so small a matrix."""
    if not right.size:
        return right
    _, _, solution, failed_at = zgesv(matrix, right)
    if failed_at:
        raise np.linalg.LinAlgError("two parts have no unique state together")
    return np.asarray(solution)


def joined(
    first: Response, second: Response, inner: tuple[int, ...], terminals: tuple[int, ...]
) -> tuple[Response, np.ndarray]:
    """The response of two parts together, and the matrix that gives both their feeds from [a; η₁; η₂].

    `inner` lists the terminals of the first part and then those of the second.
    """
    number = {node: place for place, node in enumerate(dict.fromkeys(terminals + inner))}
    on_feeds, on_voltages, on_outside, places = _kirchhoff(tuple(number[node] for node in inner), len(terminals))
    split = len(first.T)
    outside = len(terminals)
    T = np.zeros((len(inner), len(inner)), complex)
    T[:split, :split] = first.T
    T[split:, split:] = second.T
    direct = np.zeros((len(inner), outside + first.free + second.free), complex)
    direct[:split, outside : outside + first.free] = first.G
    direct[split:, outside + first.free :] = second.G
    right = -(on_voltages @ direct)
    right[:, :outside] = on_outside
    feeds = _solve(on_feeds + on_voltages @ T, right)
    voltages = (T @ feeds + direct)[places]
    return Response(voltages[:, :outside], voltages[:, outside:]), feeds
