"""The multipliers of each step: a study's scale factors, its seeded random draws, and its profiles."""

import zlib
from collections.abc import Sequence

import numpy as np

from sdpflow.errors import InputError, suggestion
from sdpflow.network.feeder import Generator, Load
from sdpflow.network.grid import Grid
from sdpflow.study.days import day_factors, kv_in_day
from sdpflow.study.device_phases import DevicePhase
from sdpflow.study.magnitudes import LARGEST
from sdpflow.study.study import Study

_ROUNDING = 1e-9


def follows_feeder(study: Study) -> bool:
    """Whether the feeder's own shapes are among the study's profiles."""
    horizon = study.settings.horizon
    if horizon is None:
        return False
    return "feeder" in ((horizon.profiles,) if isinstance(horizon.profiles, str) else horizon.profiles)


def _column(study: Study, name: str, where: str) -> np.ndarray:
    """A profile by its name, in any letter case."""
    if name in study.profiles:
        return study.profiles[name]
    by_lower = {key.lower(): values for key, values in study.profiles.items()}
    if (values := by_lower.get(name.strip().lower())) is None:
        hint = suggestion(name, study.profiles) or f"; the columns are {', '.join(list(study.profiles)[:12])}"
        raise InputError(f'{study.name}: {where}: the profiles have no column "{name}"{hint}')
    return values


class Scenario:
    """Every array that it gives has the steps as its first axis.

    No draw depends on the study's devices. The feeder's `served` loads and generators draw in their order, whether or
    not a device takes them over, and any other `dg` draws from a stream of its own, seeded with its name.
    """

    def __init__(self, study: Study, served: Sequence[Load | Generator]) -> None:
        self._study = study
        self._scale = study.settings.scale
        self._follows_feeder = follows_feeder(study)
        draws = np.random.default_rng(self._scale.seed).uniform(-1, 1, len(served)).tolist()
        self._draws = {(type(element), element.name): draw for element, draw in zip(served, draws, strict=True)}
        self._load_profile = self._common_load_profile()

    def _common_load_profile(self) -> np.ndarray | None:
        study = self._study
        horizon = study.settings.horizon
        if horizon is None:
            return None
        loads = {load.name for load in study.feeder.loads}
        if unknown := horizon.loads.keys() - loads:
            name = min(unknown)
            raise InputError(f'{study.name}: horizon.loads: unknown load "{name}"{suggestion(name, loads)}')
        return _column(study, horizon.load, "horizon.load") if horizon.load else None

    def _uncut_share(self, generator: Generator) -> float:
        """What `pv_spread` leaves of a generator's output."""
        return 1 - abs(self._draws[Generator, generator.name] * self._scale.pv_spread)

    def _level(self, element: Load | Generator) -> float:
        if isinstance(element, Generator):
            return self._scale.pv * self._uncut_share(element)
        if element.fixed:
            return 1.0
        return self._scale.load * (1 + self._draws[Load, element.name] * self._scale.load_spread)

    def _stated_profile(self, element: Load | Generator) -> np.ndarray | None:
        horizon = self._study.settings.horizon
        if horizon is None or not isinstance(element, Load):
            return None
        if element.name in horizon.loads:
            return _column(self._study, horizon.loads[element.name], "horizon.loads")
        return None if element.fixed else self._load_profile

    def follow(self, element: Load | Generator) -> tuple[Load | Generator, np.ndarray | float]:
        """The element with the rating that its multipliers refer to, and those of kW and kvar, up to (steps, 2).

        A profile that the study names for a load replaces the load's own day.
        """
        level = self._level(element)
        if (profile := self._stated_profile(element)) is not None:
            return element, level * profile[:, None]
        if self._follows_feeder and (day := day_factors(self._study.profiles, element)):
            return day[0], level * day[1]
        return element, level

    def output(self, row: DevicePhase, element: Generator | None) -> np.ndarray:
        """(steps, 2): a generator's active and reactive output as fractions of those at full output."""
        study = self._study
        output = np.ones((study.steps, 2))
        if self._scale.pv_spread and element is not None:
            output *= self._uncut_share(element)
        elif self._scale.pv_spread and row.control != "plant":
            own_stream = np.random.default_rng([self._scale.seed, zlib.crc32(row.device.encode())])
            output *= 1 - self._scale.pv_spread * own_stream.uniform()

        if row.profile is not None:
            output *= _column(study, row.profile, f'dg "{row.device}"')[:, None]
            over = np.flatnonzero(abs(row.power) * np.abs(output[:, 0]) > row.rating * (1 + _ROUNDING))
            if len(over):
                cause = f'profile "{row.profile}" takes it above its rating at step {over[0] + 1}'
                raise InputError(f'{study.name}: dg "{row.device}": {cause}')
        elif row.day is not None:
            output *= row.day
        return output

    def own_power(self, row: DevicePhase, element: Generator) -> np.ndarray:
        """(steps,) kW + j kvar: what an element would inject had the device not taken it over.

        If it has no day of its own, the device's profile stands for the weather.
        """
        rated, factors = self.follow(element)
        if row.inverter and row.inverter.control.available_kw is not None and np.ndim(factors) == 0:
            rated = rated.model_copy(update={"kw": row.inverter.control.available_kw})
        if row.profile is not None and np.ndim(factors) == 0:
            factors = factors * _column(self._study, row.profile, f'dg "{row.device}"')[:, None]
        return np.asarray(np.broadcast_to(factors, (self._study.steps, 2)) @ np.array([rated.kw, 1j * rated.kvar]))


def energy_prices(study: Study) -> np.ndarray:
    """The price of the sources' energy at each step: the column `horizon.price`, or else 1."""
    horizon = study.settings.horizon
    if horizon is None or horizon.price is None:
        return np.ones(study.steps)
    return _column(study, horizon.price, "horizon.price")


def step_weights(study: Study) -> np.ndarray:
    """What multiplies each step's terms: the column `horizon.weight`, or else 1."""
    horizon = study.settings.horizon
    if horizon is None or horizon.weight is None:
        return np.ones(study.steps)
    weights = _column(study, horizon.weight, "horizon.weight")
    where = f'{study.name}: horizon.weight: column "{horizon.weight}"'
    for step in np.flatnonzero((weights < 0) | (weights > LARGEST)):
        raise InputError(f"{where} should lie between 0 and {LARGEST:g}, but is {weights[step]:g} at step {step + 1}")
    if not weights.any():
        raise InputError(f"{where} is 0 at every step")
    return weights


def source_voltages(study: Study, grid: Grid) -> np.ndarray | None:
    """(steps, ideal voltages): `grid.emf` in each step, or None if no source follows a shape."""
    sources = grid.feeder.sources
    days = [kv_in_day(study.profiles, source) for source in sources] if follows_feeder(study) else []
    if all(kv is None for kv in days):
        return None
    ratios = [np.ones(study.steps) if kv is None else kv / s.kv_ln for s, kv in zip(sources, days, strict=True)]
    return np.asarray(grid.emf * np.repeat(ratios, [len(source.nodes) for source in sources], axis=0).T)
