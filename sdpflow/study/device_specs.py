"""The device tables of a study file, and how each becomes device phases. Powers and ratings are per phase."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sdpflow.network.feeder import Generator
from sdpflow.network.record import Label, Name, NonNegative, Number
from sdpflow.study.days import day_factors
from sdpflow.study.device_base import Converter, Spot, Unit
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.placement import Site

_WATT_VAR_SHARE = 0.44
"""Of its rating: what IEEE 1547 wants an inverter to be able to absorb."""
_ROUNDING = 1e-6
"""An output that passes its rating by this share is taken to equal it."""
_DEFAULT_SOC = {"soc_min": 0.0, "soc_max": 1.0, "soc_start": 0.5}


Fraction = Annotated[Number, Field(ge=0, le=1)]
LossCoefficient = Annotated[Number, Field(ge=0, lt=0.5)]
Efficiency = Annotated[Number, Field(gt=0, le=1)]
DcLink = Literal["per-phase", "shared"]


def _link(device: "Sop | Ess", phase: str) -> str:
    """The label of a phase's DC link. The links of a balanced device all carry the same, so one stands for them."""
    return "all" if device.dc_link == "shared" or device.balanced else phase


def _losses(device: "Sop | Ess", site: Site) -> dict[str, Any]:
    """A device phase's three coefficients of loss."""
    if device.idle_loss + device.loss_coefficient + 2 * device.quadratic_loss >= 0.5:
        site.refuse("idle_loss + loss_coefficient + 2 × quadratic_loss should be below 0.5; each is a fraction")
    return {"loss": device.loss_coefficient, "idle_loss": device.idle_loss, "quadratic_loss": device.quadratic_loss}


class Sop(Converter):
    """A converter at each of `buses`, joined on their DC side."""

    table = "sop"

    buses: Annotated[tuple[Name, ...], Field(min_length=1)]
    """One or more buses; usually two. One bus with a shared link makes a phase balancer."""
    kva: NonNegative
    """The rating of each converter."""
    loss_coefficient: LossCoefficient = 0.0
    """Each converter loses this share of its apparent power."""
    dc_link: DcLink | None = None
    """With `"per-phase"`, Li's default, active power moves only within each phase. With `"shared"` it moves between
    phases too, and the buses may have different phases."""
    idle_loss: LossCoefficient = 0.0
    """Each converter also loses this share of its rating, even when idle."""
    quadratic_loss: LossCoefficient = 0.0
    """Each converter also loses this share of its rating × (apparent power / rating)²."""

    _LATER_KEYS = (*Converter._LATER_KEYS, "idle_loss", "quadratic_loss")

    @model_validator(mode="after")
    def _different_buses(self) -> Self:
        bus, count = Counter(self.buses).most_common(1)[0]
        if count > 1:
            raise ValueError(f'names bus "{bus}" twice, but a link joins two different buses')
        return self

    def rated(self, kva: float) -> Self:
        """The same device with another rating. If its size was held at the old one, it is held at the new."""
        return self.model_copy(update={"kva": kva, "kva_min": kva if self.kva_min == self.kva else self.kva_min})

    def place(self, site: Site) -> Iterator[DevicePhase]:
        ends = {bus: site.ports(bus) for bus in self.buses}
        if self.dc_link != "shared" and len({tuple(phase[0] for phase in ports) for ports in ends.values()}) > 1:
            bus = min(ends, key=lambda bus: len(ends[bus]))
            site.refuse(
                f'bus "{bus}" has only phase {", ".join(ends[bus])}, but a soft open point needs the same phases at '
                'every end; choose them with "phases", or set dc_link = "shared"'
            )
        ratings = self._ratings(site, site.per_unit(self.kva)) | _losses(self, site)
        for bus, ports in ends.items():
            for phase, nodes in ports.items():
                link = _link(self, phase[0])  # "ab" at a delta end goes with "a" at a wye end
                yield DevicePhase(self.name, bus, phase, nodes, "sop", link=link, **ratings)


class Der(Unit):
    table = "der"

    control: Literal["pq", "q"] = "pq"
    """With `"pq"` both powers are dispatched, and with `"q"` only the reactive one."""

    def place(self, site: Site) -> Iterator[DevicePhase]:
        for spot in self._spots(site):
            ratings = self._kept_limits(site, spot, self._size(site, spot, "kva"))
            for phase, nodes in spot.ports.items():
                yield DevicePhase(spot.name, spot.bus, phase, nodes, self.control, **ratings)


