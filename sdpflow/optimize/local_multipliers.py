"""The multipliers of the tangent model at a local optimum, as the Lagrangian of the proof takes them."""

from collections.abc import Iterator

import numpy as np

from sdpflow.formulations.limits import excess_unit
from sdpflow.formulations.moment.lagrangian import LagrangianStep, LocalMultipliers, PricedLimit
from sdpflow.formulations.rest import CONTROL
from sdpflow.formulations.tangent.model import TangentStep
from sdpflow.optimize.proposals import Proposal

_AT_REST = 1e-6
"""A converter whose power is under this share of its rating is at rest."""


def _limits(proposal: Proposal, tangent: TangentStep, step: LagrangianStep) -> Iterator[PricedLimit]:
    """The tangent model limits |a|, and the Lagrangian |a|², whose slope is 2 |a| times as large.

    The bands of the local controls are left out, which can only lower the bound.
    """
    V, I = np.split(step.origin, [len(step.anchor.V)])
    for rows, chosen, slacks in tangent.limits:
        if rows.name == CONTROL:
            continue
        band = rows.band[chosen]
        quantity = band.quantity
        unit = excess_unit(band) * (1.0 if quantity.over is None else np.abs(quantity.over @ V))
        slope = 2 * unit * np.abs(quantity.phasors(V, I))
        per_unit = np.maximum(proposal.solution.reduced_costs[slacks], 0.0) / proposal.cost_weight
        yield PricedLimit(band, rows.name == band.lower_name, per_unit / np.where(slope > 0, slope, np.inf))


def _effort_weight(step: LagrangianStep) -> float:
    return float(step.network.problem.weights.get("effort", 0.0) * step.network.step.weight)


def _firmness(proposal: Proposal, tangent: TangentStep, step: LagrangianStep) -> np.ndarray:
    """The μ by which each device phase's own Lagrangian rises at least as μ |s − s*|².

    With the multipliers (a, b) of |s| ≤ t and ν of t ≤ 1, it is  a t + Re(conj(b) s) + ν (1 − t).  So μ is a − |b| at
    rest, and the less of ν and a / 2 at the rating. The term `effort` adds its own weight.
    """
    solution = proposal.solution
    phases = tangent.problem.demand.device_phases
    a, *b = solution.reduced_costs[tangent.devices.variables].T / proposal.cost_weight
    nu = solution.multipliers(tangent.devices.rating_rows)[1] / proposal.cost_weight
    is_at_rest = solution.x[tangent.devices.variables[:, 0]] < _AT_REST
    of_disc = np.where(is_at_rest, a - np.hypot(*b), np.minimum(nu, a / 2))
    effort = _effort_weight(step) * phases.rating[phases.dispatched] ** 2
    return np.asarray(np.maximum(of_disc, 0.0) + effort)


def local_multipliers(proposal: Proposal, tangent: TangentStep, step: LagrangianStep) -> LocalMultipliers:
    """Read one step's multipliers.

    A device gets the price at which the proposal is exactly its best answer. What that differs by from the nodal price
    falls to the network, where it costs the bound only its square.
    """
    solution, weight = proposal.solution, proposal.cost_weight
    prices = -tangent.prices(solution, weight, step.across)
    moved = (step.anchor.dispatch - tangent.dispatch)[tangent.problem.demand.device_phases.dispatched]
    of_effort = 2 * _effort_weight(step) * moved  # the devices' own program has this part of the slope already
    prices[step.network.ports.devices] += tangent.price_errors(solution, weight) - of_effort
    real, imaginary = np.split(-solution.reduced_costs[tangent.kinks] / weight, 2)
    moduli = real + 1j * imaginary
    moduli /= np.maximum(np.abs(moduli) * (1 + 1e-15), 1.0)
    return LocalMultipliers(prices, list(_limits(proposal, tangent, step)), moduli, _firmness(proposal, tangent, step))
