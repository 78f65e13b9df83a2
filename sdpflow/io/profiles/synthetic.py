"""A made-up day of load and sunshine, minute by minute. It is shaped like real data but measures nothing."""

import numpy as np

MINUTES = 24 * 60
HOMES = 25
PV_SITES = 5

_HOURS = (np.arange(MINUTES) + 0.5) / 60
_SUNRISE = 6.0
_SUNSET = 19.0


def _bump(centre_h: float, width_h: float) -> np.ndarray:
    """A bell curve that wraps round midnight."""
    return np.exp(-0.5 * (((_HOURS - centre_h + 12) % 24 - 12) / width_h) ** 2)


def _routine(morning_h: float, evening_h: float, daytime: float) -> np.ndarray:
    return 0.42 + 0.25 * _bump(morning_h, 1.3) + daytime * _bump(13.0, 3.0) + 0.55 * _bump(evening_h, 2.2)


def _home(rng: np.random.Generator) -> np.ndarray:
    """A household's routine, and appliances that it tends to switch on when it is busy."""
    routine = _routine(rng.normal(7.5, 0.8), rng.normal(19.3, 1.2), rng.uniform(0.0, 0.35))
    power = routine.copy()
    for start in rng.choice(MINUTES, size=rng.integers(8, 20), p=routine**2 / (routine**2).sum()):
        power[np.arange(start, start + rng.integers(5, 60)) % MINUTES] += rng.uniform(0.1, 0.8)
    return rng.uniform(0.6, 1.4) * power


def _clear_sky() -> np.ndarray:
    return np.sin(np.pi * np.clip((_HOURS - _SUNRISE) / (_SUNSET - _SUNRISE), 0, 1)).round(12) ** 1.5


def _site(rng: np.random.Generator, clouds: int) -> np.ndarray:
    power = _clear_sky()
    for _ in range(clouds):
        power *= 1 - rng.uniform(0.2, 0.7) * _bump(rng.uniform(8.0, 17.0), rng.uniform(0.03, 0.25))
    return power / power.max()


def synthetic_day(seed: int = 0) -> dict[str, np.ndarray]:
    """Make the profiles `load` and `pv` for a whole feeder, `load-N` for single homes and `pv-N` for single sites.

    The homes are scaled so that the 80th percentile of their mean is 1, as in Singh et al.; the rest peak at 1.
    """
    rng = np.random.default_rng(seed)
    homes = np.array([_home(rng) for _ in range(HOMES)])
    homes /= np.percentile(homes.mean(axis=0), 80)
    sites = [_site(rng, clouds=2 * site) for site in range(PV_SITES)]
    load = _routine(8.0, 19.0, 0.28) + sum(rng.normal(0, 0.015) * _bump(hour, 1.0) for hour in range(0, 24, 2))
    pv = np.mean(sites, axis=0)
    return (
        {"load": load / load.max(), "pv": pv / pv.max()}
        | {f"load-{number}": home for number, home in enumerate(homes, start=1)}
        | {f"pv-{number}": site for number, site in enumerate(sites, start=1)}
    )