class Dg(Unit):
    table = "dg"
    keeps_kw_max = False  # it never passes its available power

    kw: NonNegative | None = None
    """The available power."""
    power_factor: Annotated[Number, Field(ge=-1, le=1)] = 1.0
    """A negative one absorbs reactive power."""
    control: Literal["fixed", "q", "curtail", "watt-var"] = "fixed"
    """With `"q"` its reactive power is dispatched, and with `"curtail"` its active power may also be cut to 0. With
    `"watt-var"` it absorbs reactive power along a curve."""
    profile: Label | None = None
    """The column of the horizon that scales `kw`."""
    kvar: NonNegative | None = None
    """What a watt-var curve absorbs at most; 44 % of `kva` by default, as in IEEE 1547, and never beyond `kva`."""
    watt_var: tuple[Fraction, Fraction] | None = None
    """The shares of `kw` at which the curve starts and reaches `kvar`. If none are given, `reconfigure` designs
    them."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.power_factor == 0:
            raise ValueError("power_factor cannot be 0")
        if self.power_factor != 1 and self.control != "fixed":
            raise ValueError('power_factor needs control = "fixed"')
        if self.watt_var and (self.control != "watt-var" or self.watt_var[0] >= self.watt_var[1]):
            raise ValueError('watt_var needs control = "watt-var" and two rising breakpoints')
        if self.kva_cost is not None and self.control not in ("q", "curtail"):
            raise ValueError('kva_cost needs control = "q" or "curtail"')
        return self

    def place(self, site: Site) -> Iterator[DevicePhase]:
        scale = site.pv_scale
        for found in self._spots(site):
            spot, day = self._with_own_day(site, found)
            power = self._full_output(site, spot)
            absorbed = self._most_absorbed(site, spot, power.real)
            outputs = np.array([power]) if day is None else day @ np.array([power.real, 1j * power.imag])
            rating = self._rating(site, spot, outputs, absorbed)
            values = self._kept_limits(site, spot, rating * scale, scale)
            values["power"] = power * scale
            if spot.element and spot.element.kvar_above_kw is not None and values["q_min"] <= 0 <= values["q_max"]:
                values["q_above_p"] = site.per_unit(spot.element.kvar_above_kw / len(spot.ports)) * scale
            values["profile"] = self.profile
            values["day"] = day
            values["restated"] = self.kw is not None or self.profile is not None
            values["curve"] = (*(self.watt_var or (np.nan, np.nan)), absorbed * scale)
            for phase, nodes in spot.ports.items():
                yield DevicePhase(spot.name, spot.bus, phase, nodes, self.control, **values)

    def _keeps_own_kvar(self, spot: Spot) -> bool:
        return spot.element is not None and self.power_factor == 1 and self.control == "fixed"

    def _with_own_day(self, site: Site, spot: Spot) -> tuple[Spot, np.ndarray | None]:
        """If the unit follows its element's day: the element as rated for it, and the (steps, 2) multipliers."""
        if spot.element is None or self.profile is not None or site.feeder_days is None:
            return spot, None
        if (day := day_factors(site.feeder_days, spot.element)) is None:
            return spot, None
        rated, factors = day
        return replace(spot, element=rated), factors if self._keeps_own_kvar(spot) else factors[:, [0, 0]]

    def _full_output(self, site: Site, spot: Spot) -> complex:
        """Li's (20) and (21): p, and q = p tan θ. A fixed unit with no power factor keeps its element's q."""
        p = self._size(site, spot, "kw")
        if spot.element and self._keeps_own_kvar(spot):
            return complex(p, site.per_unit(spot.element.kvar / len(spot.ports)))
        return complex(p, p * np.tan(np.arccos(abs(self.power_factor))) * np.sign(self.power_factor))

    def _most_absorbed(self, site: Site, spot: Spot, p: float) -> float:
        """By a watt-var curve."""
        if self.kvar is not None:
            return site.per_unit(self.kvar)
        absorbed = _WATT_VAR_SHARE * self._size(site, spot, "kva", default=p)
        if spot.element is None or spot.element.kvar_min is None:
            return absorbed
        return min(absorbed, max(site.per_unit(-spot.element.kvar_min / len(spot.ports)), 0.0))

    def _rating(self, site: Site, spot: Spot, outputs: np.ndarray, absorbed: float) -> float:
        """Li's (22) must hold at each of `outputs`. With no `kva`, the rating is just enough for that.

        OpenDSS lets a Generator pass its own kVA, so an element that the table leaves as it is, is never refused.
        """
        peak = float(np.abs(outputs).max())
        enough = abs(peak - 1j * absorbed) if self.control == "watt-var" else peak
        rating = self._size(site, spot, "kva", default=enough)
        as_it_is = spot.element is not None and self.kva is None and self.kw is None and self.power_factor == 1
        kva = site.grid.base_kva
        if peak > rating * (1 + _ROUNDING) and not as_it_is:
            site.refuse(f"its output of {peak * kva:.7g} kVA is above its rating of {rating * kva:.7g} kVA")
        rating = max(rating, peak)

        limits = self._ratings(site, rating)
        beyond = np.abs(outputs.imag - np.clip(outputs.imag, limits["q_min"], limits["q_max"]))
        if self.control == "fixed" and beyond.max() > _ROUNDING * rating:
            kvar = outputs.imag[beyond.argmax()] * kva
            site.refuse(f"its power factor gives {kvar:g} kvar, outside its reactive limits")
        return rating


