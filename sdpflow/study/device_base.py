"""What the device tables share: a name and phases, reactive limits, and a place at a bus or in a feeder's element."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from sdpflow.network.feeder import Connection, Generator
from sdpflow.network.record import Extended, Label, Name, NonNegative, Number
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.placement import PortsByPhase, Site

_ROUNDING = 1e-12
"""Two ratings that differ by this share are the same one, converted to per unit and back."""


def _phases(value: Any) -> Any:
    if isinstance(value, list | tuple):
        value = "".join(map(str, value))
    letters = str(value).strip().lower().translate(str.maketrans("123", "abc", " ,."))
    if not letters or set(letters) - set("abc") or len(set(letters)) != len(letters):
        raise ValueError(f'should be some of the phases "abc", each once, but is {value!r}')
    return "".join(sorted(letters))


Phases = Annotated[str, BeforeValidator(_phases)]


class Device(Extended):
    table: ClassVar[str]
    """Its key in a study file."""

    name: Label
    """The device's name in results and in dotted keys."""
    phases: Phases | None = None
    """The phases to connect to, such as `"ac"`; by default all of the bus's."""
    connection: Connection | None = None
    """It is `"wye"` by default, and `"delta"` on an ungrounded section. Delta phases are `ab`, `bc` and `ca`."""

    def place(self, site: Site) -> Iterator[DevicePhase]:
        """One device phase for each phase of each of its converters."""
        raise NotImplementedError


class Converter(Device):
    """A device with a rating, and perhaps limits on its reactive power."""

    q_min_kvar: Number | None = None
    q_max_kvar: Number | None = None
    """These bound a dispatched reactive power."""
    balanced: bool = False
    """Whether its phases inject the same power; at each end, for a soft open point."""
    kva_cost: NonNegative | None = None
    kva_min: NonNegative | None = None
    """With a cost for a kVA on each phase, the rating is a decision, from `kva_min` or 0 up to `kva`."""

    _LATER_KEYS: ClassVar[tuple[str, ...]] = ("balanced", "kva_cost", "kva_min")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.q_min_kvar is not None and self.q_max_kvar is not None and self.q_min_kvar > self.q_max_kvar:
            raise ValueError("q_min_kvar is above q_max_kvar")
        if self.kva_min is not None and self.kva_cost is None:
            raise ValueError("kva_min needs kva_cost, which makes the rating a decision")
        return self

    def _sizing(
        self, site: Site, rating: float, capacity: float = 0.0, kwh_cost: float | None = None
    ) -> dict[str, Any]:
        """A device phase's `full_cost` and `least_size`, from its rating and its whole device's capacity."""
        if self.kva_cost is None and kwh_cost is None:
            return {}
        kva = rating * site.grid.base_kva
        kwh = capacity * site.grid.base_kva
        if (self.kva_min or 0.0) > kva * (1 + _ROUNDING):
            site.refuse(f"kva_min is above its rating of {kva:g} kVA")
        least_kva = 1.0 if self.kva_cost is None or not kva else (self.kva_min or 0.0) / kva
        least_kwh = 1.0 if kwh_cost is None or not kwh else 0.0
        full_cost = ((self.kva_cost or 0.0) * kva, (kwh_cost or 0.0) * kwh)
        return {"full_cost": full_cost, "least_size": (1.0 if least_kva > 1 - _ROUNDING else least_kva, least_kwh)}

    def _ratings(self, site: Site, rating: float) -> dict[str, Any]:
        """A device phase's rating, its reactive limits, whether it is balanced, and how it is sized."""
        q_min = -np.inf if self.q_min_kvar is None else site.per_unit(self.q_min_kvar)
        q_max = np.inf if self.q_max_kvar is None else site.per_unit(self.q_max_kvar)
        if q_min > rating or q_max < -rating:
            site.refuse("its reactive limits lie outside its rating")
        values = {"rating": rating, "q_min": q_min, "q_max": q_max, "balanced": self.balanced}
        return values | self._sizing(site, rating)


@dataclass(frozen=True)
class Spot:
    """Where one unit stands. A table with `element` may make many units."""

    name: str
    bus: str
    ports: PortsByPhase
    element: Generator | None
    """The feeder's own, which the unit takes over."""


class Unit(Converter):
    """A device at one bus. With `element` it takes the place, and by default the ratings, of one in the feeder."""

    keeps_kw_max: ClassVar[bool] = True
    """Whether the element's `kw_max` bounds the unit's active power."""

    bus: Name | None = None
    element: Name | None = None
    """The device stands at this bus, or takes over this element of the feeder."""
    kva: NonNegative | None = None
    """The converter's rating. A `dg`'s is by default just enough for its output."""

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if (self.bus is None) == (self.element is None):
            raise ValueError('needs either "bus" or "element"')
        if self.element is not None and (self.phases or self.connection):
            raise ValueError('takes its phases and connection from "element"')
        return self

    def _spots(self, site: Site) -> Iterator[Spot]:
        if self.bus is not None:
            yield Spot(self.name, self.bus, site.ports(self.bus), None)
            return
        elements = site.take_over(self.element or "")
        for element in elements:
            name = self.name if len(elements) == 1 else f"{self.name}:{element.name}"
            yield Spot(name, element.bus, site.element_ports(element), element)

    def _size(self, site: Site, spot: Spot, key: str, default: float | None = None) -> float:
        """In per unit: the table's own value, else each phase's share of the element's, else `default`."""
        if (own := getattr(self, key)) is not None:
            return site.per_unit(own)
        if (total := getattr(spot.element, key, None)) is not None:
            return site.per_unit(total / len(spot.ports))
        if default is None:
            site.refuse(f'"{key}" is required')
        return default

    def _kept_limits(self, site: Site, spot: Spot, rating: float, scale: float = 1.0) -> dict[str, Any]:
        """A device phase's `element`, its rating and its limits: the table's, and where it has none the element's."""
        values = self._ratings(site, rating)
        if (element := spot.element) is None:
            return values
        share = scale * site.per_unit(1 / len(spot.ports))
        if self.q_min_kvar is None and element.kvar_min is not None:
            values["q_min"] = min(share * element.kvar_min, values["q_max"])
        if self.q_max_kvar is None and element.kvar_max is not None:
            values["q_max"] = max(share * element.kvar_max, values["q_min"])
        if element.kw_max is not None and self.keeps_kw_max:
            values["p_min"] = -share * element.kw_max
            values["p_max"] = share * element.kw_max
        if element.kw_min is not None and self.keeps_kw_max:
            values["p_min"] = share * element.kw_min
        return values | {"element": element.name}
