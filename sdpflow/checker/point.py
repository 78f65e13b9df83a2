"""The upper bound: a power flow exists next to the stated point, meets the limits, and has the stated cost.

A port draws the current g(u) = conj(f(|u|) / u). Near its stated voltage û, write  i = g(û) + y (u − û) + δ  with
y = ∂g/∂u. On the law, |δ| ≤ L |u − û| for a constant L. Suppose that wherever the circuit's equations hold,

    κ Σ |δ|² / L − Σ L |u − û|² − weight × ‖z − ẑ‖²  ≥  −η,    with κ < 1,

and that this form is positive definite. Then the equations, which are as many as their unknowns, have one solution for
each δ. The map from δ to that solution, and on to the δ of the law there, takes the ball Σ |δ|² / L ≤ η / (1 − κ) into
itself. By Brouwer's theorem it has a fixed point, which is a power flow with  ‖z − ẑ‖² ≤ η / (1 − κ) / weight.
"""

from dataclasses import dataclass

from flint import acb, arb, fmpq

from .bound import Domain
from .circuit import Law, Port
from .devices import SIZES
from .forms import CONSTANT, ONE, Linear, Quantity, Symbol, least, matrix_of, penalty
from .model import Step
from .schema import Json, require

RADIUS = 1e-7
"""Each voltage and current of the power flow lies within so many per unit of the stated one."""
_KAPPA = 0.99
_LEAST_SLOPE = 1e-12
"""L is at least this, so that a port that draws nothing needs no rule of its own."""


@dataclass
class Tangent:
    """A port's current g(u), with ∂g/∂u and ∂g/∂conj(u)."""

    current: acb
    by_u: acb
    by_conjugate: acb


def tangent(law: Law, u: acb) -> Tangent:
    """With h = conj f / m² the current is h u. At a corner of the law, the derivatives hold those of both sides."""
    m = abs(u)
    f = slope = acb(0)
    for exponent, c in law.powers.items():
        f += c * m ** arb(exponent)
        slope += c * arb(exponent) * m ** arb(exponent - 1)
    for corner, gain in law.hinges:
        f += gain * (m - corner).max(arb(0))
        slope += gain * (1 if m > corner else 0 if m < corner else arb(0).union(arb(1)))
    h, by_u = f.conjugate() / (m * m), slope.conjugate() / (2 * m)
    return Tangent(h * u, by_u, (by_u - h) * u * u / (m * m))


def _around(value: acb, radius: arb | float) -> acb:
    return value + acb(arb(0, radius), arb(0, radius))


def ports_at(step: Step, stated: Json) -> list[Port]:
    """The loads, and the converters as loads of constant power."""
    ports = list(step.circuit.loads)
    for port, injected in zip(step.circuit.converters, stated["dispatch"], strict=True):
        ports.append(Port(port.number, port.u, port.i, Law({fmpq(0): -acb(*injected) / step.base_kva})))
    return ports


def ties_at(step: Step, stated: Json) -> list[Linear]:
    settings = zip(step.circuit.settings, stated["positions"], strict=True)
    return [tie for setting, position in settings for tie in setting.ties(position)]


def power_flow(step: Step, stated: Json) -> dict[int, acb]:
    """Balls that hold the voltages and the internal variables of a true power flow."""
    circuit = step.circuit
    voltages = zip(range(1, circuit.internal.start), stated["voltages"], strict=True)
    z = {n: acb(*value) for n, value in (*voltages, *zip(circuit.internal, stated["internal"], strict=True))}
    moves = [Linear({n: acb(1), CONSTANT: -value}) for n, value in z.items()]
    form = Quantity([(-stated["weight"], move, move) for move in moves])
    for port in ports_at(step, stated):
        u = port.u.at(z)
        here, nearby = tangent(port.law, u), tangent(port.law, _around(u, 2 * RADIUS))
        y = here.by_u.mid()
        L = (abs(nearby.by_u - y) + abs(nearby.by_conjugate) + _LEAST_SLOPE).upper()
        move = port.u - ONE * u
        delta = port.i - ONE * here.current - move * y
        form.products += [(_KAPPA / L, delta, delta), (-L, move, move)]

    eta = abs(least(matrix_of(form + penalty(ties_at(step, stated)), step.kirchhoff))).upper()
    radius = (eta / (1 - arb(_KAPPA)) / stated["weight"]).sqrt().upper()
    require(radius < RADIUS, f"no power flow is shown to lie at the stated voltages in step {step.index + 1}")
    return {CONSTANT: acb(1)} | {n: _around(value, radius) for n, value in z.items()}


