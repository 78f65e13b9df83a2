"""A dual solution of the moment relaxation in physical terms, as a certificate gives it.

The program's Lagrangian is  μ × cost + Σ λ × cut + …,  where the rows that tie neighbouring blocks vanish at every real
point. So only the multipliers of the cuts, the limits, the links and the cost's cones are kept. The cuts of a port add
up to one Hermitian form, and the checker never learns what they were.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdpflow.certificate.hulls import SettingMultipliers, rest_multipliers, setting_multipliers
from sdpflow.certificate.names import complex_pairs, limit_names, node_names
from sdpflow.checker.schema import Json
from sdpflow.conic.duality import least_eigenvalues
from sdpflow.conic.program import Program, used_parts
from sdpflow.conic.solution import Solution
from sdpflow.formulations.devices import Devices
from sdpflow.formulations.limits import bands
from sdpflow.formulations.moment.cuts import Form, PlacedCuts
from sdpflow.formulations.moment.model import MomentModel, MomentStep
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.formulations.operations import OPERATIONS
from sdpflow.formulations.relaxation import LiftedModel
from sdpflow.formulations.view import Band
from sdpflow.powerflow.compensation import free_elements
from sdpflow.study.demand import Step
from sdpflow.study.problem import Problem

_CORNER_FAMILIES = ("modulus", "box")
"""These cuts of a device hold because a concave function is least at a corner of the box of p and q."""
_LEAST_COST_MULTIPLIER = 1e-12
"""With a smaller μ, a solve that tightened a range counts as a proof that nothing lies beyond it."""
_ACCURACY = 1e-7
"""The checker's small problems may lose this much in all, in the units of the program, where a cost is about 0.1."""
_PINNED = -1e15
"""This β holds the current of a port at zero, where its loads cancel and the relaxation has left it out."""


def port_form(form: Form, u_star: np.ndarray, y_star: np.ndarray) -> np.ndarray:
    """(ports, 6): the λ, α, β and γ of the checker's H, which is minus the part of a form that is in u and i."""
    w = {name: np.broadcast_to(form.weights.get(name, 0.0), len(u_star)) for name in ("P", "Q", "E", "l", "D", "drift")}
    by_power = w["P"] + 1j * w["Q"] - 2 * w["drift"] * y_star.conj()
    by_voltage = -2 * w["D"] * u_star
    alpha = w["E"] + w["D"] + w["drift"] * np.abs(y_star) ** 2
    return -np.stack(
        [by_power.real, by_power.imag, alpha, w["l"] + w["drift"], by_voltage.real, by_voltage.imag], axis=1
    )


def summed(cuts: PlacedCuts, solution: Solution, *families: str) -> Form:
    """Σ λ × form over some families of cuts, or over all."""
    pairs = zip(cuts.cuts, cuts.multipliers(solution), strict=True)
    return sum((cut.form * values for cut, values in pairs if not families or cut.family in families), Form({}))


@dataclass(frozen=True)
class StepMultipliers:
    """The arrays have a row for each free port: the loads, and then the device phases."""

    forms: np.ndarray
    stiffening: np.ndarray
    """The forms that add ‖ξ‖² to the network's part of the Lagrangian."""
    load_ports: np.ndarray
    port_count: int
    slopes: np.ndarray
    concave: np.ndarray
    settings: list[SettingMultipliers | None]
    others: Json

    def written(self, stiffness: float) -> Json:
        forms = self.forms + stiffness * self.stiffening + 0.0
        loads = np.tile([0.0, 0.0, 0.0, _PINNED, 0.0, 0.0], (self.port_count, 1))
        loads[self.load_ports] = forms[: len(self.load_ports)]
        own = zip(
            forms[len(self.load_ports) :].tolist(), complex_pairs(self.slopes), self.concave.tolist(), strict=True
        )
        converters = [{"form": form, "slope": slope, "concave": concave} for form, slope, concave in own]
        settings = [setting and setting.written(stiffness) for setting in self.settings]
        return {"loads": loads.tolist(), "converters": converters, "settings": settings, "head": [], **self.others}


