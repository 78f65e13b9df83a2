"""Tighten every port's voltage at once, where the local optimum's multipliers give no convex Lagrangian.

The moment relaxation maximises the mean of D = |u − u*|² over the ports, among the points that cost no more than the
incumbent. Let μ be the multiplier of that limit on the cost. The other multipliers, divided by μ, give a Lagrangian

    cost  ≥  L  ≥  a constant + (mean of D) / μ.

So L rises in every direction in which a voltage can move, and the points that cost no more than the incumbent lie in
an ellipsoid. The solve only suggests the multipliers: `factorisation.py` proves the bound and the ellipsoid from them.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sdpflow.certificate.bound import Bound, stronger
from sdpflow.certificate.multipliers import moduli_multipliers
from sdpflow.conic import solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution, SolverOptions
from sdpflow.formulations.moment.lagrangian import CutMultipliers, PricedLimit, RelaxedMultipliers
from sdpflow.formulations.moment.model import AnchoredStep, MomentStep, moment_model
from sdpflow.optimize.factorisation import Factorisation
from sdpflow.optimize.obbt import Solve, Tightener

_MOST_SOLVES = 3
"""At most so many solves are made. Each leaves about a third of the ranges' width."""
_NARROW = 0.1
"""Ranges of this mean width, in per unit, are about as narrow as a study's own limits would make them."""
_SHRUNK = 0.7
"""No further solve is made after one that leaves more than this share of the width."""
_OPTIONS = SolverOptions(tolerance=1e-2)
"""Any multipliers give a valid bound, and rough ones give nearly the best ellipsoid."""


def _limits(step: MomentStep, solution: Solution, unit: float) -> Iterator[PricedLimit]:
    """Yield the limits that have a multiplier, which `unit` takes into the units of the objective.

    Where a magnitude is not near 1 pu, the program has divided its row by the square of the limit. That is undone.
    """
    for band, number in zip(step.anchored.limits, step.band_ranges, strict=True):
        lower, upper = solution.multipliers(number)
        upper = upper if band.quantity.near_one else upper / band.upper**2
        for is_lower, multipliers in ((True, lower), (False, upper)):
            if len(priced := np.flatnonzero(multipliers > 0)):
                yield PricedLimit(band[priced], is_lower, multipliers[priced] * unit)


def _relaxed_multipliers(
    proof: Factorisation, steps: list[AnchoredStep], solve: Solve
) -> list[RelaxedMultipliers] | None:
    """Each step's multipliers in the units of the objective, or None if the solve gives the cost no weight."""
    domains = (
        replace(step.domain, region=replace(step.domain.region, m=m))
        for step, m in zip(steps, proof.ranges, strict=True)
    )
    steps = [replace(step, domain=domain) for step, domain in zip(steps, domains, strict=True)]
    model = moment_model(steps, [step.domain.region for step in steps])
    distances = Affine.stack([part["D"] for step in model.steps for part in (step.loads, step.lifted_devices.lifted)])
    tightener = Tightener(model.program, model.cost * (1 / proof.cost_size), proof.objective / proof.cost_size, solve)
    solution = tightener.end(distances.sum() * (1 / len(distances)), -1)[1]
    if solution.answer.y is None or not (mu := tightener.cost_multiplier(solution)) > 0:
        return None

    unit = proof.cost_size / mu
    ends = np.cumsum([len(step.cost.moduli) for step in model.steps])
    found = []
    for step, moduli in zip(model.steps, np.split(moduli_multipliers(solution, mu), ends[:-1]), strict=True):
        loads, devices = (
            [each * unit for each in cuts.multipliers(solution)] for cuts in (step.load_cuts, step.lifted_devices.cuts)
        )
        found.append(RelaxedMultipliers(list(_limits(step, solution, unit)), moduli, CutMultipliers(loads, devices)))
    return found


def tighten_all_ports(
    proof: Factorisation, steps: list[AnchoredStep], solver: str, may_solve: Callable[[], bool]
) -> Bound:
    """Narrow `proof.ranges`, and return the bound that is found on the way. `may_solve` is asked before each solve."""

    def solve(program: Program, cost: Cost) -> Solution:
        return solvers.solve(program, cost, solver, _OPTIONS)

    bound = Bound()
    wanted = np.inf
    for _ in range(_MOST_SOLVES):
        if not _NARROW < proof.mean_width < wanted or not may_solve():
            break
        wanted = _SHRUNK * proof.mean_width
        if (multipliers := _relaxed_multipliers(proof, steps, solve)) is not None:
            bound = stronger(bound, proof.tightened(proof.objective, multipliers))
    return bound
