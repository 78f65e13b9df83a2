"""The multipliers of a proof by one factorisation, as a certificate gives them. They make a tree of one leaf."""

import numpy as np

from sdpflow.certificate.multipliers import (
    Multipliers,
    StepMultipliers,
    converter_parts,
    link_prices,
    port_form,
    rule_multipliers,
    summed,
)
from sdpflow.certificate.names import complex_pairs, limit_names
from sdpflow.checker.schema import Json
from sdpflow.formulations.limits import bands
from sdpflow.formulations.moment.cuts import Form
from sdpflow.formulations.moment.lagrangian import PricedLimit
from sdpflow.optimize.factorisation import Factorisation, Factorised
from sdpflow.powerflow.compensation import free_elements
from sdpflow.study.problem import Problem

UNIT = 10.0
"""The checker's margins are meant for a cost of about 0.1, so 1 is this many times the size of the objective."""


def _limit_multipliers(problem: Problem, limits: list[PricedLimit]) -> dict[str, float]:
    """The checker divides the room of a current by the square of its limit."""
    found = {}
    for limit in limits:
        band = limit.band
        sides = band.lower_name, band.upper_name
        whole = next(each for each in bands(problem) if (each.lower_name, each.upper_name) == sides)
        names = np.array(limit_names(problem, whole))[band.index].tolist()
        multipliers = limit.multipliers * (band.upper**2 if band.quantity.of == "current" else 1.0)
        for name, multiplier in zip(names, multipliers.tolist(), strict=True):
            found[name.replace("v_max", "v_min", 1) if limit.is_lower else name] = multiplier
    return found


def _tangents(proof: Factorisation, k: int) -> Json:
    """The r₀ of each square and the y of each modulus, without the terms' weights."""
    view, terms = proof.terms(k)
    moduli = iter(complex_pairs(proof.multipliers[k].moduli))
    root = view.step.weight**0.5 or np.inf
    found: Json = {"squares": {}, "moduli": {}}
    for name, term in terms.items():
        if len(term.squares):
            found["squares"][name] = (view.at_origin(term.squares).real / root).tolist()
        if len(term.moduli):
            found["moduli"][name] = [next(moduli) for _ in range(len(term.moduli))]
    return found


def _of_step(proof: Factorisation, found: Factorised, k: int, links: list[float]) -> StepMultipliers:
    network, own, convex = proof.steps[k].network, proof.device_steps[k], found.steps[k]
    ports, terms, size = network.ports, convex.terms, proof.cost_size
    of_loads = port_form(convex.loads, terms.u_star[ports.loads], terms.y_star[ports.loads])
    of_devices = port_form(convex.devices, terms.u_star[ports.devices], terms.y_star[ports.devices])
    slopes, concave = np.zeros(0, complex), np.zeros((0, 2))
    limits = _limit_multipliers(network.problem, proof.multipliers[k].limits)
    solution = found.solution
    if solution is not None:
        cuts = convex.devices * (1 / size) + summed(own.ceilings, solution)
        at_corners = summed(own.ceilings, solution, "box")
        slopes, concave = converter_parts(own.devices, solution, terms.rating, of_devices / size, cuts, at_corners)
        limits |= rule_multipliers(own.devices, solution, size)
    others = {"links": [price * size for price in links], "limits": limits, "rest": [], "anchor": {}}
    return StepMultipliers(
        np.vstack([of_loads, of_devices]),
        port_form(Form({"drift": ports.size**-2}), terms.u_star, ports.admittance),
        ports.port[ports.loads],
        len(network.problem.demand.ports),
        slopes * size,
        concave * size,
        [None] * len(free_elements(network.problem)),
        _tangents(proof, k) | others,
    )


def factorised_multipliers(proof: Factorisation, found: Factorised) -> Multipliers:
    """The multipliers of a bound that was found over the whole domain."""
    count = len(proof.steps)
    links = [[]] * count if found.solution is None else link_prices(proof.program, count, found.solution)
    return Multipliers(True, UNIT * proof.cost_size, 0.0, [_of_step(proof, found, k, links[k]) for k in range(count)])
