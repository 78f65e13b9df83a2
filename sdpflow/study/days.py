"""What the feeder's own elements do in each step of a horizon, as the study's profiles hold it.

Most loads are their rated power times a shape, whose columns are `SHAPE` and `SHAPE:q`. Any other element has columns
of its own in engineering units: `load.NAME:kw` and `:kvar`, `pvsystem.NAME:kw` and `:kvar`, `source.NAME:kv`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar, cast

import numpy as np

from sdpflow.network.feeder import Generator, Load, Source

_Element = TypeVar("_Element", bound="Load | Generator")

OWN_UNITS = (":kw", ":kvar", ":kv")


def full_name(element: Load | Generator | Source) -> str:
    """Return an element's name with its class, which a generator's name has already."""
    return element.name if isinstance(element, Generator) else f"{type(element).__name__.lower()}.{element.name}"


def day_factors(profiles: Mapping[str, np.ndarray], element: _Element) -> tuple[_Element, np.ndarray] | None:
    """The element, and the (steps, 2) multipliers of its kW and kvar; None if it has no day of its own.

    Columns of its own need not be multiples of the snapshot, which may be zero. The element then comes back rated at
    the larger of its snapshot and its peak.
    """
    name = full_name(element)
    if f"{name}:kw" in profiles:
        powers = np.stack([profiles[f"{name}:kw"], profiles[f"{name}:kvar"]], axis=1)
        kw, kvar = np.maximum(np.abs(powers).max(axis=0), np.abs([element.kw, element.kvar])).tolist()
        rated = cast(_Element, element.model_copy(update={"kw": kw, "kvar": kvar}))
        return rated, powers / [kw or 1.0, kvar or 1.0]
    if element.shape not in profiles or (isinstance(element, Load) and element.fixed):
        return None
    p = profiles[element.shape or ""]
    return element, np.stack([p, profiles.get(f"{element.shape}:q", p)], axis=1)


def powers_in_day(profiles: Mapping[str, np.ndarray], element: Load | Generator) -> np.ndarray | None:
    """Return each step's kW + j kvar at rated voltage, or None if the element has no day of its own."""
    if (day := day_factors(profiles, element)) is None:
        return None
    rated, factors = day
    return factors @ np.array([rated.kw, 1j * rated.kvar])


def kv_in_day(profiles: Mapping[str, np.ndarray], source: Source) -> np.ndarray | None:
    """Return each step's kV to ground, from the source's own column or its shape, or None if it has neither."""
    if (own := profiles.get(f"{full_name(source)}:kv")) is not None:
        return own
    return source.kv_ln * profiles[source.shape or ""] if source.shape in profiles else None
