"""The device tables of a study file. Powers and ratings are per phase."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sdpflow.network.feeder import Connection
from sdpflow.network.record import Label, Name, NonNegative, Number, Positive, Record


def _phases(value: Any) -> Any:
    if isinstance(value, list | tuple):
        value = "".join(map(str, value))
    letters = str(value).strip().lower().translate(str.maketrans("123", "abc", " ,."))
    if not letters or set(letters) - set("abc") or len(set(letters)) != len(letters):
        raise ValueError(f'should be some of the phases "abc", each once, but is {value!r}')
    return "".join(sorted(letters))


Phases = Annotated[str, BeforeValidator(_phases)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
LossCoefficient = Annotated[Number, Field(ge=0, lt=0.5)]


class Device(Record):
    name: Label
    phases: Phases | None = None
    connection: Connection | None = None
    """Wye by default, and delta on an ungrounded section."""


class _Converter(Device):
    q_min_kvar: Number | None = None
    q_max_kvar: Number | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.q_min_kvar is not None and self.q_max_kvar is not None and self.q_min_kvar > self.q_max_kvar:
            raise ValueError("q_min_kvar is above q_max_kvar")
        return self


class Sop(_Converter):
    buses: tuple[Name, Name]
    kva: NonNegative
    loss_coefficient: LossCoefficient = 0.0

    @model_validator(mode="after")
    def _two_buses(self) -> Self:
        if self.buses[0] == self.buses[1]:
            raise ValueError("needs two different buses")
        return self


class Unit(_Converter):
    """A device at one bus. With `element` it takes the place, and by default the ratings, of one in the feeder."""

    bus: Name | None = None
    element: Name | None = None
    kva: NonNegative | None = None

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if (self.bus is None) == (self.element is None):
            raise ValueError('needs either "bus" or "element"')
        if self.element is not None and (self.phases or self.connection):
            raise ValueError('takes its phases and connection from "element"')
        return self


class Der(Unit):
    control: Literal["pq", "q"] = "pq"


class Dg(Unit):
    kw: NonNegative | None = None
    power_factor: Annotated[Number, Field(ge=-1, le=1)] = 1.0
    """Positive injects reactive power, negative absorbs it."""
    control: Literal["fixed", "q", "curtail", "watt-var"] = "fixed"
    profile: Label | None = None
    kvar: NonNegative | None = None
    """What a watt-var curve absorbs at most; 44 % of `kva` by default, as in IEEE 1547."""
    watt_var: tuple[Fraction, Fraction] | None = None
    """The curve's two breakpoints, as fractions of `kw`. `reconfigure` designs them."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.power_factor == 0:
            raise ValueError("power_factor cannot be 0")
        if self.power_factor != 1 and self.control != "fixed":
            raise ValueError('power_factor needs control = "fixed"')
        if self.watt_var and (self.control != "watt-var" or self.watt_var[0] >= self.watt_var[1]):
            raise ValueError('watt_var needs control = "watt-var" and two rising breakpoints')
        return self


class Ess(Unit):
    kwh: NonNegative | None = None
    """In all, shared equally by the phases."""
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    soc_start: Fraction = 0.5
    loss_coefficient: LossCoefficient = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.soc_min <= self.soc_start <= self.soc_max:
            raise ValueError("needs soc_min <= soc_start <= soc_max")
        return self


class VoltVar(Device):
    """Sankur et al.'s (36): injects `kvar` at `v_low` and below, and absorbs it at `v_high` and above."""

    bus: Name
    kvar: NonNegative
    v_low: Positive = 0.95
    v_high: Positive = 1.05

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_low >= self.v_high:
            raise ValueError("v_low must be below v_high")
        return self
