"""The search itself, on small problems whose optimum comes from enumeration."""

from itertools import product

import numpy as np
import pytest

from sdpflow.certificate.bound import Bound
from sdpflow.optimize.box import Box, Variable
from sdpflow.optimize.branch_and_bound import BranchAndBound, Budget, Node, SolutionPool
from sdpflow.results.assumption import Assumption

GUESS = Assumption(kind="guessed_trace")


class Quadratic:
    """Minimises xᵀ Q x over whole x. Interval arithmetic gives the bound, and the box's lowest corner a point."""

    def __init__(self, seed, wanted=1, solves=np.inf, batch=1):
        self.Q = np.random.default_rng(seed).normal(size=(3, 3))
        self.pool = SolutionPool(lambda objective: 0.0, wanted)
        self.budget = Budget(solves)
        root = Node(Box({("x", 0): np.tile([-2, 3], (3, 1))}, frozenset("x")))
        self.search = BranchAndBound(root, self, self.pool, self.budget, batch)

    def cost(self, x):
        return float(np.array(x) @ self.Q @ np.array(x))

    def solve(self, nodes):
        for node in nodes:
            ends = node.box.of("x")
            products = self.Q[:, :, None, None] * ends[:, None, :, None] * ends[None, :, None, :]
            node.raise_bound(Bound(products.min(axis=(2, 3)).sum(), (GUESS,) if ends[0, 0] == 1 else ()))
            self.pool.offer(self.cost(ends[:, 0]), ends[:, 0], key=tuple(ends[:, 0]))
            self.budget.spent += 1

    def branch(self, node):
        ends = node.box.of("x")
        widest = int(np.ptp(ends, axis=1).argmax())
        if ends[widest, 0] == ends[widest, 1]:
            return []
        return [node.child(half) for half in node.box.split(Variable("x", widest), ends[widest].mean())]

    def enumerated(self):
        return sorted(self.cost(x) for x in product(range(-2, 4), repeat=3))


@pytest.mark.parametrize(("seed", "batch"), list(product(range(5), (1, 4))))
def test_it_finds_and_proves_the_three_best_points(seed, batch):
    problem = Quadratic(seed, wanted=3, batch=batch)
    problem.search.run()
    best = [problem.pool.objectives[key] for key in problem.pool.ranked[:3]]
    assert best == pytest.approx(problem.enumerated()[:3])
    assert problem.search.bound.value == pytest.approx(best[0])
    assert len(list(problem.search.root.leaves())) < 6**3


@pytest.mark.parametrize("solves", [1, 2, 7, 20])
def test_a_spent_budget_leaves_a_valid_bound_and_leaves_that_cover_the_box(solves):
    problem = Quadratic(1, solves=solves, batch=4)
    problem.search.run()
    assert problem.budget.spent == solves
    assert -np.inf < problem.search.bound.value <= problem.enumerated()[0]
    boxes = [leaf.box.of("x") for leaf in problem.search.root.leaves()]
    points = [x for box in boxes for x in product(*(range(low, high + 1) for low, high in box))]
    assert sorted(points) == sorted(product(range(-2, 4), repeat=3))


def test_the_bound_carries_the_assumptions_of_every_leaf():
    problem = Quadratic(0)
    problem.search.run()
    assert problem.search.bound.assumptions == (GUESS,)
    assert min(problem.search.root.leaves(), key=lambda leaf: leaf.bound.value).box.of("x")[0, 0] != 1


def test_a_continuous_split_leaves_no_hole():
    lower, upper = Box({("x", 0): np.array([[0.0, 1.0]])}).split(Variable("x", 0), 0.3)
    assert (lower.ends(Variable("x", 0)), upper.ends(Variable("x", 0))) == ((0.0, 0.3), (0.3, 1.0))


def test_a_budget_in_seconds_ends_the_search():
    assert (Budget(5, seconds=0.0).left, Budget(5).left) == (0, 5)