@dataclass(frozen=True, eq=False)
class Multipliers:
    """One solve's multipliers, in the units of the study's objective."""

    has_objective: bool
    unit: float
    """What 1 of the program's Lagrangian is in these units."""
    shortfall: float
    """The blocks' multipliers fall short of their cones by this much in all, so this × ‖ξ‖² makes the form convex."""
    steps: list[StepMultipliers]

    def written(self, margin: float) -> Json:
        """The certificate's entry, stiffened by the shortfall and by a `margin` in the program's units."""
        ports = sum(len(step.forms) for step in self.steps)
        steps = [step.written(self.shortfall + margin * self.unit) for step in self.steps]
        return {"has_objective": self.has_objective, "accuracy": _ACCURACY * self.unit / max(ports, 1), "steps": steps}


def limit_multipliers(
    problem: Problem, ranges: Iterable[tuple[Band, int]], solution: Solution, unit: float
) -> dict[str, float]:
    """The program divides some rows by the square of their bound, and the checker does so only for currents."""
    found: dict[str, Any] = {}
    for whole, (band, number) in zip(bands(problem), ranges, strict=True):
        names = np.array(limit_names(problem, whole))[slice(None) if band.index is None else band.index].tolist()
        lower, upper = (side * unit for side in solution.multipliers(number))
        if band.quantity.of == "voltage" and not band.quantity.near_one:
            upper = upper / band.upper**2
        found |= {name.replace("v_max", "v_min", 1): float(y) for name, y in zip(names, lower, strict=True) if y > 0}
        found |= {name: float(y) for name, y in zip(names, upper, strict=True) if y > 0}
    return found


def rule_multipliers(devices: Devices, solution: Solution, unit: float) -> dict[str, float]:
    """The checker has an equation on the devices as two limits, one for each sign of its multiplier."""
    found: dict[str, float] = {}
    for rule in devices.rules:
        multipliers = solution.y[rule.rows] * unit / np.where(rule.scale, rule.scale, np.inf)
        for number, y in zip(rule.phases.tolist(), multipliers.tolist(), strict=True):
            if rule.is_equation:
                found[f"{rule.name} {number} {'+' if y > 0 else '-'}"] = abs(y)
            elif y > 0:
                found[f"{rule.name} {number}"] = y
    return found


def _head_forms(step: MomentStep, solution: Solution, unit: float, by_h: dict[int, float]) -> Json:
    """The form of each head current: minus what its cut, its ranges and the program's own objective `by_h` add."""
    if step.head is None:
        return []
    concave, slopes = step.head.cut_form(solution)
    if (number := step.region_ranges.get("h")) is not None:
        lower, upper = solution.multipliers(number)
        slopes += np.maximum(upper, 0.0) - np.maximum(lower, 0.0)
    slopes[list(by_h)] += list(by_h.values())
    gains = complex_pairs(1 / step.anchored.domain.head_unit)
    own = zip(gains, (-unit * slopes).reshape(2, -1).T.tolist(), (unit * concave).tolist(), strict=True)
    return [{"gain": gain, "slope": slope, "concave": beta} for gain, slope, beta in own]


def _cone_multipliers(solution: Solution, epigraph: str) -> np.ndarray:
    """The multiplier of each residual of the cost's squares or moduli, from the last two entries of their cones."""
    cones = [each for each in solution.form.cones if each.epigraph == epigraph]
    return -solution.reduced_costs[cones[0].index[:, -2:]].ravel() if cones else np.zeros(0)


def moduli_multipliers(solution: Solution, mu: float) -> np.ndarray:
    """The y in |r| ≥ Re(conj(y) r) for each of the cost's moduli, where the cost has the multiplier μ."""
    moduli = _cone_multipliers(solution, "modulus").view(complex) / mu
    return np.asarray(moduli / np.maximum(np.abs(moduli) * (1 + 1e-15), 1.0))


