"""One step of the problem: its limits, its converters and its objective, as quantities on the circuit.

Besides the circuit's variables there are symbols: those of `devices.py`, the positions, and the angles of a term.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations

from flint import acb, arb

from .circuit import GROUND, Circuit
from .devices import Devices, Limit, capital, equation
from .forms import (
    ONE,
    Linear,
    Matrix,
    Quantity,
    combination,
    constant,
    matrix_of,
    penalty,
    product,
    squared,
    symbol,
    total,
)
from .schema import Json, require


def turn(degrees: float) -> acb:
    """The phasor of magnitude 1 at an angle."""
    return acb(arb(degrees) / 180).exp_pi_i()


def _at_least(form: Linear, bound: arb, ease: arb) -> Quantity:
    floor = (bound - ease).max(arb(0))
    return squared(form) - constant(floor * floor)


def _at_most(form: Linear, bound: arb, unit: Linear, ease: arb) -> Quantity:
    """|form| ≤ (bound + ease) |unit|."""
    return squared(unit) * ((bound + ease) * (bound + ease)) - squared(form)


@dataclass
class Angle:
    """The angle of first × conj(second) × rotation, from −π to π. The first two are the voltages of phases."""

    pairs: list[Sequence[str]]
    """With one pair, `second` is 1."""
    rotation: acb

    def of(self, voltages: list[acb]) -> arb:
        first, second = [*voltages, acb(1)][:2]
        return (first * second.conjugate() * self.rotation).arg()


@dataclass
class Term:
    """The cost  linear + Σ square² + Σ |real + j imaginary|."""

    linear: Quantity = field(default_factory=Quantity)
    squares: list[Quantity] = field(default_factory=list)
    moduli: list[tuple[Quantity, Quantity]] = field(default_factory=list)


class Step:
    def __init__(self, problem: Json, index: int) -> None:
        self.problem = problem
        self.index = index
        self.data = problem["steps"][index]
        self.circuit = Circuit(problem, self.data)
        self.base_kva = arb(problem["base_kva"])
        self.devices = Devices(problem, index)
        self.ratings = self.devices.ratings
        self.angles: list[Angle] = []
        self.limits = [
            *self._voltage_limits(),
            *self._current_limits(),
            *self.devices.limits,
            *self._shared_positions(),
        ]
        self.limit_named = dict(self.limits)
        require(problem["objective"].keys() <= TERMS.keys(), "the objective has an unknown term")
        self.terms = {name: TERMS[name](self) for name in problem["objective"]}

    @cached_property
    def kirchhoff(self) -> Matrix:
        """A form that is zero wherever the circuit's equations hold."""
        return matrix_of(penalty(self.circuit.equations))

    def weight(self, term: str) -> arb:
        """What multiplies a term in this step. Capital counts once, so each step bears an equal part of it."""
        own = 1 / arb(len(self.problem["steps"])) if term == "capital" else arb(self.data["weight"])
        return own * self.problem["objective"][term]

    def own(self, kind: str, number: int) -> Quantity:
        return symbol(kind, self.index, number)

    def phase(self, pair: Sequence[str]) -> Linear:
        """A phase's voltage: to ground, or else between two phases and brought to the size and angle of the first."""
        return self.circuit.across(pair) * (1 if pair[1] == GROUND else turn(-30) / arb(3).sqrt())

    @cached_property
    def three_phase(self) -> list[tuple[str, list[Linear]]]:
        """The name and the voltages of each bus that has three phases."""
        buses = [bus for bus in self.problem["buses"] if len(bus["phases"]) == 3]
        return [(bus["name"], [self.phase(pair) for pair in bus["phases"]]) for bus in buses]

    @property
    def phase_pairs(self) -> list[tuple[Sequence[str], Sequence[str]]]:
        """Every two phases of one bus."""
        require(all(len(bus["phases"]) <= 3 for bus in self.problem["buses"]), "a bus has more than three phases")
        return [pair for bus in self.problem["buses"] for pair in combinations(bus["phases"], 2)]

    def _voltage_limits(self) -> Iterator[tuple[str, Limit]]:
        limits = self.problem["limits"]
        for limit in limits["voltage"]:
            u = self.circuit.across(limit["nodes"]) * (1 / arb(3).sqrt() if limit["line_to_line"] else 1)
            where = " ".join(limit["nodes"])
            if limit["min"] is not None:
                yield f"v_min {where}", partial(_at_least, u, arb(limit["min"]))
            if limit["max"] is not None:
                yield f"v_max {where}", partial(_at_most, u, arb(limit["max"]), ONE)
        for name, voltages in self.three_phase if limits["unbalance"] else ():
            positive, negative = _sequence(voltages, 120), _sequence(voltages, -120)
            yield f"vuf_max {name}", partial(_at_most, negative, arb(limits["unbalance"]), positive)

    def _current_limits(self) -> Iterator[tuple[str, Limit]]:
        for limit in self.problem["limits"]["lines"]:
            name = self.problem["lines"][limit["line"]]["name"]
            for conductor, ends in enumerate(self.circuit.line_amps[limit["line"]]):
                for end, amps in enumerate(ends):
                    yield (
                        f"i_max {name} {conductor} {end}",
                        partial(_at_most, amps * (1 / arb(limit["amps"])), arb(1), ONE),
                    )
        for limit in self.problem["limits"]["windings"]:
            transformer, winding = self.problem["transformers"][limit["transformer"]], limit["winding"]
            per_amp = arb(transformer["windings"][winding]["kv"]) / limit["kva"]
            for coil, amps in enumerate(self.circuit.coil_amps[limit["transformer"]][winding]):
                yield f"rating {transformer['name']} {winding} {coil}", partial(_at_most, amps * per_amp, arb(1), ONE)

    def move(self, number: int) -> Quantity:
        """How far a setting has moved since the step before."""
        return self.own("position", number) - symbol("position", max(self.index - 1, 0), number)

    def _shared_positions(self) -> Iterator[tuple[str, Limit]]:
        for number, setting in enumerate(self.problem["settings"]):
            yield from equation(f"shared position {number}", self.move(number), arb(1)) if setting["shared"] else ()

    def band(self, control: Json, condition: Json, position: int) -> Sequence[float | None]:
        """The lowest and the highest reading that one of a control's conditions allows at a position."""
        return list(condition["bands"][self.circuit.settings[control["setting"]].index(position)])

    def room_in_band(self, condition: Json, side: int, end: arb) -> Quantity:
        """A quantity that is not negative if a condition's reading is at least `end` (side 0) or at most (side 1)."""
        circuit = self.circuit
        amps = [(node, circuit.inflows[*terminal, node] * acb(*gain)) for *terminal, node, gain in condition["amps"]]
        if condition["reads"] == "kvar":
            above = total(product(circuit.volts(node), own, acb(0, -1) / 1000) for node, own in amps) - constant(end)
        else:
            volts = [circuit.volts(*pair) * gain for pair, gain in condition["volts"]]
            unit = ONE if condition["over"] is None else circuit.volts(*condition["over"])
            above = squared(sum([*volts, *(own for _, own in amps)], Linear())) - squared(unit) * (end * abs(end))
        return above * (-1) ** side

    def idle(self, number: int) -> acb:
        """What a converter injects when it is left alone, as a share of its rating."""
        return acb(*self.data["converters"][number]["idle"]) / self.problem["converters"][number]["kva"]

    def angle(self, degrees: float, *pairs: Sequence[str]) -> Quantity:
        """The angle of one phase, or from a second one, less so many degrees."""
        self.angles.append(Angle(list(pairs), turn(-degrees)))
        return self.own("angle", len(self.angles) - 1)


