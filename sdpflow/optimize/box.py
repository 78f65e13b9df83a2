"""A box: a range for each of some named continuous and integer variables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class Variable(NamedTuple):
    """Entry `number` of the family of variables called `name`, at one step. All count from 0."""

    name: str
    number: int
    step: int = 0

    def __str__(self) -> str:
        return f"{self.name}[{self.number + 1}] in step {self.step + 1}"


@dataclass(frozen=True, eq=False)
class Box:
    """A box never changes. Those that are cut from it share the arrays that stay the same."""

    ranges: Mapping[tuple[str, int], np.ndarray]
    """For each name and step, a (count, 2) array of the variables' least and greatest values."""
    integers: frozenset[str] = frozenset()
    """The names of the families that take only whole values."""
    shared: frozenset[tuple[str, int]] = frozenset()
    """The name and the number of each variable that is one and the same in every step."""

    @property
    def contents(self) -> bytes:
        """The ranges as bytes, which are equal for two parts of one box only if the parts are the same."""
        return b"".join(ranges.tobytes() for ranges in self.ranges.values())

    def of(self, name: str, step: int = 0) -> np.ndarray:
        """The (count, 2) ranges of one family."""
        return self.ranges[name, step]

    def ends(self, variable: Variable) -> tuple[float, float]:
        low, high = self.of(variable.name, variable.step)[variable.number]
        return float(low), float(high)

    def with_ranges(self, name: str, ranges: np.ndarray, step: int = 0) -> "Box":
        """This box with other ranges for a whole family."""
        return replace(self, ranges={**self.ranges, (name, step): ranges})

    def narrowed(self, variable: Variable, low: float = -np.inf, high: float = np.inf) -> "Box":
        """The part of this box in which one variable lies between `low` and `high`."""
        name, number, step = variable
        keys = [key for key in self.ranges if key[0] == name] if (name, number) in self.shared else [(name, step)]
        changed = {key: self.ranges[key].copy() for key in keys}
        for ranges in changed.values():
            ranges[number] = np.clip([low, high], *self.ends(variable))
        return replace(self, ranges={**self.ranges, **changed})

    def split(self, variable: Variable, at: float) -> tuple["Box", "Box"]:
        """Two boxes that cover this one: x ≤ at and x ≥ at, or for an integer x ≤ ⌊at⌋ and x ≥ ⌊at⌋ + 1."""
        if variable.name not in self.integers:
            return self.narrowed(variable, high=at), self.narrowed(variable, low=at)
        low, high = self.ends(variable)
        last_of_lower = min(max(math.floor(at), low), high - 1)
        return self.narrowed(variable, high=last_of_lower), self.narrowed(variable, low=last_of_lower + 1)
