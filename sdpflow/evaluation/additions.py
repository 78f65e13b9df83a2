"""What the replay and the models need of a user's own constraints and objective term."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.evaluation.replay import Replay
from sdpflow.formulations.quantities import Quantities

if TYPE_CHECKING:  # CVXPY is slow to import
    from sdpflow.conic.from_cvxpy import Placed


class UserAdditions(Protocol):
    """`workflows/custom/additions.py` makes these from CVXPY expressions."""

    scale: float
    """About how much the added term can vary."""
    solved: "tuple[Sequence[Quantities], Placed, Solution] | None"
    """The steps of the relaxation whose solution is reported, the additions' place in it, and that solution."""

    def amend(self, replay: Replay) -> Replay:
        """The replay with the added term and the broken constraints counted."""

    def place(self, program: Program, steps: Sequence[Quantities]) -> "Placed":
        """Add the constraints to a relaxation, and return where they lie in it, with the added cost."""

    def add_softly(self, program: Program, steps: Sequence[Quantities], excess: Affine) -> Cost:
        """Add constraints that may each be broken by `excess`, and return the added cost."""
