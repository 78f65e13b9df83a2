"""The branch-flow SDP's dual solution as a certificate gives it, for where loops rule out the moment relaxation.

Its nodal prices π put the form Re(conj(π) S) on each port. The rest of its Lagrangian is then convex over Kirchhoff's
laws. The SDP also prices a port between two nodes at each of them, and a law by its envelopes. A certificate has only
the nearest form in the port's own u and i, so on such ports it may prove less.
"""

from dataclasses import replace

import numpy as np

from sdpflow.certificate.multipliers import (
    Multipliers,
    StepMultipliers,
    as_ray,
    limit_multipliers,
    link_prices,
    port_form,
    rule_multipliers,
    tangents_of,
)
from sdpflow.certificate.names import complex_pairs, node_names
from sdpflow.checker.schema import Json
from sdpflow.conic.solution import Solution
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.branch_flow.model import SdpModel, SdpStep
from sdpflow.formulations.moment.cuts import Form
from sdpflow.formulations.moment.lagrangian import LagrangianStep
from sdpflow.formulations.moment.laws import AnchoredLaws
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.optimize.factorisation import step_at
from sdpflow.optimize.factorised_multipliers import UNIT


def _port_prices(step: SdpStep, own: LagrangianStep, solution: Solution) -> np.ndarray:
    """A port between two nodes draws the shares V₁ / u and −V₂ / u of its power from them."""
    across = step.problem.demand.across[own.network.ports.port]
    nodal = np.nan_to_num(step.prices(solution.y))
    return np.asarray((across @ (nodal.conj() * own.anchor.V) / (across @ own.anchor.V)).conj())


def _of_step(step: SdpStep, own: LagrangianStep, solution: Solution, factor: float, others: Json) -> StepMultipliers:
    """`factor` brings the multipliers to the certificate's units."""
    problem, ports = step.problem, own.network.ports
    prices = _port_prices(step, own, solution) * factor
    u_star = (problem.demand.across @ own.anchor.V)[ports.port]

    # The network takes over the slope in |u|² of each load's priced law.
    m = np.abs(u_star[ports.loads])
    by_E = np.zeros(len(prices))
    by_E[ports.loads] = (prices[ports.loads].conj() * AnchoredLaws(ports.laws, m, m, m).slope).real
    forms = port_form(Form({"P": -prices.real, "Q": -prices.imag, "E": by_E}), u_star, ports.admittance)

    # The SDP has a tangent to the effort, where the checker keeps it whole.
    slopes = solution.reduced_costs[step.devices.variables[:, 1:]] @ np.array([1, 1j]) * factor
    if others["squares"].pop("effort", None) is not None:
        phases = problem.demand.device_phases
        by_power = 2 * step.devices.power.value(solution.x) * phases.rating
        slopes -= problem.weights["effort"] * step.step.weight * by_power[phases.dispatched]

    # Its stand-ins for angles bound nothing, so the certificate takes those terms to be at least 0.
    anchor = {}
    for name in others["squares"].keys() & set(ANGLE_TERMS):
        others["squares"][name] = [0.0] * len(others["squares"][name])
        nodes = range(len(problem.grid.emf), len(own.flat))
        anchor = dict(zip(node_names(problem.grid, nodes), complex_pairs(own.flat[nodes]), strict=True))

    limits = limit_multipliers(problem, step.limit_ranges.items(), solution, factor)
    return StepMultipliers(
        forms,
        port_form(Form({"drift": ports.size**-2}), u_star, ports.admittance),
        ports.port[ports.loads],
        len(problem.demand.ports),
        slopes,
        np.zeros((len(slopes), 2)),
        [],
        others | {"limits": limits | rule_multipliers(step.devices, solution, factor), "rest": [], "anchor": anchor},
    )


def priced_multipliers(
    evaluator: Evaluator, best: Replay, model: SdpModel, solution: Solution
) -> tuple[list[LagrangianStep], Multipliers]:
    """The steps with their domains, and the multipliers of a solve that has a bound and no free tap or capacitor."""
    states = [
        state if state.converged else replace(state, V=step.flat.V)
        for state, step in zip(best.states, model.steps, strict=True)
    ]
    steps = [step_at(evaluator, replace(state, dispatch=np.nan_to_num(state.dispatch))) for state in states]
    has_objective = solution.answer.outcome != "infeasible"
    if has_objective:
        factor, unit = 1.0, UNIT * evaluator.gap_scale.size(solution.bound)
        tangents = list(tangents_of(model, [step.step for step in model.steps], solution, 1.0, 1.0))
    else:
        (solution, factor), unit = as_ray(solution), 1.0
        tangents = [{"squares": {}, "moduli": {}}] * len(steps)
    links = np.array(link_prices(model.program, len(steps), solution)) * factor
    of_steps = [
        _of_step(step, steps[k], solution, factor, tangents[k] | {"links": links[k].tolist()})
        for k, step in enumerate(model.steps)
    ]
    return steps, Multipliers(has_objective, unit, 0.0, of_steps)