def _check_converters(step: Step, stated: Json, tolerance: arb, symbols: dict[Symbol, arb]) -> None:
    """Also gives the converters' and the links' symbols their values."""
    ease = tolerance * step.base_kva
    where = f"in step {step.index + 1}"
    converters = zip(step.problem["converters"], step.data["converters"], stated["dispatch"], strict=True)
    for number, (converter, ranges, (kw, kvar)) in enumerate(converters):
        name = converter["name"]
        require(abs(acb(kw, kvar)) <= converter["kva"] + ease, f"{name} is above its rating {where}")
        for power, (low, high) in ((arb(kw), ranges["kw"]), (arb(kvar), ranges["kvar"])):
            require(low - ease <= power <= high + ease, f"{name} is outside its range of power {where}")
        s = acb(kw, kvar) / converter["kva"]
        values = {"p": s.real, "q": s.imag, "t": abs(s), "M": (s * s.conjugate()).real}
        symbols |= {(kind, step.index, number): value for kind, value in values.items()}
    for number in step.devices.stores:
        d = step.devices.drain(number).at({CONSTANT: acb(1)}, symbols) / step.devices.rating_of(number)
        symbols |= {("discharge", step.index, number): d.max(arb(0)), ("charge", step.index, number): (-d).max(arb(0))}
    for number, link in enumerate(step.devices.links):
        level = symbols["energy", step.index, number] = link.level.at({CONSTANT: acb(1)}, symbols)
        name = step.problem["links"][number]["name"]
        require(link.range[0] - tolerance <= level <= link.range[1] + tolerance, f"{name} is out of balance {where}")


def _check_settings(domain: Domain, step: Step, positions: list[int], z: dict[int, acb], tolerance: arb) -> None:
    where = f"in step {step.index + 1}"
    for number, position in enumerate(positions):
        require(position in domain.positions({}, step.index, number), f"a position is not open {where}")

    def holds(control: Json, condition: Json) -> bool:
        ends = enumerate(step.band(control, condition, positions[control["setting"]]))
        eased = [(side, end - (-1) ** side * tolerance * max(abs(end), 1)) for side, end in ends if end is not None]
        return all(step.room_in_band(condition, side, end).at(z, {}) >= 0 for side, end in eased)

    for control in step.problem["controls"]:
        is_at_rest = any(all(holds(control, condition) for condition in case) for case in control["cases"])
        require(is_at_rest, f"the control {control['name']} is not at rest {where}")


def _cost(step: Step, z: dict[int, acb], symbols: dict[Symbol, arb]) -> arb:
    for number, angle in enumerate(step.angles):
        symbols["angle", step.index, number] = angle.of([step.phase(pair).at(z) for pair in angle.pairs])
    cost = arb(0)
    for name, term in step.terms.items():
        value = term.linear.at(z, symbols)
        for square in term.squares:
            residual = square.at(z, symbols)
            value += residual * residual
        for real, imaginary in term.moduli:
            value += abs(acb(real.at(z, symbols), imaginary.at(z, symbols)))
        cost += value * step.weight(name)
    return cost


def cost_of_point(domain: Domain, point: Json) -> arb:
    """A ball that holds the cost of a feasible point with the stated decision."""
    tolerance = arb(domain.problem["limit_tolerance"])
    symbols: dict[Symbol, arb] = {}
    for number, size in zip(range(len(domain.problem["sizes"])), point["sizes"], strict=True):
        symbols |= {(kind, 0, number): arb(share) for kind, share in zip(SIZES, size, strict=True)}
    cost = arb(0)
    for index, stated in zip(range(len(domain.problem["steps"])), point["steps"], strict=True):
        step = domain.step(index)
        _check_converters(step, stated, tolerance, symbols)
        z = power_flow(step, stated)
        _check_settings(domain, step, stated["positions"], z, tolerance)
        symbols |= {("position", index, number): arb(own) for number, own in enumerate(stated["positions"])}
        for name, limit in step.limits:
            require(limit(tolerance).at(z, symbols) >= 0, f"the point breaks the limit {name} in step {index + 1}")
        cost += _cost(step, z, symbols)
    return cost
