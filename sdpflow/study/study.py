"""A study: the settings of a study file, with the feeder and the profiles that they name."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Field, field_validator, model_validator

from sdpflow.network.caps import MAX_STEPS
from sdpflow.network.feeder import Feeder
from sdpflow.network.record import Count, Extended, Label, Name, NonNegative, Number, Positive, Record
from sdpflow.study.device_base import Device
from sdpflow.study.device_specs import Der, Dg, Ess, Sop
from sdpflow.study.magnitudes import check_magnitudes
from sdpflow.study.options import Options
from sdpflow.study.volt_var import VoltVar
from sdpflow.study.weights import Objective

FORMAT = 1
"""The version of study files, feeder files and saved results."""

Seed = Annotated[int, Field(ge=0)]


class VoltageLimit(Record):
    """Voltage limits for some `buses`, or for every bus whose base is `kv_ln`."""

    buses: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    kv_ln: Positive | None = None
    v_min: NonNegative | None = None
    v_max: Positive | None = None

    @cached_property
    def named_buses(self) -> frozenset[str]:
        return frozenset(self.buses or ())

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.buses is None) == (self.kv_ln is None):
            raise ValueError('needs exactly one of "buses" and "kv_ln"')
        if self.v_min is None and self.v_max is None:
            raise ValueError('needs "v_min", "v_max" or both')
        if self.v_min is not None and self.v_max is not None and self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min}) must be below v_max ({self.v_max})")
        return self


class Limits(Record):
    v_min: NonNegative | None = None
    v_max: Positive | None = None
    """These bound each phase's voltage to ground, in per unit, at every bus but a source's. On an ungrounded section
    they bound the line-to-line voltages over √3."""
    voltage: tuple[VoltageLimit, ...] | None = None
    """These tables give some `buses`, or one `kv_ln`, their own `v_min` and `v_max`."""
    i_max_a: Positive | None = None
    """The most current at either end of any conductor of any line, charging included, in amperes."""
    line_ratings: bool = False
    """Each line's rating in the feeder replaces `i_max_a`. OpenDSS gives an unrated line 400 A."""
    line_amps: dict[Name, Positive] = Field(default_factory=dict)
    """Limits for single lines, such as `{ l115 = 600 }`, which replace both keys above."""
    reference: Literal["ground", "neutral"] | None = None
    """Voltage limits are measured from the `"ground"` by default, or from the `"neutral"` where a bus has one."""
    vuf_max: Positive | None = None
    """The largest voltage unbalance factor at any three-phase bus: 0.02 for 2 %."""
    neutral_v_max: Positive | None = None
    """The most voltage from an explicit neutral to ground, in per unit. Ungrounded sections are left out."""
    transformer_ratings: bool | None = None
    """If true, each coil of every transformer and regulator is held to its rated current."""

    @field_validator("vuf_max")
    @classmethod
    def _a_fraction(cls, value: float | None) -> float | None:
        if value is not None and value >= 1:
            raise ValueError(f"should be a fraction below 1, but is {value:g}; for {value:g} % write {value / 100:g}")
        return value

    @field_validator("neutral_v_max")
    @classmethod
    def _in_per_unit(cls, value: float | None) -> float | None:
        if value is not None and value >= 1:
            raise ValueError(f"should be in per unit of the phase voltage, and so below 1, but is {value:g}")
        return value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.v_min is not None and self.v_max is not None and self.v_min >= self.v_max:
            raise ValueError(f"v_min ({self.v_min}) must be below v_max ({self.v_max})")
        return self


class Scale(Record):
    load: NonNegative = 1.0
    """It multiplies every load."""
    pv: NonNegative = 1.0
    """Scales the power and the rating of every `dg` and of the feeder's generators."""
    load_spread: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """Each load gets its own factor, drawn with `seed` from 1 ± this."""
    pv_spread: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """Each generator's output is cut by its own share, drawn between 0 and this."""
    seed: Seed = 0
    """The seed of both spreads. A `dg`'s draw depends on its name or element, so a new device changes no other."""


class Match(Record):
    """What the match terms compare: the ends of a `tie`, two `buses`, or a `bus` and a balanced target."""

    tie: Name | None = None
    buses: tuple[Name, Name] | None = None
    """The match terms compare the ends of this line, or these two buses."""
    bus: Name | None = None
    v_pu: Positive = 1.0
    angle_deg: Number = 0.0
    """Or they compare this bus with a balanced target, whose phase a has this angle."""

    @model_validator(mode="after")
    def _one(self) -> Self:
        if sum(value is not None for value in (self.tie, self.buses, self.bus)) != 1:
            raise ValueError('needs exactly one of "tie", "buses" and "bus"')
        return self


