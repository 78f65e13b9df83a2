"""The lower bound: from one leaf's multipliers, and from a tree whose leaves cover the domain.

At every feasible point the cost is at least

    L = (a tangent under the cost) − Σ multiplier × (a limit's room) + Σ price × (a link's equation).

The certificate gives each load, converter, tap and capacitor a Hermitian form H in its own quantities. Then
L = (L − Σ H) + Σ H. The first part is minimised over Kirchhoff's laws alone, and each H over its element's law alone.
"""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

from flint import acb, arb

from .circuit import Port
from .devices import SIZES, Range, energy_range, lossy_stores
from .forms import (
    ONE,
    Matrix,
    Quantity,
    Symbol,
    combination,
    constant,
    least,
    matrix_of,
    penalty,
    product,
    squared,
    total,
)
from .head import head_forms, head_part, least_of_head
from .minima import angle_constant, floor, least_of, least_of_converter, least_of_load
from .model import NEVER_NEGATIVE, Step
from .priced import check_bands, check_cases, priced_limits
from .schema import Json, require

INFINITY = arb(math.inf)
_KEPT_STEPS = 32
_KEPT_MULTIPLIERS = 16
"""So many steps and sets of multipliers stay in memory, with all that has been worked out from them."""

Box = dict[Symbol, tuple[float, float]]
"""The ends that the splits above a leaf have set. Any other end is the domain's."""
_UNSPLIT = (-math.inf, math.inf)


class Domain:
    """The ranges of the whole problem: those that its limits give, and those that the claim assumes."""

    def __init__(self, problem: Json, assumed: Json, deadline: float = math.inf) -> None:
        self.problem = problem
        self.step = lru_cache(_KEPT_STEPS)(self._step)
        self._deadline = deadline
        self._limited = self._by_pair(problem["limits"]["voltage"])
        self._assumed = [self._by_pair(ranges) for ranges in assumed]

    def keep_time(self) -> None:
        require(time.monotonic() < self._deadline, "checking it takes more than the time allowed")

    def _step(self, index: int) -> Step:
        self.keep_time()
        return Step(self.problem, index)

    @staticmethod
    def _by_pair(ranges: Json) -> dict[frozenset[str], list[Json]]:
        found = defaultdict(list)
        for each in ranges:
            found[frozenset(each["nodes"])].append(each)
        return found

    def magnitude(self, step: int, pair: Sequence[str]) -> Range:
        """The least and the most voltage across two nodes, from 0 to infinity if nothing is known."""
        low, high = arb(0), INFINITY
        for each in (*self._limited[frozenset(pair)], *self._assumed[step][frozenset(pair)]):
            scale = arb(3).sqrt() if each.get("line_to_line") else arb(1)
            low = low if each["min"] is None else max(low, (scale * each["min"]).lower())
            high = high if each["max"] is None else min(high, (scale * each["max"]).upper())
        return low, high

    def _whole(self, kind: str, step: int, number: int) -> Range:
        if kind == "m":
            low, high = self.magnitude(step, self.problem["ports"][number])
            require(0 < low <= high < INFINITY, "the voltage of a load or a converter has no range")
            return low, high
        if kind == "d":
            return self._of_store(step, lossy_stores(self.problem)[number])
        kva = arb(self.problem["converters"][number]["kva"])
        low, high = self.problem["steps"][step]["converters"][number]["kw" if kind == "p" else "kvar"]
        room = arb(1)
        if kind == "q":  # p² + q² ≤ 1
            p_low, p_high = self._whole("p", step, number)
            least_p = max(p_low, -p_high, arb(0))
            room = (1 - least_p * least_p).upper().max(arb(0)).sqrt().upper()
        return _within(((low / kva).lower(), (high / kva).upper()), (-room, room))

    def _of_store(self, step: int, link: int) -> Range:
        """The range of d = Σ (p + loss) on a link, as a share of its rating."""
        low = high = rating = arb(0)
        for number in self.problem["links"][link]["converters"]:
            converter = self.problem["converters"][number]
            least_p, most_p = self._whole("p", step, number)
            low += least_p * converter["kva"]
            high += (most_p + converter["loss"] + converter["idle_loss"] + converter["quadratic_loss"]) * converter[
                "kva"
            ]
            rating += converter["kva"]
        return (low / rating).lower(), (high / rating).upper()

    def range(self, box: Box, name: Symbol) -> Range:
        """A range that holds all the values that m, p, q or d has in a box."""
        low, high = box.get(name, _UNSPLIT)
        return _within((arb(low), arb(high)), self._whole(*name))

    def positions(self, box: Box, step: int, number: int) -> list[int]:
        setting = self.problem["settings"][number]
        first, last = self.problem["steps"][step]["positions"][number]
        low, high = box.get(("position", 0 if setting["shared"] else step, number), _UNSPLIT)
        every = range(setting["first"], setting["first"] + len(setting["values"]))
        return [position for position in every if max(first, low) <= position <= min(last, high)]


