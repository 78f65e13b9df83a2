"""The AC power flow of a decision, with its true objective and the limits that it breaks."""

from dataclasses import dataclass, field

import numpy as np

from sdpflow.network.cache import Cache
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Violation
from sdpflow.study.decision import Decision


@dataclass(frozen=True)
class Replay:
    """Lists have one entry for each step; `terms` and `violations` are empty for a step that did not converge."""

    states: list[FlowSolution]
    terms: list[dict[str, float]]
    objectives: list[float]
    violations: list[list[Violation]]
    """Within a step the worst comes first."""
    unlisted: list[int]
    """Each step has so many more violations than are listed."""
    excess: float
    """Each step's largest violation, however small, summed; infinite without convergence.

    A voltage counts in per unit, and anything else as a share of its limit or rating, whatever the power base.
    """
    cache: Cache = field(default_factory=Cache, init=False, repr=False, compare=False)

    @property
    def converged(self) -> bool:
        return all(state.converged for state in self.states)

    @property
    def feasible(self) -> bool:
        return self.converged and not any(self.violations)

    @property
    def objective(self) -> float:
        return sum(self.objectives)

    @property
    def total_terms(self) -> dict[str, float]:
        """Each unweighted term, summed over the steps. It is empty unless every step converged."""
        return {name: sum(terms[name] for terms in self.terms) for name in self.terms[0]} if self.converged else {}

    @property
    def dispatch(self) -> np.ndarray:
        return np.array([state.dispatch for state in self.states])

    @property
    def sizes(self) -> np.ndarray | None:
        """The sizes, as `Decision` describes them; None if the study sizes nothing."""
        return self.states[0].sizes

    @property
    def decision(self) -> Decision:
        return Decision(self.dispatch, tuple(state.problem.configuration for state in self.states), self.sizes)