def tangents_of(
    model: LiftedModel[Any], instants: list[Step], solution: Solution, mu: float, scale: float
) -> Iterator[Json]:
    """For each step, the r₀ of each square and the y of each modulus. The program's cost is `scale` × the study's."""
    used = used_parts(model.cost.squares)
    of_parts = np.zeros(len(used))
    of_parts[used] = _cone_multipliers(solution, "squares")[: used.sum()]
    squares = iter(of_parts[::2] / (2 * mu))
    within_disc = iter(complex_pairs(moduli_multipliers(solution, mu)))
    for step, instant in zip(model.steps, instants, strict=True):
        found: Json = {"squares": {}, "moduli": {}}
        for name, term in step.terms.items():
            root = (step.problem.weights[name] * instant.weight * scale) ** 0.5 or np.inf
            if len(term.squares):
                found["squares"][name] = [float(next(squares) / root) for _ in range(len(term.squares))]
            if len(term.moduli):
                found["moduli"][name] = [next(within_disc) for _ in range(len(term.moduli))]
        yield found


def link_prices(program: Program, steps: int, solution: Solution) -> list[list[float]]:
    """For each step, the price of each link's equation: the soft open points', and then the stores'."""
    prices: list[list[float]] = [[] for _ in range(steps)]
    for name in ("dc_balance", "energy"):
        for own, (rows, factor) in zip(prices, program.named.get(name, ()), strict=False):
            own += (-solution.y[rows] * factor).tolist()
    return prices


def _move_multipliers(model: MomentModel, solution: Solution, factor: float) -> Iterator[tuple[Json, Json]]:
    """For each step: the y of each setting's move as a modulus, and the multipliers that hold the shared ones."""
    moves = model.moves
    count = len(free_elements(model.steps[0].problem))
    on_moves, prices = np.zeros((2, len(model.steps), count))
    if moves is not None:
        on_moves[1:].flat[moves.chosen] = -solution.y[moves.rows] / moves.spans * factor
        prices[1:] = moves.prices
    for own, price in zip(on_moves, prices, strict=True):
        shared = np.flatnonzero(np.isinf(price)).tolist()
        held = {f"shared position {k} {'-' if own[k] > 0 else '+'}": float(abs(own[k])) for k in shared}
        yield complex_pairs(np.clip(own / np.where(price > 0, price, np.inf), -1, 1)), held


def converter_parts(
    devices: Devices, solution: Solution, rating: np.ndarray, forms: np.ndarray, cuts: Form, at_corners: Form
) -> tuple[np.ndarray, np.ndarray]:
    """The slope g and the concave part (a, b) of each converter, from the sum of its cuts and of those at corners.

    What is not concave of a device's own Lagrangian is its disc's multiplier less its other cuts, with S = −rating s.
    """
    others = cuts - at_corners
    disc = solution.reduced_costs[devices.variables[:, 1:]] @ np.array([1, 1j])
    slopes = disc - others.weights["p"] - 1j * others.weights["q"] - rating * (forms[:, 0] + 1j * forms[:, 1])
    concave = [np.broadcast_to(at_corners.weights.get(name, 0.0), len(slopes)) for name in ("t", "M")]
    return slopes, np.maximum(np.stack(concave, axis=1), 0.0)