def _within(ends: Range, whole: Range) -> Range:
    """What two ranges share. If that is nothing, any range covers it."""
    low, high = (min(max(end, whole[0]), whole[1]) for end in ends)
    return min(low, high), high


def _port_form(form: Sequence[float], port: Port) -> Quantity:
    u, i = port.u, port.i
    by_power, by_voltage = acb(*form[:2]).conjugate(), acb(*form[4:]).conjugate()
    return Quantity([(by_power, u, i), (form[2], u, u), (form[3], i, i), (by_voltage, u, ONE)])


def _setting_form(step: Step, number: int, given: Json) -> Quantity:
    """Σ weight × |row · x|², where x holds a 1, some nodes' voltages, and the setting's currents, a and b."""
    setting = step.circuit.settings[number]
    x = [ONE, *(step.circuit.voltages[node] for node in given["nodes"]), *setting.currents, *setting.a, *setting.b]
    return total(squared(combination([acb(*c) for c in row], x)) * weight for weight, row in given["squares"])


def _under_cost(step: Step, given: Json) -> Quantity:
    """A quantity under a step's cost:  r² ≥ 2 r₀ r − r₀²  for any r₀,  and  |r| ≥ Re(conj(y) r)  for |y| ≤ 1."""
    under = []
    for name, term in step.terms.items():
        parts = [term.linear]
        for square, r0 in zip(term.squares, given["squares"].get(name, []), strict=True):
            parts += [square * r0 * 2, constant(-arb(r0) * r0)]
        for (real, imaginary), (x, y) in zip(term.moduli, given["moduli"].get(name, []), strict=True):
            require(arb(x) * x + arb(y) * y <= 1, "the multiplier of a modulus is longer than 1")
            parts += [real * x, imaginary * y]
        under.append(total(parts) * step.weight(name))
    return total(under)


def _under_angle(domain: Domain, step: Step, number: int, price: arb, anchor: dict[int, acb]) -> Quantity:
    """A Hermitian form under price × angle.

    The angle is θ* + φ₁ − φ₂, where θ* is its value at the anchor and φ is the angle of a voltage from the anchor's.
    For one voltage, |φ₁| ≤ π + |θ*|. For two, a whole turn may have to be taken off the one that has moved more, which
    is by at least (π − |θ*|) / 2. That leaves |φ| ≤ (3π + |θ*|) / 2.
    """
    angle = step.angles[number]
    at_anchor = angle.of([step.phase(pair).at(anchor) for pair in angle.pairs])
    widest = arb.pi() + abs(at_anchor) if len(angle.pairs) == 1 else (3 * arb.pi() + abs(at_anchor)) / 2
    under = constant(price * at_anchor)
    for sign, pair in zip((1, -1), angle.pairs, strict=False):
        u = step.circuit.across(pair)
        u_star = u.at(anchor)
        w = u * (1 / u_star) - ONE
        K = angle_constant(domain.magnitude(step.index, pair)[0] / abs(u_star), widest)
        under += product(w, ONE, acb(0, -sign) * price) - squared(w) * (abs(price) * K)
    return under


