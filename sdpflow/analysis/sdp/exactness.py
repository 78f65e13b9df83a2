"""Measure a relaxation's raw solution: ranks, phasors, loops and binding limits. Nothing is projected beforehand."""

from dataclasses import dataclass

import numpy as np

from sdpflow.analysis.replay import DispatchEvaluator
from sdpflow.conic.solution import Solution
from sdpflow.models.blocks.twoports import TwoPorts
from sdpflow.models.sdp.model import SdpStep
from sdpflow.network.sparse import GROUND
from sdpflow.results.records import Binding, LineRank

_BINDING = 1e-5
"""A multiplier below this times the objective is the solver's noise."""


@dataclass(frozen=True)
class RankReport:
    lines: list[LineRank]
    monitored: np.ndarray
    currents: np.ndarray
    """The recovered phasors of the meters and the conductors; NaN for a merged conductor."""
    loop_mismatch: float | None
    """Radians."""
    port_ratio: float | None

    @property
    def max_ratio(self) -> float:
        return max((line.ratio for line in self.lines), default=0.0)


def ratios(matrices: np.ndarray) -> np.ndarray:
    """|λ2/λ1| of each matrix, the two largest in size."""
    sizes = np.sort(np.abs(np.linalg.eigvalsh(matrices)), axis=1)
    return np.divide(sizes[:, -2], sizes[:, -1], out=np.zeros(len(sizes)), where=sizes[:, -1] > 0)


def _link_ratios(net: TwoPorts, X: np.ndarray) -> np.ndarray:
    """Of Li's block (15) for each link: the lift of its sending voltages and its series currents, in per unit."""
    links, block, vertex = net.parts.tree.links, net.parts.block, net.parts.tree.vertex.tolist()
    by_shape: dict[tuple[int, int], list[tuple[int, list[int], list[int]]]] = {}
    for number, link in enumerate(links):
        sending = list(
            {n for branch in link.branches for n in branch.nodes if n != GROUND and vertex[n] == link.parent}
        )
        by_shape.setdefault((len(sending), len(link.conductors)), []).append((number, sending, link.conductors))
    found = np.zeros(len(links))
    for (count, _), members in by_shape.items():
        numbers, nodes, conductors = map(np.array, zip(*members, strict=True))
        voltages = net.seen_from(np.repeat(block[numbers], count), nodes.ravel()).coef.reshape(len(numbers), count, -1)
        F = np.concatenate([voltages, net.conductors.coef[conductors]], axis=1)
        found[numbers] = ratios(F @ X[block[numbers]] @ F.conj().mT)
    return found


def _rank_one_parts(net: TwoPorts, X: np.ndarray) -> np.ndarray:
    """Each block's x: u from the leading eigenvector of v, `I = Sᴴ u / |u|²`, turned to agree with the block before."""
    is_input = np.arange(X.shape[1]) < net.inputs[:, None]
    values, vectors = np.linalg.eigh(X * (is_input[:, :, None] & is_input[:, None, :]))
    x = (X @ vectors[:, :, -1:])[:, :, 0] / np.sqrt(np.maximum(values[:, -1:], 1e-300))
    inlets = net.inlets
    feed = net.voltage[inlets.coordinate]
    overlap = np.zeros(len(x), complex)
    np.add.at(overlap, inlets.block, feed.at(x) * inlets.voltage.at(x).conj())
    parent = np.zeros(len(x), np.intp)
    parent[inlets.block] = feed.block
    turn = np.angle(overlap).tolist()
    turn[0] = -float(np.angle(x[0, 0]))
    for block, before in enumerate(parent.tolist()[1:], start=1):
        turn[block] += turn[before]
    return np.asarray(x * np.exp(1j * np.array(turn))[:, None])


def measure(step: SdpStep, x: np.ndarray) -> RankReport:
    net, grid = step.net, step.net.problem.grid
    X = step.blocks.matrices(x)
    vectors = _rank_one_parts(net, X)
    currents = net.conductors.at(vectors)
    fictitious = (step.conductor_loss.value(x) - (currents.conj() * (grid.Z_lossy @ currents)).real) * grid.base_kva
    total = np.append(0.0, np.cumsum(fictitious)).tolist()
    lines = [
        LineRank(
            name=branch.label,
            ratio=ratio,
            fictitious_loss_kw=total[branch.conductors.stop] - total[branch.conductors.start],
        )
        for link, ratio in zip(net.parts.tree.links, _link_ratios(net, X).tolist(), strict=True)
        for branch in link.branches
        if branch.kind != "source"  # it lies outside the feeder, and any effect of its rank shows in the lines it feeds
    ]
    monitored = net.nodes.combine(grid.monitored.rows)
    squared = np.einsum("ij,ijk,ik->i", monitored.coef, X[monitored.block], monitored.coef.conj()).real
    monitored = np.sqrt(np.maximum(squared, 0.0)) * np.exp(1j * np.angle(monitored.at(vectors)))
    closing, loop = ~net.defining & (net.lead[net.outlets.coordinate] == net.outlets.coordinate), None
    if closing.any():
        here, there = net.outlets.voltage[closing], net.voltage[net.outlets.coordinate[closing]]
        loop = float(np.abs(np.angle(here.at(vectors) * there.at(vectors).conj())).max())
    ports = step.port_blocks
    currents[net.merged_conductors] = np.nan
    return RankReport(
        lines, monitored, currents, loop, float(ratios(ports.lifted.matrices(x)).max()) if len(ports.ports) else None
    )


def binding_limits(
    evaluator: DispatchEvaluator, step: SdpStep, solution: Solution, number: int | None
) -> list[Binding]:
    """The limits with a price, the dearest first. Rows hold squares and shares; prices are per unit of the limit."""
    problem, device_phases = evaluator.problem, evaluator.problem.demand.device_phases
    lower, upper = solution.multipliers(step.voltage_rows)
    labels = [problem.grid.monitored.labels[meter] for meter in problem.limited]
    devices = [
        (f"{row.device} at {row.bus}", row.phase)
        for row in map(device_phases.rows.__getitem__, device_phases.dispatched)
    ]
    families = [
        ("v_min", lower, 2 * problem.v_min, labels.__getitem__),
        ("v_max", upper, 2 * problem.v_max if np.isfinite(problem.v_max) else 0.0, labels.__getitem__),
        (
            "i_max",
            solution.multipliers(step.current_rows)[1],
            2 / problem.i_max,
            lambda i: problem.grid.conductor_label(problem.limited_conductors[i]),
        ),
        (
            "kva",
            solution.multipliers(step.devices.rating_rows)[1],
            1 / device_phases.rating[device_phases.dispatched],
            devices.__getitem__,
        ),
    ]
    found = []
    for limit, multipliers, unit, label in families:
        prices = multipliers * unit
        for i in np.flatnonzero(multipliers > _BINDING * max(abs(solution.objective), 1e-3)):
            element, phase = label(i)
            found.append(Binding(limit=limit, element=element, phase=phase, multiplier=prices[i], step=number))
    return sorted(found, key=lambda binding: -binding.multiplier)