def _sequence(phasors: list[Linear], degrees: int) -> Linear:
    """The positive sequence for 120 degrees, and the negative for −120."""
    return combination([turn(k * degrees) / 3 for k in range(3)], phasors)


def _deviations(phasors: list[Linear]) -> list[Linear]:
    """How far each of three phasors is from their positive sequence, once b and c are turned onto a."""
    mean = _sequence(phasors, 120)
    return [phasor * turn(120 * k) - mean for k, phasor in enumerate(phasors)]


def _spreads(phasors: list[Linear]) -> list[tuple[Quantity, Quantity]]:
    """How far each of three squared magnitudes is from their mean."""
    mean = total(map(squared, phasors)) * (1 / arb(3))
    return [(squared(phasor) - mean, Quantity()) for phasor in phasors]


def _head_currents(step: Step) -> list[Linear]:
    first, second, third = (current for _, current in step.circuit.sources[0])
    return [first, second, third]


def _loss(step: Step) -> Term:
    return Term(step.circuit.loss + total(step.devices.loss(k) * rating for k, rating in enumerate(step.ratings)))


def _energy_cost(step: Step) -> Term:
    delivered = total(product(u, i) for source in step.circuit.sources for u, i in source)
    return Term(delivered * step.data["price"])


def _effort(step: Step) -> Term:
    """Σ |s − idle|² = Σ M − 2 Re(s conj idle) + |idle|²."""
    moves = []
    for k, rating in enumerate(step.ratings):
        idle = step.idle(k)
        along = step.own("p", k) * idle.real + step.own("q", k) * idle.imag
        moves.append((step.own("M", k) - along * 2 + constant(idle * idle.conjugate())) * (rating * rating))
    return Term(total(moves))