class Switches(Record):
    open: tuple[Name, ...] = ()
    close: tuple[Name, ...] = ()
    """The lines to open and to close. Every model takes a meshed feeder."""
    sequence: tuple[Name, ...] = ()
    """Open ties to close in turn. `solve` dispatches before each, with the match terms across that tie."""
    choose: Literal["all", "switches"] | tuple[Name, ...] | None = None
    """The lines among which `solve` chooses a radial topology: a list, `"all"`, or `"switches"` for those that are open
    or marked so."""

    @field_validator("choose", mode="before")
    @classmethod
    def _lines_or_a_word(cls, value: Any) -> Any:
        if value is None or (isinstance(value, str) and value in ("all", "switches")):
            return value
        if not isinstance(value, list | tuple):
            raise ValueError(f'should be "all", "switches" or a list of lines, but is {value!r}')
        return value or None

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for name in set(self.close) & {*self.open, *self.sequence}:
            raise ValueError(f'line "{name}" is both closed and open')
        if len(set(self.sequence)) != len(self.sequence):
            raise ValueError("sequence names a line twice")
        return self


Mode = Literal["fixed", "local", "remote"]
"""A tap or a capacitor stays where it is, is moved by the feeder's own control, or is a decision."""


class Controls(Record):
    """The mode of every element that has no table of its own."""

    regulators: Mode = "fixed"
    capacitors: Mode = "fixed"
    """The mode of them all: `"fixed"`, `"local"` or `"remote"`."""
    inverters: Literal["fixed", "local"] = "fixed"
    """With `"local"` the feeder's inverters follow their curves."""


class RegulatorSetting(Record):
    """The tap or the mode of one regulator."""

    name: Name
    """A regulator control, or its transformer."""
    tap: int | None = None
    """OpenDSS's tap number. It holds, whatever the control, in every command but `reconfigure`."""
    control: Mode | None = None
    """The mode of this regulator alone."""
    v_ref: Positive | None = None
    bandwidth: Positive | None = None
    """These replace its own set point and band, in per unit."""


class CapacitorSetting(Record):
    name: Name
    steps_on: Annotated[int, Field(ge=0)] | None = None
    """The number of steps that are on. It holds, whatever the control."""
    control: Mode | None = None


class ProfileFile(Record):
    file: str
    minutes: Positive | None = None
    """The time between rows, for a table with no time column."""


class Horizon(Record):
    profiles: str | tuple[str | ProfileFile, ...]
    """A table, `"feeder"`, `"synthetic"`, or a list of tables and `"feeder"`."""
    step_minutes: Positive = 60.0
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] | None = None
    """The length of a step, and how many there are."""
    start_hour: NonNegative = 0.0
    """Where the feeder's own shapes, or the synthetic ones, start."""
    mode: Literal["daily", "yearly"] | None = None
    """Whether to follow OpenDSS's `"daily"` or `"yearly"` run; by default the one that suits the shapes."""
    average: bool | None = None
    """Whether a step is the mean of the feeder's shapes. A script's is by default their value at its end."""
    load: Label | None = None
    """The column that scales every load."""
    loads: dict[Name, Label] = Field(default_factory=dict)
    """Columns for single loads, such as `{ s65a = "shop" }`."""
    price: Label | None = None
    """The column that prices the sources' energy in `energy_cost`. It may be negative, and is otherwise 1."""
    seed: Seed = 0
    """The seed of the synthetic day."""
    weight: Label | None = None
    """The column that multiplies each step's terms: the hours that the step stands for, or its probability."""
    shared: tuple[Label, ...] | None = None
    """The devices, and remote regulators and capacitors, whose setting is the same in every step."""
    cycle_steps: Count | None = None
    """Storage starts afresh after so many steps: by default a day if weighted steps make whole days."""


class Reconfiguration(Record):
    switches: Literal["all"] | tuple[Name, ...] | None = None
    """The lines that may switch: a list or `"all"`; by default those that are open or marked as switches."""
    period_starts_h: tuple[NonNegative, ...] = (0.0,)
    """When each period starts, in hours from the start of the horizon."""
    interval_minutes: Positive = 15.0
    samples_per_interval: Count = 2
    seed: Seed = 0
    """The program sees only so many steps of each interval, drawn with this seed."""
    mip_gap: Annotated[Number, Field(ge=0, lt=1)] = 1e-4
    """The search stops at this relative gap."""
    time_limit_s: Positive = 300.0
    """The limit on each period's search. The AC replays may take a fifth as long again."""
    enumerate_up_to: Annotated[int, Field(ge=0, le=10**7)] | None = None
    """So many radial topologies are taken in turn; more go into a single program. By default it suits the study."""
    refine: bool = True
    """Whether to rank and repair plans in the AC power flow, or to return the linear model's best as it is."""

    @field_validator("period_starts_h")
    @classmethod
    def _rising(cls, starts: tuple[float, ...]) -> tuple[float, ...]:
        if not starts or starts[0] != 0 or np.any(np.diff(starts) <= 0):
            raise ValueError("should start at 0 and rise")
        return starts