class Multipliers:
    """One set of multipliers for some steps. It gives a bound on any box, and keeps what several boxes share."""

    def __init__(self, domain: Domain, steps: list[int], given: Json) -> None:
        self._domain = domain
        self._has_objective = given["has_objective"]
        self._accuracy = given["accuracy"]
        self._given = dict(zip(steps, given["steps"], strict=True))
        self._prices: dict[Symbol, arb] = defaultdict(arb)
        """The coefficient of each symbol in L."""
        self._networks = {index: self._network_part(domain.step(index), self._given[index]) for index in steps}
        self._settings = {
            (index, number): matrix_of(_setting_form(domain.step(index), number, own))
            for index in steps
            for number, own in enumerate(self._given[index]["settings"])
            if own
        }
        self._known: dict[tuple[object, ...], arb] = {}

    def _network_part(self, step: Step, given: Json) -> Matrix:
        """L less the ports' H, without its symbols, whose coefficients go to the prices."""
        circuit = step.circuit
        parts = [_under_cost(step, given) if self._has_objective else Quantity()]
        parts.append(priced_limits(step, given) * -1)
        for number, (link, price) in enumerate(zip(step.devices.links, given["links"], strict=True)):
            parts.append((link.level - step.own("energy", number)) * price)
        for price, name in total(parts).symbols:
            self._prices[name] += price.real

        anchor = {n: acb(*value) for node, value in given["anchor"].items() for n in circuit.voltages[node]}
        for number in range(len(step.angles) if self._has_objective else 0):
            parts.append(_under_angle(self._domain, step, number, self._prices["angle", step.index, number], anchor))

        forms = [_port_form(given["loads"][port.number], port) for port in circuit.loads]
        forms += [
            _port_form(own["form"], port) for own, port in zip(given["converters"], circuit.converters, strict=True)
        ]
        return matrix_of(total(parts) - total(forms) - head_forms(step, given["head"]))

    def _least_of_network(self, step: Step, held: tuple[tuple[int, int], ...]) -> arb:
        """The settings that are `held` at one position are part of the network."""
        ties = [tie for number, position in held for tie in step.circuit.settings[number].ties(position)]
        matrix = matrix_of(penalty(ties), step.kirchhoff)
        for key, value in self._networks[step.index].items():
            matrix[key] += value
        for number, given in enumerate(self._given[step.index]["settings"]):
            for key, value in self._settings[step.index, number].items() if given else ():
                matrix[key] -= value
        return least(matrix)

    def _least_of_load(self, step: Step, number: int, m: Range) -> arb:
        port = step.circuit.loads[number]
        return least_of_load(self._given[step.index]["loads"][port.number], port.law, m, self._accuracy)

    def _least_of_converter(self, step: Step, number: int, *box: Range) -> arb:
        prices = {kind: self._prices[kind, step.index, number] for kind in "pqtM"}
        given = self._given[step.index]["converters"][number]
        return least_of_converter(given, step.ratings[number], prices, box, self._accuracy)

    def _least_of_setting(self, step: Step, number: int, position: int) -> arb:
        """The minimum of H at one position, with multipliers of its own on any limits."""
        given = self._given[step.index]["settings"][number]["positions"][str(position)]
        check_bands(step, given, {number: [position]})
        own = penalty(step.circuit.settings[number].ties(position)) - priced_limits(step, given)
        require(not own.symbols, "a limit on a converter is priced at a position")
        return least(matrix_of(own, self._settings[step.index, number]))

    def _minimum(self, kind: str, index: int, *arguments: object) -> arb:
        key = (kind, index, *arguments)
        if key not in self._known:
            self._domain.keep_time()
            self._known[key] = getattr(self, f"_least_of_{kind}")(self._domain.step(index), *arguments)
        return self._known[key]

    def _least_of_step(self, index: int, box: Box) -> arb:
        domain = self._domain
        circuit = domain.step(index).circuit
        value = least_of_head(index, self._given[index]["head"], box)
        held = []
        positions = {number: domain.positions(box, index, number) for number in range(len(circuit.settings))}
        check_bands(domain.step(index), self._given[index], positions)
        check_cases(domain.step(index), self._given[index], box)
        for (number, own), given in zip(positions.items(), self._given[index]["settings"], strict=True):
            price = self._prices.get(("position", index, number), arb(0))
            if given is None:
                require(len(own) == 1, "a tap or a capacitor with several positions has no form")
                held.append((number, own[0]))
                value += price * own[0]
            else:
                value += least_of([self._minimum("setting", index, number, at) + price * at for at in own])
        value += self._minimum("network", index, tuple(held))
        for number, port in enumerate(circuit.loads):
            value += self._minimum("load", index, number, domain.range(box, ("m", index, port.number)))
        for number, port in enumerate(circuit.converters):
            names = [("m", index, port.number), ("p", index, number), ("q", index, number)]
            value += self._minimum("converter", index, number, *(domain.range(box, name) for name in names))
        for number, link in enumerate(lossy_stores(domain.problem)):
            value += self._least_of_store(index, link, domain.range(box, ("d", index, number)))
        return value

    def _least_of_store(self, index: int, link: int, ends: Range) -> arb:
        """L is straight in d on each side of 0, so it is least at an end of d's range or at 0."""
        charge, discharge = (self._prices.get((kind, index, link), arb(0)) for kind in ("charge", "discharge"))
        nearest_zero = min(max(arb(0), ends[0]), ends[1])
        return least_of([discharge * d if d > 0 else -charge * d for d in (*ends, nearest_zero)])

    def _range_of_symbol(self, kind: str, index: int, number: int) -> Range | None:
        """The range of a symbol that no element of these steps takes into its own minimum."""
        if kind == "energy":
            return energy_range(self._domain.problem, index, number)
        if kind in SIZES:
            return arb(self._domain.problem["sizes"][number]["least"][SIZES.index(kind)]), arb(1)
        if index in self._given:
            return None
        if kind == "position":
            positions = self._domain.positions({}, index, number)
            return arb(positions[0]), arb(positions[-1])
        return self._domain.range({}, (kind, index, number))

    def bound(self, box: Box) -> arb:
        """No feasible point in the box costs less. With no objective, L ≤ 0 at any feasible point."""
        value = sum((self._least_of_step(index, box) for index in self._given), arb(0))
        for name, price in self._prices.items():
            if ends := self._range_of_symbol(*name):
                value += least_of([price * end for end in ends])
        if self._has_objective:
            return floor(value)
        require(value > 0, "a leaf is not shown to be infeasible")
        return INFINITY


