"""A condition that a bound rests on, as a value that programs can compare. `wording/assumptions.py` words it."""

from collections.abc import Iterable
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

AssumptionKind = Literal[
    "load_bands_off",
    "voltage_range",
    "widened_range",
    "angle_magnitudes",
    "normal_solution",
    "guessed_trace",
    "guessed_size",
    "ungrounded_loop",
    "simplified_network",
    "tangent_laws",
    "inverter_chords",
    "shared_reading",
    "tethered_voltages",
    "scaled_common_mode",
    "wide_ranges",
    "angle_stand_in",
    "held_positions",
    "given_positions",
    "switched_voltages",
    "switched_currents",
    "stated",
]
"""docs/proof.md says what each means. The kind "stated" holds a sentence that an earlier release saved."""

_MOST_NAMES = 8
"""An assumption lists so many of its subjects, since every step of a long horizon stores its own copy."""


class Assumption(BaseModel):
    """An assumption of some kind about `count` subjects, such as buses, of which `about` names the first."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    kind: AssumptionKind
    about: tuple[str, ...] = ()
    count: int = 0

    @classmethod
    def on(cls, kind: AssumptionKind, subjects: Iterable[str]) -> Self:
        """The assumption about some subjects, each counted once."""
        names = tuple(dict.fromkeys(subjects))
        return cls(kind=kind, about=names[:_MOST_NAMES], count=len(names))


def each_once(*groups: Iterable[Assumption]) -> tuple[Assumption, ...]:
    """The assumptions of all the groups, in the order in which they first appear."""
    return tuple(dict.fromkeys(assumption for group in groups for assumption in group))


def kinds_of(assumptions: Iterable[Assumption]) -> set[AssumptionKind]:
    return {assumption.kind for assumption in assumptions}
