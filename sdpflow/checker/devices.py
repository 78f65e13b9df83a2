"""One step's converters: their losses, their sizes, the links that join them, and the rules on their powers.

All of it is linear in symbols. A converter injects s = p + jq in shares of its rating, and has t = |s| and M = |s|². A
sized device has the shares "kva" and "kwh" of its largest ratings, for all the steps. A link has an "energy", and a
store with a loss has the DC power d = "discharge" − "charge", of which at most one is above 0.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from flint import arb

from .forms import Quantity, constant, symbol, total
from .schema import Json

Limit = Callable[[arb], Quantity]
"""A limit gives the room that is left when it is eased by some tolerance. It holds if that is not negative."""
Range = tuple[arb, arb]
SIZES = ("kva", "kwh")


@dataclass
class Link:
    """The symbol "energy" of a link equals `level`, and lies in `range`. A soft open point's is always 0."""

    level: Quantity
    range: Range


def _eased(room: Quantity, unit: arb, ease: arb) -> Quantity:
    """A limit whose room is a share of `unit`."""
    return room + constant(ease / unit)


def equation(name: str, value: Quantity, unit: arb) -> Iterator[tuple[str, Limit]]:
    yield f"{name} +", partial(_eased, value, unit)
    yield f"{name} -", partial(_eased, value * -1, unit)


def _ends_a_cycle(kwh: Json, step: int) -> bool:
    return bool((step + 1) % kwh["cycle"] == 0)


def energy_range(problem: Json, step: int, number: int) -> Range:
    """The range of a link's symbol "energy": what it holds above its least, or at the end of a cycle above its end."""
    kwh = problem["links"][number]["kwh"]
    if kwh is None or _ends_a_cycle(kwh, step):
        return arb(0), arb(0)
    least, most = kwh["range"]
    return arb(0), (arb(most) - least) / problem["base_kva"]


def lossy_stores(problem: Json) -> list[int]:
    """The numbers of the links whose stores have a loss."""
    return [k for k, link in enumerate(problem["links"]) if link["kwh"] and link["kwh"]["efficiency"] != [1, 1]]


def capital(problem: Json) -> Quantity:
    """What the sizes cost."""
    sizes = enumerate(problem["sizes"])
    return total(symbol(kind, 0, k) * cost for k, size in sizes for kind, cost in zip(SIZES, size["cost"], strict=True))


class Devices:
    def __init__(self, problem: Json, index: int) -> None:
        self._problem = problem
        self._index = index
        self._base_kva = arb(problem["base_kva"])
        self.ratings = [converter["kva"] / self._base_kva for converter in problem["converters"]]
        self.stores = lossy_stores(problem)
        self.links = [self._link(number, link) for number, link in enumerate(problem["links"])]
        self.limits = [*self._of_sizes(), *self._of_converters(), *self._of_stores()]

    def _own(self, kind: str, number: int) -> Quantity:
        return symbol(kind, self._index, number)

    def _size(self, kind: str, converter: int) -> Quantity:
        number = self._problem["converters"][converter]["size"]
        return constant(1) if number is None else symbol(kind, 0, number)

    def loss(self, number: int) -> Quantity:
        """What a converter loses, as a share of its rating."""
        converter = self._problem["converters"][number]
        by_power = self._own("t", number) * converter["loss"] + self._own("M", number) * converter["quadratic_loss"]
        return by_power + self._size("kva", number) * converter["idle_loss"]

    def rating_of(self, link: int) -> arb:
        return sum((self.ratings[k] for k in self._problem["links"][link]["converters"]), arb(0))

    def drain(self, link: int, kind: str = "p") -> Quantity:
        """Σ (p + loss) over a link's converters, in per unit; or the same with t in the place of p."""
        converters = self._problem["links"][link]["converters"]
        return total((self._own(kind, k) + self.loss(k)) * self.ratings[k] for k in converters)

    def _link(self, number: int, link: Json) -> Link:
        """A store starts each cycle at its start, and each other step where the last one left it."""
        drain, kwh = self.drain(number), link["kwh"]
        if kwh is None:
            return Link(drain, (arb(0), arb(0)))
        if number in self.stores:
            charging, discharging = map(arb, kwh["efficiency"])
            lost = self._own("charge", number) * (1 - charging) + self._own("discharge", number) * (1 / discharging - 1)
            drain += lost * self.rating_of(number)
        size = self._size("kwh", link["converters"][0]) * (1 / self._base_kva)
        least = size * kwh["range"][0]
        starts_a_cycle = _ends_a_cycle(kwh, self._index - 1)
        before = size * kwh["start"] if starts_a_cycle else least + symbol("energy", self._index - 1, number)
        datum = size * kwh["end"] if _ends_a_cycle(kwh, self._index) else least
        level = before - drain * self._problem["step_hours"] - datum
        return Link(level, energy_range(self._problem, self._index, number))

    def _of_sizes(self) -> Iterator[tuple[str, Limit]]:
        for number, size in enumerate(self._problem["sizes"]):
            for kind, least in zip(SIZES, size["least"], strict=True):
                yield f"least {kind} {number}", partial(_eased, symbol(kind, 0, number) - constant(least), arb(1))
                yield f"most {kind} {number}", partial(_eased, constant(1) - symbol(kind, 0, number), arb(1))

    def _of_converters(self) -> Iterator[tuple[str, Limit]]:
        """A sized converter has t ≤ size. A balanced one equals its first phase, and a shared one an earlier step."""
        converters = zip(self._problem["converters"], self._problem["steps"][self._index]["converters"], strict=True)
        for k, (converter, now) in enumerate(converters):
            if converter["size"] is not None:
                yield f"size {k}", partial(_eased, self._size("kva", k) - self._own("t", k), self.ratings[k])
            for kind, step in zip("pq", now["as_in_step"], strict=True):
                if (first := converter["balanced_with"]) is not None:
                    apart = self._own(kind, k) - self._own(kind, first)
                    yield from equation(f"balanced {kind} {k}", apart, self.ratings[first])
                if step is not None:
                    apart = self._own(kind, k) - symbol(kind, step, k)
                    yield from equation(f"shared {kind} {k}", apart, self.ratings[k])

    def _of_stores(self) -> Iterator[tuple[str, Limit]]:
        """A sized store has room for its energy. A lossy one has d = Σ (p + loss), and so |d| ≤ Σ (t + loss)."""
        for number, link in enumerate(self._problem["links"]):
            first = link["converters"][0]
            if link["kwh"] and self._problem["converters"][first]["size"] is not None:
                room = self._size("kwh", first) * self.links[number].range[1] - self._own("energy", number)
                yield f"capacity {first}", partial(_eased, room, arb(1))
            if number in self.stores:
                rating = self.rating_of(number)
                charge, discharge = self._own("charge", number), self._own("discharge", number)
                yield from equation(f"drain {first}", discharge - charge - self.drain(number) * (1 / rating), rating)
                room = self.drain(number, "t") * (1 / rating) - discharge - charge
                yield f"throughput {first}", partial(_eased, room, rating)
