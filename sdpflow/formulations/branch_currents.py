"""The currents that ratings apply to: at both ends of a line, and in every winding of a transformer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.view import Quantity
from sdpflow.network.cache import cached
from sdpflow.network.feeder import Transformer, node_name
from sdpflow.network.grid import Branch, Grid
from sdpflow.network.primitives import line_primitive
from sdpflow.network.sparse import GROUND, assemble, block_triplets, scaled
from sdpflow.study.problem import Problem


@cached
def _charging(grid: Grid) -> sp.csr_array:
    """The rows that give the charging current at each conductor's first end, followed by those of its second."""
    lines = {line.name: line for line in grid.feeder.lines if line.b_us is not None or line.g_us is not None}
    count = len(grid.amps)
    blocks = []
    nodes: list[int] = []
    row_of_terminal: list[int] = []
    for branch in grid.branches:
        if branch.kind != "line" or branch.name not in lines:
            continue
        conductor_at = dict(zip(branch.places, branch.conductors, strict=True))
        wires = range(len(branch.nodes) // 2)
        row_of_terminal += [conductor_at[k] + end * count if k in conductor_at else -1 for end in (0, 1) for k in wires]
        nodes += branch.nodes
        Y = line_primitive(lines[branch.name]).Y
        assert Y is not None
        blocks.append(Y)
    starts = np.cumsum([0, *map(len, blocks)])
    terminal, other, siemens = block_triplets(blocks, starts, starts)
    rows = np.array(row_of_terminal, np.intp)[terminal]
    admittance = assemble(rows, np.array(nodes, np.intp)[other], siemens, (2 * count, len(grid.nodes)))
    return scaled(admittance, 1 / np.tile(grid.amps, 2), grid.volts)


def line_currents(grid: Grid, conductors: np.ndarray) -> Quantity:
    """The current at each end of some conductors of lines: I + Y V₁ / 2 enters, and I − Y V₂ / 2 leaves.

    A conductor with no shunt admittance carries the same current throughout, and gets one row.
    """
    count = len(grid.amps)
    charging = _charging(grid)
    charged = np.flatnonzero(np.diff(charging.indptr)[conductors] + np.diff(charging.indptr)[count + conductors])
    subject = np.concatenate([np.arange(len(conductors)), charged])
    of_row = conductors[subject]
    rows = assemble(np.arange(len(subject)), of_row, 1.0, (len(subject), count))
    series = Quantity("current", rows, lambda row: grid.conductor_label(of_row[row]), unit_size=grid.amps[of_row])
    if not len(charged):
        return series
    shunts = sp.vstack([charging[conductors], -charging[count + conductors[charged]]], format="csr")
    return replace(series, shunts=shunts, subject=subject)


_Entry = tuple[int, int, complex]
"""A row, a column and a value of a sparse matrix."""


def _matrix(entries: list[_Entry], shape: tuple[int, int]) -> sp.csr_array:
    rows, columns, values = zip(*entries, strict=True) if entries else ((), (), ())
    return assemble(rows, columns, np.array(values), shape)


@dataclass(frozen=True)
class _Coil:
    """One phase of one winding of a transformer, both counted from 0.

    Each phase has a series current Iₖ for each winding k after the first. The first winding's coil carries Σ Iₖ, the
    second's I₂ less the core's current, and any other its own.
    """

    branch: Branch
    transformer: Transformer
    winding: int
    phase: int

    @property
    def _phases(self) -> int:
        return len(self.transformer.windings[0].coils)

    @cached_property
    def conductors(self) -> list[int]:
        """The live conductors whose series currents it carries."""
        found = []
        for place, conductor in zip(self.branch.places, self.branch.conductors, strict=True):
            later_winding, phase = divmod(place, self._phases)
            if phase == self.phase and self.winding in (0, later_winding + 1):
                found.append(conductor)
        return found

    @property
    def has_own_rating(self) -> bool:
        """Whether its winding is rated. If not, it shares the first winding's rating and its name in results."""
        return self.winding == 0 or self.transformer.windings[self.winding].rated_kva is not None

    @property
    def is_outdone_by_first(self) -> bool:
        """Whether the first winding's coil is always loaded more.

        With two windings of one rating and no core current, their loadings differ only by the taps.
        """
        first, second, *others = self.transformer.windings
        has_core = self.transformer.no_load_loss_pct or self.transformer.magnetising_pct
        return not (self.has_own_rating or others or has_core) and abs(first.ratio) <= abs(second.ratio)

    @property
    def label(self) -> tuple[str, str]:
        nodes = self.transformer.windings[self.winding].coils[self.phase]
        letters = "".join(node_name(node) for node in nodes if 0 < node < 4)
        return self.branch.label, f"{letters} (winding {self.winding + 1})" if self.winding else letters

    @property
    def rated_current(self) -> float:
        """The rated current kva / (phases × kv), on the series currents' base of one volt per coil."""
        windings = self.transformer.windings
        kva = windings[self.winding].rated_kva or windings[0].rated_kva or self.transformer.kva
        return 1e3 * kva / self._phases * abs(windings[self.winding].ratio)

    def core_admittances(self) -> list[tuple[int, complex]]:
        """For each end of the coil, its node and the current that one volt there drives through the core."""
        transformer = self.transformer
        if self.winding != 1:
            return []
        second = transformer.windings[1]
        core = (transformer.no_load_loss_pct - 1j * transformer.magnetising_pct) / 100 * transformer.kva / self._phases
        gain = core / (second.kv * second.ratio)
        start = 2 * (self._phases + self.phase)
        ends = zip(self.branch.nodes[start : start + 2], (gain, -gain), strict=True)
        return [(node, signed) for node, signed in ends if node != GROUND]


def _coils(grid: Grid) -> Iterator[_Coil]:
    """Every live coil that could be the most loaded of its transformer."""
    by_name = {transformer.name: transformer for transformer in grid.feeder.transformers}
    for branch in (branch for branch in grid.branches if branch.kind == "transformer"):
        transformer = by_name[branch.name]
        for winding, phase in product(range(len(transformer.windings)), range(len(transformer.windings[0].coils))):
            coil = _Coil(branch, transformer, winding, phase)
            if coil.conductors and not coil.is_outdone_by_first:
                yield coil


def limited_coils(grid: Grid) -> list[_Coil]:
    """The coil of each row of `winding_currents`."""
    return sorted(_coils(grid), key=lambda coil: not coil.has_own_rating)


@cached
def winding_currents(grid: Grid) -> Quantity:
    """The current in each coil of each transformer, over its rated current."""
    coils = limited_coils(grid)
    row_of = {(coil.branch.name, coil.winding, coil.phase): row for row, coil in enumerate(coils)}
    subject = []
    series: list[_Entry] = []
    cores: list[_Entry] = []
    for row, coil in enumerate(coils):
        subject.append(row if coil.has_own_rating else row_of[coil.branch.name, 0, coil.phase])
        rated = coil.rated_current
        series += [(row, conductor, grid.amps[conductor] / rated) for conductor in coil.conductors]
        cores += [(row, node, -gain * grid.volts[node] / rated) for node, gain in coil.core_admittances()]
    shunts = _matrix(cores, (len(coils), len(grid.nodes)))
    return Quantity(
        "current",
        _matrix(series, (len(coils), len(grid.amps))),
        lambda row: coils[subject[row]].label,
        unit_size=100.0,
        shunts=shunts if shunts.nnz else None,
        subject=np.array(subject, np.intp),
    )


def _rated_line_currents(problem: Problem) -> np.ndarray:
    """Each conductor's limit in the study, or else its line's own rating, in per unit. It is NaN without either."""
    grid = problem.grid
    ratings = {line.name: line.amps for line in grid.feeder.lines}
    amps = np.full(len(grid.amps), np.nan)
    for branch in grid.branches:
        if branch.kind == "line":
            amps[branch.conductors] = ratings[branch.name] or np.nan
    rated = amps / grid.amps
    rated[problem.limited_conductors] = problem.i_max
    return rated


class Loading:
    """A branch's loading is the largest |I| / I_rated at either end of its conductors, or in any of its coils."""

    def __init__(self, problem: Problem) -> None:
        grid = problem.grid
        rated = _rated_line_currents(problem)
        conductors = np.flatnonzero(np.isfinite(rated))
        self._lines = line_currents(grid, conductors)
        self._rated = rated[conductors]
        self._coils = winding_currents(grid)
        owners = [grid.branch_of[conductor].label for conductor in conductors.tolist()]
        owners += [self._coils.label(row)[0] for row in range(self._coils.subject_count)]
        numbers = {name: number for number, name in enumerate(dict.fromkeys(owners))}
        self._names = list(numbers)
        self._branch = np.array([numbers[name] for name in owners], np.intp)

    def by_branch(self, V: np.ndarray, I: np.ndarray) -> dict[str, float]:
        """The loading of each rated branch at node voltages V and series currents I."""
        lines = self._lines.largest(self._lines.measure(V, I)) / self._rated
        coils = self._coils.largest(self._coils.measure(V, I))
        largest = np.zeros(len(self._names))
        np.maximum.at(largest, self._branch, np.concatenate([lines, coils]))
        return dict(zip(self._names, largest.tolist(), strict=True))
