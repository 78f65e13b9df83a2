"""What joins the positions of taps and capacitors across a horizon: `objective.operations` and `horizon.shared`.

With nₑₖ the position of element e in step k, the term of step k is Σₑ |nₑₖ − nₑ,ₖ₋₁|, and that of the first is 0.
A shared element may not move at all, which is an infinite price on its moves.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.formulations.checks import Check, equal_to
from sdpflow.powerflow.compensation import controlled_elements, free_elements
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem
from sdpflow.study.shared import shared_names

OPERATIONS = "operations"


def are_shared(problem: Problem) -> np.ndarray:
    """Whether each free element has one position for the whole horizon."""
    names = shared_names(problem.study)
    return np.array([element.name in names for element in free_elements(problem)], bool)


def couples_positions(problem: Problem) -> bool:
    """Whether the positions in one step bear on those in the next."""
    shared = are_shared(problem)
    return problem.study.steps > 1 and len(shared) > 0 and (OPERATIONS in problem.weights or bool(shared.any()))


def follows_on(problem: Problem, indices: Sequence[int]) -> np.ndarray:
    """Whether each step follows on from the one before. The first of a stated `horizon.cycle_steps` does not."""
    horizon = problem.study.settings.horizon
    return np.array(indices, int) % ((horizon and horizon.cycle_steps) or problem.study.steps) > 0


def move_prices(problem: Problem, indices: Sequence[int]) -> np.ndarray:
    """(steps − 1, free elements): the cost of moving by one position, into each of some steps but the first."""
    weights = problem.weights.get(OPERATIONS, 0.0) * problem.demand.weights[list(indices[1:])]
    weights *= follows_on(problem, indices[1:])
    return np.where(are_shared(problem), np.inf, weights[:, None])


def schedule_of(problem: Problem, configurations: Sequence[Configuration]) -> np.ndarray:
    """(steps, free elements): the positions in each step's configuration."""
    return np.array([[each.positions[element] for element in free_elements(problem)] for each in configurations], int)


def count_operations(problem: Problem, indices: Sequence[int], configurations: Sequence[Configuration]) -> list[int]:
    """The tap steps and capacitor switchings that lead into each of some steps. None lead into the first."""
    schedule = [[each.positions[element] for element in controlled_elements(problem)] for each in configurations]
    moves = np.abs(np.diff(np.array(schedule, int), axis=0)).sum(axis=1)
    return [0, *(moves * follows_on(problem, indices[1:])).tolist()]


def check_shared_positions(problem: Problem, configurations: Sequence[Configuration]) -> Iterator[Check]:
    """Check that each shared element stands in every step where it stands in the first."""
    if len(configurations) > 1 and len(shared := np.flatnonzero(are_shared(problem))):
        names = [f"{element.kind}.{element.name}" for element in free_elements(problem)]
        held = schedule_of(problem, configurations)[:, shared].astype(float)
        yield equal_to("shared_position", held, held[0], lambda k: (names[shared[k]], ""), np.ones(len(shared)))


@dataclass(frozen=True)
class Moves:
    """The moves of the free elements in one program, as n₍ₖ₎ − n₍ₖ₋₁₎ − up + down = 0 at a price on up + down."""

    cost: Cost
    prices: np.ndarray
    chosen: np.ndarray
    """The entries of the flattened `prices` that have an equation."""
    rows: slice
    spans: np.ndarray
    """Each equation is divided by this, its element's greatest move."""

    def multipliers(self, solution: Solution, cost_weight: float) -> np.ndarray:
        """The λ, shaped like `prices`, of the inequality price × |Δn| ≥ λ Δn. It holds for any |λ| ≤ price."""
        found = np.zeros(self.prices.size)
        found[self.chosen] = -solution.y[self.rows] / self.spans / cost_weight
        return np.asarray(np.clip(found.reshape(self.prices.shape), -self.prices, self.prices))


def add_moves(program: Program, problem: Problem, positions: list[Affine], prices: np.ndarray) -> Moves:
    """Price the moves between each step's mean positions, and forbid those whose price is infinite."""
    change = Affine.stack(positions[1:]) - Affine.stack(positions[:-1])
    flat = prices.ravel()
    is_constant = np.bincount(change.rows, minlength=len(change)) == 0
    chosen = np.flatnonzero((flat > 0) & ~(is_constant & (change.const == 0)))
    spans = np.tile([len(element.positions) - 1.0 for element in free_elements(problem)], len(prices))[chosen]
    priced = np.flatnonzero(np.isfinite(flat[chosen]))
    up, down = (Affine.variables(program.declare("nonneg", len(priced), trace=1.0)[:, 0]) for _ in range(2))
    rows = program.equal(change[chosen] * (1 / spans) - (up - down).scattered(priced, len(chosen)))
    return Moves(Cost((up + down) * (flat[chosen] * spans)[priced]), prices, chosen, program.link(rows), spans)
