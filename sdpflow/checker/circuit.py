"""One step's circuit, built from the elements: its variables z, and the linear equations that hold among them.

The variables are the node voltages, the internal ones of the branches, and the currents of the loads and converters.
They are in per unit. The equations are in volts and amperes.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

from flint import acb, arb, fmpq

from .forms import ONE, Linear, Quantity, combination, product, total
from .schema import Json, require

GROUND = "0"
_MOST_TERMS = 40
"""A port's law may have so many powers, and so many hinges. A table of conductors may have so many rows."""


@dataclass
class Law:
    """The power f(m) = Σ cₑ mᵉ + Σ gain × max(m − corner, 0) that is drawn at the voltage magnitude m."""

    powers: dict[fmpq, acb] = field(default_factory=lambda: defaultdict(acb))
    hinges: list[tuple[arb, acb]] = field(default_factory=list)


@dataclass
class Port:
    """A load or a converter. It has the voltage u, and draws the current i and so the power u conj(i)."""

    number: int
    """Its place in the problem's ports."""
    u: Linear
    i: Linear
    law: Law = field(default_factory=Law)


@dataclass
class Setting:
    """A tap or a capacitor bank. At each position, each b is its a times that position's value, or over it."""

    first: int
    values: list[float]
    exponents: list[int] = field(default_factory=list)
    a: list[Linear] = field(default_factory=list)
    b: list[Linear] = field(default_factory=list)
    currents: list[Linear] = field(default_factory=list)
    """The series currents of its transformer."""

    def index(self, position: int) -> int:
        require(0 <= position - self.first < len(self.values), "a tap or a capacitor has no such position")
        return position - self.first

    def ties(self, position: int) -> list[Linear]:
        value = arb(self.values[self.index(position)])
        return [b - a * value**exponent for a, b, exponent in zip(self.a, self.b, self.exponents, strict=True)]


def _matrix(real: Json, imaginary: Json, size: int) -> list[list[acb]]:
    require(size <= _MOST_TERMS, "an element has too many conductors")
    parts = [[[0] * size] * size if part is None else part for part in (real, imaginary)]
    return [[acb(*entry) for entry in zip(*rows, strict=True)] for rows in zip(*parts, strict=True)]


def _times(matrix: list[list[acb]], forms: list[Linear]) -> list[Linear]:
    return [combination(row, forms) for row in matrix]