def _of_step(step: MomentStep, solution: Solution, unit: float, by_E: np.ndarray, others: Json) -> StepMultipliers:
    """`by_E` is the coefficient of each port's |u|² in the program's own objective."""
    ports, devices = step.network.ports, step.lifted_devices
    u_star, y_star = step.u_star, step.y_star
    all_cuts = summed(devices.cuts, solution) + devices.ceiling_form(solution)
    at_corners = summed(devices.cuts, solution, *_CORNER_FAMILIES)
    forms = np.vstack(
        [
            port_form(summed(step.load_cuts, solution), u_star[ports.loads], y_star[ports.loads]),
            port_form(all_cuts, u_star[ports.devices], y_star[ports.devices]),
        ]
    )

    slopes, concave = converter_parts(step.devices, solution, step.rating, forms[ports.devices], all_cuts, at_corners)

    if (number := step.region_ranges.get("m")) is not None:
        lower, upper = solution.multipliers(number)
        by_E = by_E + upper - lower
    port, first = np.unique(ports.port, return_index=True)
    forms[first, 2] -= by_E[port]

    grid = step.problem.grid
    anchor = {}
    if step.problem.weights.keys() & set(ANGLE_TERMS):
        nodes = np.unique(np.concatenate([rows.indices for rows in step.angle_rows] or [np.zeros(0, np.intp)]))
        anchor = dict(zip(node_names(grid, nodes), complex_pairs(step.anchored.anchor.V[nodes]), strict=True))
    return StepMultipliers(
        forms * unit,
        port_form(Form({"drift": ports.size**-2}), u_star, ports.admittance),
        ports.port[ports.loads],
        len(by_E),
        slopes * unit,
        concave * unit,
        setting_multipliers(step, solution, unit),
        others
        | {
            "limits": limit_multipliers(
                step.problem, zip(step.anchored.limits, step.band_ranges, strict=True), solution, unit
            )
            | rule_multipliers(step.devices, solution, unit)
            | others["limits"],
            "rest": rest_multipliers(step, solution, unit),
            "anchor": anchor,
        },
    )


def as_ray(solution: Solution) -> tuple[Solution, float]:
    """An infeasible program's y belongs to it without its objective. Also returns the factor that makes b·y = 1."""
    form = replace(solution.form, c=np.zeros_like(solution.form.c))
    return replace(solution, form=form), 1 / float(form.b @ solution.y)


def multipliers_of(
    model: MomentModel,
    solution: Solution,
    scale: float,
    mu: float | None = None,
    by_E: dict[tuple[int, int], float] | None = None,
    by_h: dict[tuple[int, int], float] | None = None,
) -> Multipliers | None:
    """The multipliers of a solve whose cost is `scale` × the study's, or None if it left none.

    A solve that tightens a range has the cost in a row, whose multiplier is `mu`. If its own objective is a port's
    |u|², then `by_E` gives that coefficient by step and port. `by_h` does so for a part of a head current.
    """
    if solution.answer.y is None or solution.bound == -np.inf:
        return None
    unit = 1.0
    if solution.answer.outcome == "infeasible":
        solution, unit = as_ray(solution)
        by_E, by_h, mu = None, None, mu or 0.0
    mu = 1.0 if mu is None else mu
    has_objective = mu * unit > _LEAST_COST_MULTIPLIER
    tangents: list[Json] = [{"squares": {}, "moduli": {}}] * len(model.steps)
    factor = unit
    if has_objective:
        tangents = list(tangents_of(model, [step.network.step for step in model.steps], solution, mu, scale))
        factor = 1 / (mu * scale)

    for k, step in enumerate(model.steps):
        own = {number: coefficient for (at, number), coefficient in (by_h or {}).items() if at == k}
        tangents[k] = tangents[k] | {"head": _head_forms(step, solution, factor, own)}

    own_objective: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(model.steps[0].region.m)))
    for (k, port), coefficient in (by_E or {}).items():
        own_objective[k][port] = coefficient
    links = link_prices(model.program, len(model.steps), solution)
    steps = []
    joining = zip(links, _move_multipliers(model, solution, factor), strict=True)
    for k, (step, (prices, (moves, held))) in enumerate(zip(model.steps, joining, strict=True)):
        others = tangents[k] | {"links": [price * factor for price in prices], "limits": held}
        if has_objective and OPERATIONS in step.terms:
            others["moduli"][OPERATIONS] = moves
        steps.append(_of_step(step, solution, factor, own_objective[k], others))
    blocks = [cones for cones in solution.form.cones if cones.kind == "hermitian"]
    shortfall = sum(np.maximum(-least_eigenvalues(cones, solution.reduced_costs), 0.0).sum() for cones in blocks)
    return Multipliers(has_objective, factor / unit, float(shortfall) * factor, steps)
