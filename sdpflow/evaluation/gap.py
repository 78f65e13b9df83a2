"""The proven gap, (objective − bound) / |objective|, and the one case in which it is relative to something else."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from sdpflow.study.study import Settings

_RESOLVED_SHARE = 1e-8
"""The solvers resolve a term down to this share of its idle value."""
_LEAST_IDLE_TERM = 1e-4
"""This stands for the unweighted idle value of a term that is 0 when idle, as curtailment is."""
_SCALE_OF_NOTHING = 1e-4
"""The gap of an objective that counts as 0 is relative to this share of the lightest term."""
_NOTHING_FOR_VERDICT = 1e-5
"""The verdict lets an objective count as 0 below this share, since it claims nothing of the true problem."""
_LEAST_FOR_VERDICT = 1e-3
"""The verdict's scale is never under this share of the lightest term, even where the idle objective is 0."""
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

    lightest: float
    """The idle size of the lightest weighted term. Beside it, no heavy weight makes other terms count as nothing."""
    idle: float
    """The size of the whole idle objective; 0 if there is no idle power flow."""
    tolerance: float
    """A gap no larger than this counts as closed."""

    @classmethod
    def of(cls, settings: Settings, idle_terms: Mapping[str, float]) -> Self:
        """Make a study's scale from its idle terms. `idle_terms` are unweighted. One that the study does not weigh is a
        user's own."""
        weights = settings.objective.weights
        sizes = [weight * max(abs(idle_terms.get(name, 0.0)), _LEAST_IDLE_TERM) for name, weight in weights.items()]
        sizes += [abs(value) for name, value in idle_terms.items() if name not in weights and value]
        idle = sum(weights.get(name, 1.0) * value for name, value in idle_terms.items())
        return cls(min(sizes), abs(idle), settings.options.gap_tolerance)

    @property
    def resolution(self) -> float:
        return _RESOLVED_SHARE * self.lightest

    def is_nothing(self, objective: float) -> bool:
        """Whether an objective is so near 0 that no bound could come within a share of it."""
        return abs(objective) <= self.resolution

    def size(self, objective: float) -> float:
        """Return what a gap is relative to: the objective itself, unless that counts as 0."""
        return _SCALE_OF_NOTHING * self.lightest if self.is_nothing(objective) else abs(objective)

    def gap(self, objective: float, bound: float) -> float:
        return (objective - bound) / self.size(objective)

    def allowed(self, objective: float) -> float:
        """Return how far under an objective a bound may lie, for the gap to count as closed."""
        return self.tolerance * self.size(objective)

    def verdict_gap(self, objective: float, bound: float) -> float:
        """The gap of the branch-flow relaxation, on which its verdict rests."""
        scale = min(max(self.idle, _LEAST_FOR_VERDICT * self.lightest), self.lightest)
        return (objective - bound) / (abs(objective) if abs(objective) > _NOTHING_FOR_VERDICT * scale else scale)
