"""A term across two blocks cannot be lifted, and must not vanish in silence."""

import numpy as np
import pytest
import scipy.sparse as sp

from sdpflow.conic.program import Program
from sdpflow.formulations.blocks.forms import LinearForms, MixedBlocksError
from sdpflow.formulations.blocks.lifting import Lifted

VOLTAGES = LinearForms(np.array([1, 1, 2]), np.array([[1, 0], [0, 1], [1, 0]], complex))
"""The first and the last have the same coefficients, so their difference would come out as zero."""


def test_a_difference_across_blocks_is_refused():
    with pytest.raises(MixedBlocksError, match="blocks 1 and 2"):
        VOLTAGES.combine(sp.csr_array([[1.0, 0, -1]]))


def test_a_stored_zero_does_not_count_as_a_block():
    combined = VOLTAGES.combine(sp.csr_array(([0.0, 2.0, 1.0, -1.0], [0, 2, 0, 1], [0, 2, 4])))
    assert combined.block.tolist() == [2, 1]
    assert combined.coef.tolist() == [[2, 0], [1, -1]]


def test_a_product_across_blocks_is_refused():
    lifted = Lifted(Program(), np.array([1, 2, 2]), np.ones(3, int), np.tile(np.eye(2, dtype=complex), (3, 1, 1)))
    assert len(lifted.product(VOLTAGES[:1], VOLTAGES[1:2])) == 1
    with pytest.raises(MixedBlocksError):
        lifted.product(VOLTAGES[:1], VOLTAGES[2:])