class Circuit:
    def __init__(self, problem: Json, step: Json) -> None:
        self.problem = problem
        self.size = 0
        """The variables are numbered from 1 to this."""
        self.watts = 1000 * arb(problem["base_kva"])
        self.equations: list[Linear] = []
        self.voltages = {node: self._variable() for node in problem["nodes"]}
        require(GROUND not in self.voltages, "the ground is listed as a node")
        self.settings = [Setting(each["first"], each["values"]) for each in problem["settings"]]
        self._drawn = {node: Linear() for node in (GROUND, *self.voltages)}
        self._losses: list[Quantity] = []
        self.inflows: dict[tuple[str, int, int, str], Linear] = defaultdict(Linear)
        """The amperes that enter a line or a transformer, by its kind and number, its terminal, and the node."""

        sources = zip(problem["sources"], step["emf_kv"], strict=True)
        self.sources = [self._add_source(source, emf) for source, emf in sources]
        """The voltage and the current that each conductor of each source delivers, in per unit."""
        self.line_amps = [self._add_line(*line) for line in enumerate(problem["lines"])]
        """The amperes at the two ends of each conductor of each line."""
        self.coil_amps = [self._add_transformer(*each) for each in enumerate(problem["transformers"])]
        """The amperes in each coil of each winding of each transformer."""
        for shunt in problem["shunts"]:
            self._add_shunt(shunt)
        self.loss = total(self._losses) * (1 / self.watts)

        self.internal = range(len(self.voltages) + 1, self.size + 1)
        self.loads = self._add_loads(step)
        self.converters = [self._add_port(converter["port"], Law()) for converter in problem["converters"]]
        self.equations += [self._drawn[node] for node in self.voltages]  # Kirchhoff's current law

    def _variable(self) -> Linear:
        self.size += 1
        return Linear({self.size: acb(1)})

    def base_volts(self, nodes: Sequence[str]) -> arb:
        """The voltage base of the first of some nodes that is not the ground; 1 kV if there is none."""
        return 1000 * arb(next((self.problem["nodes"][node] for node in nodes if node != GROUND), 1))

    def volts(self, first: str, second: str = GROUND) -> Linear:
        ends = [
            Linear() if node == GROUND else self.voltages[node] * self.base_volts([node]) for node in (first, second)
        ]
        return ends[0] - ends[1]

    def across(self, pair: Sequence[str]) -> Linear:
        """The voltage between two nodes of one base, in per unit."""
        bases = {self.problem["nodes"][node] for node in pair if node != GROUND}
        require(len(bases) == 1 and pair[0] != pair[1], "a pair of nodes has no voltage in per unit")
        first, second = (Linear() if node == GROUND else self.voltages[node] for node in pair)
        return first - second

    def _current(self, nodes: Sequence[str]) -> Linear:
        """A new variable, in amperes."""
        return self._variable() * (self.watts / self.base_volts(nodes))

    def _flows(self, amps: Linear, start: str, end: str = GROUND) -> None:
        self._drawn[start].add(amps)
        self._drawn[end].add(amps * -1)

    def _enters(self, terminal: tuple[str, int, int], amps: Linear, node: str) -> None:
        self._flows(amps, node)
        self.inflows[*terminal, node].add(amps)

    def _add_source(self, source: Json, emf_kv: Json) -> list[tuple[Linear, Linear]]:
        """emf − V = Z I."""
        nodes = source["nodes"]
        amps = [self._current([node]) for node in nodes]
        drops = _times(_matrix(source["r_ohm"], source["x_ohm"], len(nodes)), amps)
        delivered = []
        for node, emf, current, drop in zip(nodes, emf_kv, amps, drops, strict=True):
            self.equations.append(ONE * (1000 * acb(*emf)) - self.volts(node) - drop)
            self._flows(current, GROUND, node)
            delivered.append((self.across([node, GROUND]), current * (self.base_volts([node]) / self.watts)))
        return delivered

    def _add_line(self, number: int, line: Json) -> list[tuple[Linear, Linear]]:
        """V₁ − V₂ = Z I, with half of the shunt admittance at each end."""
        pairs = line["conductors"]
        amps = [self._current(pair) for pair in pairs]
        drops = _times(_matrix(line["r_ohm"], line["x_ohm"], len(pairs)), amps)
        for pair, current, drop in zip(pairs, amps, drops, strict=True):
            self.equations.append(self.volts(*pair) - drop)
            self._losses.append(product(drop, current))

        microsiemens = _matrix(line["g_us"], line["b_us"], len(pairs))
        charging = []
        for end in (0, 1):
            volts = [self.volts(pair[end]) for pair in pairs]
            charging.append(_times(microsiemens, [each * (1 / arb(2_000_000)) for each in volts]))
            for pair, voltage, current, series in zip(pairs, volts, charging[end], amps, strict=True):
                self._enters(("line", number, end), current + series * (-1) ** end, pair[end])
                self._losses.append(product(voltage, current))
        return [(series + near, series - far) for series, near, far in zip(amps, *charging, strict=True)]

    def _set_by(self, number: int, exponent: int, a: Linear) -> Linear:
        """A new variable that is a × value^exponent, with the value at the position of one setting."""
        setting = self.settings[number]
        setting.exponents.append(exponent)
        setting.a.append(a)
        setting.b.append(self._variable())
        return setting.b[-1]

    def _over_tap(self, winding: Json, a: Linear) -> Linear:
        number = winding["setting"]
        if number is None:
            return a * (1 / arb(winding["tap"]))
        return self._set_by(number, -1, a)

    @staticmethod
    def _leakage(transformer: Json) -> list[list[acb]]:
        """Z_ij = (z_1i + z_1j − z_ij) / 2, where z_ij = r_i + r_j + j x_ij is what a short-circuit test measures."""
        r = [arb(winding["r_pct"]) for winding in transformer["windings"]]
        z: dict[tuple[int, int], acb] = defaultdict(acb)
        for (i, j), x in zip(combinations(range(len(r)), 2), transformer["x_pct"], strict=True):
            z[i, j] = z[j, i] = acb(r[i] + r[j], x) / 100
        return [[(z[0, i] + z[0, j] - z[i, j]) / 2 for j in range(1, len(r))] for i in range(1, len(r))]

    def _add_transformer(self, number: int, transformer: Json) -> list[list[Linear]]:
        """With e a coil's voltage over kv × tap, each phase has e₁ − eᵢ = Σ Z_ij I_j, and a core across e₂."""
        windings = transformer["windings"]
        rating = transformer["kva"] / arb(self.problem["base_kva"])
        leakage = self._leakage(transformer)
        core = acb(*transformer["core_pct"]) * rating / 100
        amps: list[list[Linear]] = [[] for _ in windings]
        for coils in zip(*(winding["coils"] for winding in windings), strict=True):
            series = [self._variable() for _ in leakage]
            rated_volts = [1000 * arb(winding["kv"]) for winding in windings]
            shares = [self.volts(*coil) * (1 / volts) for coil, volts in zip(coils, rated_volts, strict=True)]
            e = [self._over_tap(winding, share) for winding, share in zip(windings, shares, strict=True)]
            drops = [drop * (1 / rating) for drop in _times(leakage, series)]
            self.equations += [e[0] - later - drop for later, drop in zip(e[1:], drops, strict=True)]

            inflows = [sum(series, Linear()), *(current * -1 for current in series)]
            inflows[1] += e[1] * core
            for n, inflow in enumerate(inflows):
                amps[n].append(self._over_tap(windings[n], inflow) * (self.watts / rated_volts[n]))
                for node, sign in zip(coils[n], (1, -1), strict=True):
                    self._enters(("transformer", number, n), amps[n][-1] * sign, node)
                if windings[n]["setting"] is not None:
                    self.settings[windings[n]["setting"]].currents += series
            lost = [product(drop, current) for drop, current in zip(drops, series, strict=True)]
            self._losses.append(total([*lost, product(e[1], e[1], core)]) * self.watts)
        for n, winding in enumerate(windings):
            for node, microsiemens in winding["groundings_us"]:
                to_ground = self.volts(node) * (acb(*microsiemens) / 1_000_000)
                self._enters(("transformer", number, n), to_ground, node)
                self._losses.append(product(self.volts(node), to_ground))
        return amps

    def _add_shunt(self, shunt: Json) -> None:
        number = shunt["setting"]
        for pair, microsiemens in zip(shunt["ports"], shunt["y_us"], strict=True):
            volts = self.volts(*pair)
            if number is not None:
                volts = self._set_by(number, 1, self.across(pair)) * self.base_volts(pair)
            self._flows(volts * (acb(*microsiemens) / 1_000_000), *pair)

    def _add_port(self, number: int, law: Law) -> Port:
        pair = self.problem["ports"][number]
        port = Port(number, self.across(pair), self._variable(), law)
        self._flows(port.i * (self.watts / self.base_volts(pair)), *pair)
        return port

    def _laws(self, step: Json) -> dict[int, Law]:
        """Each port of a load draws an equal part of  kW × Σ share × (volts / rated volts)^exponent,  and so of
        kvar."""
        laws: dict[int, Law] = defaultdict(Law)
        base_kva = arb(self.problem["base_kva"])
        for load, (kw, kvar) in zip(self.problem["loads"], step["loads"], strict=True):
            for number in load["ports"]:
                per_rated = self.base_volts(self.problem["ports"][number]) / (1000 * arb(load["kv"]))
                for power, law in ((acb(kw), load["p_law"]), (acb(0, kvar), load["q_law"])):
                    for share, exponent in law:
                        coefficient = power * share * per_rated**exponent / (base_kva * len(load["ports"]))
                        if not coefficient.is_zero():
                            laws[number].powers[fmpq(*float(exponent).as_integer_ratio())] += coefficient
        for number, corner, gain in step["hinges"]:
            laws[number].hinges.append((arb(corner), acb(*gain) / base_kva))
        return laws

    def _add_loads(self, step: Json) -> list[Port]:
        """A power c m² is the admittance conj(c). A port that draws anything else gets a current of its own."""
        ports = []
        for number, law in sorted(self._laws(step).items()):
            require(max(len(law.powers), len(law.hinges)) <= _MOST_TERMS, "a port's law has too many terms")
            pair = self.problem["ports"][number]
            admittance = law.powers.pop(fmpq(2), acb(0)).conjugate()
            self._flows(self.across(pair) * (admittance * self.watts / self.base_volts(pair)), *pair)
            if law.powers or law.hinges:
                ports.append(self._add_port(number, law))
        return ports
