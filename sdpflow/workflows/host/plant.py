"""The plant that is to be hosted, and the study in which its size is the only thing to maximise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sdpflow.errors import InputError, suggestion
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.device_specs import Dg
from sdpflow.study.options import Options
from sdpflow.study.placement import Site
from sdpflow.study.study import Study
from sdpflow.study.weights import Objective

NAME = "the plant"
_GAP = 1e-3
"""Unless the study sets its own tolerance, a bound this near to the capacity is near enough."""


class _LargestPlant(Objective):
    @property
    def weights(self) -> dict[str, float]:
        return {"plant": 1.0}


class _PlantTable(Dg):
    """A plant of `least_kw` to `most_kw` on all its phases together. `output` has a multiplier for each step."""

    table = "host"

    bus: str
    least_kw: float
    most_kw: float
    kvar_per_kw: float
    output: tuple[float, ...]

    def place(self, site: Site) -> Iterator[DevicePhase]:
        ports = site.ports(self.bus)
        peak = max(self.output)
        day = np.repeat(np.array(self.output)[:, None] / peak, 2, axis=1)
        power = site.per_unit(peak * self.least_kw / len(ports)) * complex(1.0, self.kvar_per_kw)
        growth = self.most_kw / self.least_kw * (1 if self.balanced else len(ports))
        q_min, q_max = sorted((power.imag * day.min() * self.balanced, power.imag * growth))
        rating = abs(power) * growth
        for phase, nodes in ports.items():
            yield DevicePhase(
                self.name,
                self.bus,
                phase,
                nodes,
                "plant",
                rating,
                q_min,
                q_max,
                power=power,
                day=day,
                balanced=self.balanced,
            )


@dataclass(frozen=True)
class Plant:
    """What kind of plant is to be hosted. Its fields are the arguments of `sdpflow.host`."""

    power_factor: float = 1.0
    profile: str | None = None
    phases: str | None = None
    connection: str | None = None
    balanced: bool = True

    def output(self, study: Study) -> np.ndarray:
        """The plant's output in each step, as a multiple of its size. A profile's negative values count as 0."""
        if self.profile is None:
            return np.ones(study.steps)
        where = f'{study.name}: host: profile "{self.profile}"'
        if study.settings.horizon is None:
            raise InputError(f"{where} needs a [horizon]")
        if self.profile not in study.profiles:
            hint = suggestion(self.profile, study.profiles)
            raise InputError(f"{where} is not a column of numbers in the horizon's profiles{hint}")
        if not (study.profiles[self.profile] > 0).any():
            raise InputError(f"{where} is never above 0, so a plant of any size would fit")
        return np.maximum(study.profiles[self.profile], 0.0)

    def table(self, study: Study, bus: str, least_kw: float, most_kw: float) -> _PlantTable:
        """The plant as a device of the study, with a size in this range."""
        if not 0 < abs(self.power_factor) <= 1:
            cause = f"should lie between −1 and 1 and not be 0, but is {self.power_factor:g}"
            raise InputError(f"{study.name}: host: power_factor {cause}")
        keys = {"name": NAME, "bus": bus, "least_kw": least_kw, "most_kw": most_kw, "balanced": self.balanced}
        keys |= {"phases": self.phases, "connection": self.connection, "output": self.output(study).tolist()}
        keys["kvar_per_kw"] = float(np.tan(np.arccos(abs(self.power_factor))) * np.sign(self.power_factor))
        return _PlantTable.parse(keys, f"{study.name}: host")

    def added_to(self, study: Study, bus: str, least_kw: float, most_kw: float) -> Study:
        """The study with the plant in it, and with the plant's output as its whole objective."""
        settings = study.settings
        options = settings.options
        if options.gap_tolerance == Options().gap_tolerance:
            options = options.model_copy(update={"gap_tolerance": _GAP})
        changes = {
            "dg": (*settings.dg, self.table(study, bus, least_kw, most_kw)),
            "objective": _LargestPlant(),
            "options": options,
        }
        return replace(study, settings=settings.model_copy(update=changes))