def is_never_negative(problem: Json, steps: list[int]) -> bool:
    """Curtailment is not negative if no generator can give more than is available."""
    for index in steps if "curtailment" in problem["objective"] else ():
        for converter, own in zip(problem["converters"], problem["steps"][index]["converters"], strict=True):
            if converter["curtailable"] and own["kw"][1] > own["idle"][0]:
                return False
    return bool(problem["objective"].keys() <= {*NEVER_NEGATIVE, "curtailment"})


def _halves(box: Box, name: Symbol, at: float) -> list[Box]:
    """Two boxes that cover one: x ≤ at and x ≥ at, or for a whole number x ≤ ⌊at⌋ and x ≥ ⌊at⌋ + 1."""
    low, high = box.get(name, _UNSPLIT)
    last, first = (math.floor(at), math.floor(at) + 1) if name[0] in ("position", "case") else (at, at)
    return [box | {name: (low, min(high, last))}, box | {name: (max(low, first), high)}]


def leaves(nodes: Json) -> list[tuple[Json, Box]]:
    """Each leaf with its box. A split is followed by the subtree of its lower half, and then by that of its upper."""
    waiting: list[Box] = [{}]
    found = []
    for node in nodes:
        require(waiting, "the tree has more leaves than its splits make")
        box = waiting.pop()
        if node[0] in ("split", "split_head"):
            _, kind, step, number, at = node
            name = (kind, step, number) if node[0] == "split" else head_part(kind, step, number)
            waiting += reversed(_halves(box, name, at))
        else:
            found.append((node, box))
    require(not waiting, "a leaf is missing, so the tree does not cover the domain")
    return found


def bound_of_part(domain: Domain, part: Json) -> arb:
    """The least bound of any leaf holds for the cost of the part's steps."""
    multipliers = lru_cache(_KEPT_MULTIPLIERS)(lambda n: Multipliers(domain, part["steps"], part["multipliers"][n]))
    bounds = []
    for leaf, box in sorted(leaves(part["nodes"]), key=lambda each: each[0]):
        domain.keep_time()
        if leaf[0] == "zero":
            require(is_never_negative(domain.problem, part["steps"]), "the objective may be negative")
            bounds.append(arb(0))
        else:
            bounds.append(multipliers(leaf[1]).bound(box))
    return min(bounds)


def lower_bound(domain: Domain, parts: Json) -> arb:
    """The parts' bounds add. One part with no feasible point leaves the whole problem none."""
    steps = [index for part in parts for index in part["steps"]]
    require(len(set(steps)) == len(steps), "a step is in the tree twice")
    bounds = [bound_of_part(domain, part) for part in parts]
    if INFINITY in bounds:
        return INFINITY
    require(set(steps) == set(range(len(domain.problem["steps"]))), "a step is missing from the tree")
    return floor(sum(bounds, arb(0)))
