"""Measure the SDP's raw solution: ranks, phasors and loops. Nothing is projected onto rank one beforehand.

X is (blocks, width, width), the blocks as the solver left them. `vectors` is (blocks, width), their rank-one parts.
"""

from collections import defaultdict

import numpy as np

from sdpflow.formulations.blocks.tree import Link
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.formulations.relaxation import RankReport
from sdpflow.network.cache import cached
from sdpflow.network.sparse import GROUND, triplets
from sdpflow.results.records import LineRank


def ratios(matrices: np.ndarray) -> np.ndarray:
    """|λ2/λ1| of each matrix, the two largest in size."""
    sizes = np.sort(np.abs(np.linalg.eigvalsh(matrices)), axis=1)
    return np.divide(sizes[:, -2], sizes[:, -1], out=np.zeros(len(sizes)), where=sizes[:, -1] > 0)


def _sending_nodes(link: Link, vertex: list[int]) -> list[int]:
    """The nodes at the link's end nearer the source, in the order of its conductors."""
    nodes = dict.fromkeys(node for branch in link.branches for node in branch.nodes)
    return [node for node in nodes if node != GROUND and vertex[node] == link.parent]


@cached
def _link_forms(net: TwoPorts) -> list[tuple[list[int], np.ndarray]]:
    """The matrices F that give each link's [V; I] from its block's vector.

    Links of one shape are stacked, and come with their numbers.
    """
    links = net.parts.tree.links
    vertex = net.parts.tree.vertex.tolist()
    sending = [_sending_nodes(link, vertex) for link in links]
    alike = defaultdict(list)
    for number, link in enumerate(links):
        alike[len(sending[number]), len(link.conductors)].append(number)
    outward = net.conductors.coef * outward_signs(net)[:, None]

    forms = []
    for (count, _), numbers in alike.items():
        block = net.parts.block[numbers]
        nodes = np.array([sending[number] for number in numbers])
        conductors = np.array([links[number].conductors for number in numbers])
        voltages = net.seen_from(np.repeat(block, count), nodes.ravel()).coef.reshape(len(numbers), count, -1)
        forms.append((numbers, np.concatenate([voltages, outward[conductors]], axis=1)))
    return forms


def _link_blocks(net: TwoPorts, X: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Li's block (15), [v, S; Sᴴ, l] = F X Fᴴ, for each link; and its λ2/λ1."""
    matrices: dict[int, np.ndarray] = {}
    found = np.zeros(len(net.parts.tree.links))
    for numbers, F in _link_forms(net):
        stack = F @ X[net.parts.block[numbers]] @ F.conj().mT
        matrices.update(zip(numbers, stack, strict=True))
        found[numbers] = ratios(stack)
    return [matrices[number] for number in range(len(found))], found


def outward_signs(net: TwoPorts) -> np.ndarray:
    """For each conductor, −1 if its current is counted towards the source, as in a line written from its far end."""
    grid = net.problem.grid
    tree = net.parts.tree
    parent = np.full(len(grid.amps), -1)
    for link in tree.links:
        parent[link.conductors] = link.parent
    node, conductor, incidence = triplets(grid.C)
    leaving = np.bincount(conductor, incidence * (tree.vertex[node] == parent[conductor]), len(parent))
    return np.where(leaving < 0, -1.0, 1.0)


def _rank_one_parts(net: TwoPorts, X: np.ndarray) -> np.ndarray:
    """Each block's [u; I] but for its angle: u from the leading eigenvector of v, and I = Sᴴ u / |u|²."""
    is_voltage = np.arange(X.shape[1]) < net.inputs[:, None]
    v = X * (is_voltage[:, :, None] & is_voltage[:, None, :])
    eigenvalues, eigenvectors = np.linalg.eigh(v)
    norm = np.sqrt(np.maximum(eigenvalues[:, -1:], np.finfo(float).tiny))
    return np.asarray((X @ eigenvectors[:, :, -1:])[:, :, 0] / norm)


def _aligned(net: TwoPorts, vectors: np.ndarray) -> np.ndarray:
    """Turn each block's vector so that its inlet voltages agree with those of the block that feeds it."""
    inlets = net.inlets
    feed = net.voltage[inlets.coordinate]
    overlap = np.zeros(len(vectors), complex)
    np.add.at(overlap, inlets.block, feed.at(vectors) * inlets.voltage.at(vectors).conj())
    parent = np.zeros(len(vectors), np.intp)
    parent[inlets.block] = feed.block

    turn = np.angle(overlap).tolist()
    turn[0] = -float(np.angle(vectors[0, 0]))  # the source's vector starts with the constant 1
    for block, before in enumerate(parent.tolist()[1:], start=1):
        turn[block] += turn[before]
    return np.asarray(vectors * np.exp(1j * np.array(turn))[:, None])


def _line_ranks(net: TwoPorts, link_ratios: np.ndarray, fictitious_loss: np.ndarray) -> list[LineRank]:
    """Each branch's λ2/λ1 and fictitious loss.

    A source's impedance is left out: it lies outside the feeder, and its rank shows in the lines that it feeds.
    """
    running_kw = np.append(0.0, np.cumsum(fictitious_loss * net.problem.grid.base_kva)).tolist()
    return [
        LineRank(
            name=branch.label,
            ratio=ratio,
            fictitious_loss_kw=running_kw[branch.conductors.stop] - running_kw[branch.conductors.start],
        )
        for link, ratio in zip(net.parts.tree.links, link_ratios.tolist(), strict=True)
        for branch in link.branches
        if branch.kind != "source"
    ]


def _monitored_phasors(net: TwoPorts, X: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The monitored voltages, with magnitudes from the diagonal of v and angles from its rank-one part."""
    forms = net.nodes.combine(net.problem.grid.monitored.rows)
    squared = np.einsum("ij,ijk,ik->i", forms.coef, X[forms.block], forms.coef.conj()).real
    return np.asarray(np.sqrt(np.maximum(squared, 0.0)) * np.exp(1j * np.angle(forms.at(vectors))))


def _loop_mismatch(net: TwoPorts, vectors: np.ndarray) -> float | None:
    """The largest angle between the two ways of reaching a phase where a loop closes."""
    coordinate = net.outlets.coordinate
    closing = ~net.defining & (net.lead[coordinate] == coordinate)
    if not closing.any():
        return None
    round_the_loop = net.outlets.voltage[closing].at(vectors)
    along_the_tree = net.voltage[coordinate[closing]].at(vectors)
    return float(np.abs(np.angle(round_the_loop * along_the_tree.conj())).max())


def measure(net: TwoPorts, X: np.ndarray, conductor_loss: np.ndarray, port_blocks: np.ndarray | None) -> RankReport:
    """Measure one step's solution, from its blocks X, its loss in each conductor, and its ports' blocks if any."""
    vectors = _aligned(net, _rank_one_parts(net, X))
    currents = net.conductors.at(vectors)
    rank_one_loss = (currents.conj() * (net.problem.grid.Z_lossy @ currents)).real
    fictitious_loss = conductor_loss - rank_one_loss
    currents[net.merged_conductors] = np.nan
    blocks, link_ratios = _link_blocks(net, X)
    pairs = zip(net.parts.tree.links, blocks, strict=True)
    return RankReport(
        lines=_line_ranks(net, link_ratios, fictitious_loss),
        blocks={branch.label: block for link, block in pairs for branch in link.branches if branch.kind != "source"},
        monitored=_monitored_phasors(net, X, vectors),
        currents=currents,
        loop_mismatch=_loop_mismatch(net, vectors),
        port_ratio=None if port_blocks is None else float(ratios(port_blocks).max()),
    )
