"""The proven gap, (objective − bound) / |objective|, and the one case in which it is relative to something else."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from sdpflow.study.study import Settings

_RESOLVED_SHARE = 1e-8
"""The solvers resolve a term down to this share of its idle value."""
_LEAST_IDLE_TERM = 1e-4
"""This stands for the unweighted idle value of a term that is 0 when idle, as curtailment is."""
_SCALE_OF_NOTHING = 1e4
"""An objective that counts as 0 has its gap measured against so many resolutions: the default tolerance allows one."""
_MOST_UNDERCUT = 1e-4
"""The limits' tolerance may let a feasible decision lie this share under a valid bound. More disproves the bound."""
_STEEPEST = 1e4
"""A decision is taken to gain at most so many times its objective for each per unit by which it exceeds a limit."""


def disproves(gap: float, excess: float = 0.0) -> bool:
    """Whether a decision with this gap, which is feasible but for a tolerated `excess`, shows a bound to be wrong."""
    return gap + _STEEPEST * excess < -_MOST_UNDERCUT


@dataclass(frozen=True)
class GapScale:
    """How one study's gaps are measured."""

    resolution: float
    """An objective no larger than this counts as 0. No bound could come within a share of it."""
    tolerance: float
    """A gap no larger than this counts as closed."""

    @classmethod
    def of(cls, settings: Settings, idle_terms: Mapping[str, float]) -> Self:
        """The lightest weighted term sets the resolution, so no heavy weight can make the others count as nothing."""
        weights = settings.objective.weights
        sizes = [weight * max(abs(idle_terms.get(name, 0.0)), _LEAST_IDLE_TERM) for name, weight in weights.items()]
        sizes += [abs(value) for name, value in idle_terms.items() if name not in weights and value]  # a user's own
        return cls(_RESOLVED_SHARE * min(sizes), settings.options.gap_tolerance)

    def is_nothing(self, objective: float) -> bool:
        return abs(objective) <= self.resolution

    def size(self, objective: float) -> float:
        """What a gap is relative to: the objective itself, unless that counts as 0."""
        return _SCALE_OF_NOTHING * self.resolution if self.is_nothing(objective) else abs(objective)

    def gap(self, objective: float, bound: float) -> float:
        return (objective - bound) / self.size(objective)

    def allowed(self, objective: float) -> float:
        """How far under an objective a bound may lie, for the gap to count as closed."""
        return self.tolerance * self.size(objective)