class Settings(Extended):
    """The contents of a study file."""

    format: int
    feeder: Label
    description: str = ""
    base_kva: Positive = 1000.0
    limits: Limits = Limits()
    objective: Objective = Objective(loss=1.0)
    scale: Scale = Scale()
    match: Match | None = None
    switches: Switches = Switches()
    sop: tuple[Sop, ...] = ()
    dg: tuple[Dg, ...] = ()
    der: tuple[Der, ...] = ()
    ess: tuple[Ess, ...] = ()
    volt_var: tuple[VoltVar, ...] = ()
    regulator: tuple[RegulatorSetting, ...] = ()
    capacitor: tuple[CapacitorSetting, ...] = ()
    controls: Controls | None = None
    horizon: Horizon | None = None
    reconfiguration: Reconfiguration = Reconfiguration()
    options: Options = Options()

    _LATER_KEYS = ("capacitor",)

    @property
    def inverters_act(self) -> bool:
        """Whether the feeder's inverters follow their own curves."""
        return self.controls is not None and self.controls.inverters == "local"

    @property
    def devices(self) -> tuple[Device, ...]:
        """Those of every device table, in the order of the tables above."""
        return tuple(device for table in DEVICE_TABLES for device in getattr(self, table))

    @field_validator("format")
    @classmethod
    def _known(cls, version: int) -> int:
        if version != FORMAT:
            raise ValueError(f"this release of sdpflow reads format {FORMAT}, not {version}")
        return version

    @field_validator("objective", mode="before")
    @classmethod
    def _loss_by_default(cls, table: Any) -> Any:
        return {"loss": 1.0} if table == {} else table

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_magnitudes(self)
        for name, count in Counter(device.name for device in self.devices).most_common(1):
            if count > 1:
                raise ValueError(f'{count} devices are named "{name}"')
        if self.horizon is None:
            for ess in self.ess:
                raise ValueError(f'ess "{ess.name}": storage needs a [horizon]')
            for dg in self.dg:
                if dg.profile is not None:
                    raise ValueError(f'dg "{dg.name}": a profile needs a [horizon]')
        elif self.switches.sequence:
            raise ValueError("switches: a sequence of closings cannot be combined with a [horizon]")
        for device in self.devices if len(self.switches.sequence) > 1 else ():
            if getattr(device, "kva_cost", None) is not None:
                raise ValueError(f'{device.table} "{device.name}": kva_cost cannot be combined with several closings')
        matched = {"magnitude_match", "angle_match"} & set(self.objective.weights)
        if matched and self.match is None and not self.switches.sequence:
            raise ValueError(f"objective: {min(matched)} needs a [match] table or switches.sequence")
        return self

    def to_dict(self) -> dict[str, Any]:
        """Plain data that `parse` reads back and that TOML can hold."""
        return self.model_dump(mode="json", exclude_none=True)


DEVICE_TABLES = tuple(
    key
    for key, declared in Settings.model_fields.items()
    if any(isinstance(item, type) and issubclass(item, Device) for item in get_args(declared.annotation))
)
"""The keys of `Settings` that hold devices."""


@dataclass(frozen=True, eq=False)
class Study:
    """A validated study. Make one with `sdpflow.load`."""

    name: str
    """The case or file name, as messages and results show it."""
    settings: Settings
    feeder: Feeder = field(repr=False)
    profiles: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    """Columns with one value per step. The feeder's shape "s" gives the columns "s" and, if it has one, "s:q"."""
    folder: Path = field(default=Path(), repr=False)
    """Where the file names in `settings` start from."""
    notes: tuple[str, ...] = field(default=(), repr=False)
    """What was assumed in reading the profiles."""
    tables: Mapping[str, str] = field(default_factory=dict, repr=False)
    """Profile tables that came from Python, as CSV text, by the names that stand for them in `settings`."""

    @property
    def steps(self) -> int:
        return len(next(iter(self.profiles.values()))) if self.profiles else 1

    @property
    def step_hours(self) -> float:
        return self.settings.horizon.step_minutes / 60 if self.settings.horizon else 1.0