def _curtailment(step: Step) -> Term:
    curtailable = [k for k, converter in enumerate(step.problem["converters"]) if converter["curtailable"]]
    return Term(total((constant(step.idle(k).real) - step.own("p", k)) * step.ratings[k] for k in curtailable))


def _operations(step: Step) -> Term:
    moves = [step.move(number) * int(step.data["follows_on"]) for number in range(len(step.problem["settings"]))]
    return Term(moduli=[(move, Quantity()) for move in moves])


def _angle_balance(step: Step) -> Term:
    pairs = zip(step.problem["balance_deg"], step.phase_pairs, strict=True)
    return Term(squares=[step.angle(degrees, *pair) for degrees, pair in pairs])


def _magnitude_match(step: Step) -> Term:
    differences = []
    for match in step.problem["match"]:
        other = ONE * match["v_pu"] if match["far"] is None else step.phase(match["far"])
        differences.append(squared(step.phase(match["near"])) - squared(other))
    return Term(squares=differences)


def _angle_match(step: Step) -> Term:
    differences = []
    for match in step.problem["match"]:
        near = step.angle(match["angle_deg"], match["near"])
        differences.append(near if match["far"] is None else near - step.angle(match["angle_deg"], match["far"]))
    return Term(squares=differences)


TERMS: dict[str, Callable[[Step], Term]] = {
    "loss": _loss,
    "energy_cost": _energy_cost,
    "effort": _effort,
    "operations": _operations,
    "capital": lambda step: Term(capital(step.problem)),
    "curtailment": _curtailment,
    "voltage_unbalance": lambda step: Term(total(squared(d) for _, V in step.three_phase for d in _deviations(V))),
    "negative_sequence": lambda step: Term(total(squared(_sequence(V, -120)) for _, V in step.three_phase)),
    "voltage_spread": lambda step: Term(moduli=[spread for _, V in step.three_phase for spread in _spreads(V)]),
    "current_spread": lambda step: Term(moduli=_spreads(_head_currents(step))),
    "current_unbalance": lambda step: Term(
        moduli=[(product(d, ONE), product(d, ONE, acb(0, -1))) for d in _deviations(_head_currents(step))]
    ),
    "magnitude_balance": lambda step: Term(
        squares=[squared(step.phase(first)) - squared(step.phase(second)) for first, second in step.phase_pairs]
    ),
    "angle_balance": _angle_balance,
    "magnitude_match": _magnitude_match,
    "angle_match": _angle_match,
}
NEVER_NEGATIVE = TERMS.keys() - {"loss", "energy_cost", "curtailment"}
"""These terms are sums of squares, of moduli and of costs."""
