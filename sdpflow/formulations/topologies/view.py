"""What the relaxation of the topologies offers to the objective's terms and the limits."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine, Cost
from sdpflow.formulations.lifted_view import LiftedView
from sdpflow.formulations.topologies.blocks import Blocks
from sdpflow.network.sparse import assemble, triplets
from sdpflow.study.problem import Problem


class TopologyView(LiftedView):
    """It has the buses' voltage matrices `v` and the `powers` of the blocks, but no angles and no series currents."""

    def __init__(self, problem: Problem, blocks: Blocks, v: Affine, powers: Affine) -> None:
        self.problem = problem
        self._blocks = blocks
        self._v = v
        self._powers = powers

    def voltage_product(self, left: sp.csr_array, right: sp.csr_array) -> Affine:
        blocks = self._blocks
        assert not blocks.has_totals
        row, first, a = triplets(left)
        right = sp.csr_array(right)
        meetings = sp.coo_array(right[row])  # each entry on the left meets every entry of its row on the right
        i, j = blocks.row_of[first[meetings.row]], blocks.row_of[meetings.col]
        pair = np.array(
            [blocks.pair_number[min(ends), max(ends)] for ends in zip(i.tolist(), j.tolist(), strict=True)], np.intp
        )
        coefficient = a[meetings.row] * meetings.data.conj()
        shape = (left.shape[0], len(self._v))
        above, below = (assemble(row[meetings.row], pair, coefficient * side, shape) for side in (i <= j, i > j))
        return self._v.mapped(above) + self._v.conj().mapped(below)

    def _drawn_by(self, *kinds: str) -> Affine:
        entries = self._blocks.powers
        chosen = np.isin(self._blocks.kind[entries.state], kinds) & (entries.place >= self._blocks.sources)
        return self._powers[np.flatnonzero(chosen)].real.sum()

    def network_loss(self) -> Cost:
        return Cost(self._drawn_by("line", "transformer")).gathered()

    def energy_cost(self, price: float) -> Cost:
        return Cost(self._drawn_by("source") * -price)

    def _lacking(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError("the relaxation of the topologies leaves out terms and limits on angles and currents")

    current_product = terminal_current_squared = source_power = _lacking
    angle = angle_between = head_current_squared = _lacking
