"""Whether a program has any point, for when a solver has stopped without saying."""

from dataclasses import replace

import numpy as np

from sdpflow.conic.affine import Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.conic.solvers import solve

_CLEAR_VIOLATION = 1e-7
"""A violation counts if it is above this, a hundred times the accuracy to which the elastic program is solved."""


def least_widening(program: Program, solver: str = "auto") -> Solution:
    """Minimise t with every range widened to lower − t ≤ expression ≤ upper + t.

    That program has an interior, so it is solved easily where a certificate for the original is hard to reach.
    """
    elastic = program.copy()
    elastic.ranges = []
    t = elastic.free(1, largest=0.0)  # a bound need only hold at the points of the program itself
    elastic.between(t, lower=0.0)
    for expression, lower, upper in program.ranges:
        widening = t[np.zeros(len(expression), np.intp)]
        elastic.between(expression + widening, lower=lower)
        elastic.between(expression - widening, upper=upper)
    return solve(elastic, Cost(t), solver)


def proof_of_infeasibility(program: Program, solver: str) -> Solution | None:
    """The multipliers of the least widening, if they show on no assumption that the program has no point.

    They are returned as a ray of the program itself, with its own numbers for its ranges.
    """
    solution = least_widening(program, solver)
    if not (solution.rigorous and solution.bound > _CLEAR_VIOLATION):
        return None
    sides = solution.form.slacks
    slacks = [(lower, upper) for (lower, _), (_, upper) in zip(sides[1::2], sides[2::2], strict=True)]
    answer = replace(solution.answer, outcome="infeasible")
    return replace(solution, answer=answer, form=replace(solution.form, slacks=slacks), bound=np.inf)


def is_infeasible(program: Program) -> bool:
    """Whether the ranges must be widened for the program to have a point."""
    solution = least_widening(program)
    return solution.answer.outcome == "infeasible" or solution.bound > _CLEAR_VIOLATION