class Ess(Unit):
    """A battery. Each DC link has a store of its own."""

    table = "ess"

    kwh: NonNegative | None = None
    """The total capacity, which the phases share equally."""
    soc_min: Fraction | None = None
    soc_max: Fraction | None = None
    soc_start: Fraction | None = None
    """The least, the most and the first state of charge: by default the element's own, or 0, 1 and 0.5."""
    loss_coefficient: LossCoefficient = 0.0
    dc_link: DcLink | None = None
    idle_loss: LossCoefficient = 0.0
    quadratic_loss: LossCoefficient = 0.0
    """These are as for a soft open point. Each link has its own store."""
    soc_end: Fraction | None = None
    """By default the store ends as it starts."""
    charge_efficiency: Efficiency | None = None
    discharge_efficiency: Efficiency | None = None
    """By default these are the element's own, or 1. A store never charges and discharges at once."""
    kwh_cost: NonNegative | None = None
    """The cost of a kWh. With it the capacity is a decision, from 0 up to `kwh`."""

    _LATER_KEYS = (*Sop._LATER_KEYS, "soc_end", "charge_efficiency", "discharge_efficiency", "kwh_cost")

    @model_validator(mode="before")
    @classmethod
    def _default_states(cls, table: Any) -> Any:
        return _DEFAULT_SOC | table if isinstance(table, dict) and table.get("element") is None else table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("soc_start", "soc_end"):
            stated = [soc for soc in (self.soc_min, getattr(self, key), self.soc_max) if soc is not None]
            if stated != sorted(stated):
                raise ValueError(f"needs soc_min <= {key} <= soc_max")
        return self

    def _states_of_charge(self, element: Generator | None) -> tuple[float, float, float, float]:
        """The least, the most, the first and the last state of charge. The element's give way to the table's."""
        own = {"soc_min": element.soc_min, "soc_start": element.soc} if element else {}
        default = _DEFAULT_SOC | {key: soc for key, soc in own.items() if soc is not None}
        most = default["soc_max"] if self.soc_max is None else self.soc_max
        first = self.soc_start
        if first is None:
            first = min(max(default["soc_start"], self.soc_min or 0.0), most)
        last = first if self.soc_end is None else self.soc_end
        least = min(default["soc_min"], first, last) if self.soc_min is None else self.soc_min
        return least, most, first, last

    def _efficiencies(self, element: Generator | None) -> tuple[float, ...]:
        """The efficiencies in charging and in discharging: the table's, or else the element's, or else 1."""
        keys = ("charge_efficiency", "discharge_efficiency")
        return tuple(getattr(self, key) or getattr(element, key, None) or 1.0 for key in keys)

    def place(self, site: Site) -> Iterator[DevicePhase]:
        for spot in self._spots(site):
            values = self._kept_limits(site, spot, self._size(site, spot, "kva"))
            capacity = self._size(site, spot, "kwh") if self.kwh is None else site.per_unit(self.kwh) / len(spot.ports)
            least, most, first, last = (soc * capacity for soc in self._states_of_charge(spot.element))
            values |= {"energy": (least, most, first), "final_energy": last, "capacity": capacity}
            values |= {"efficiency": self._efficiencies(spot.element)} | _losses(self, site)
            values |= self._sizing(site, values["rating"], capacity * len(spot.ports), self.kwh_cost)
            for phase, nodes in spot.ports.items():
                yield DevicePhase(spot.name, spot.bus, phase, nodes, "ess", link=_link(self, phase), **values)
