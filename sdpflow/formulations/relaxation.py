"""What a relaxation offers, so that it can be measured, replayed, recovered from and tightened.

Everything in `exactness` and `workflows/solve` asks only for this.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution, SolverOptions
from sdpflow.formulations.checks import LimitPrices
from sdpflow.formulations.device_variables import Devices
from sdpflow.formulations.quantities import Quantities
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import LineRank
from sdpflow.study.options import Options


def solver_options(options: Options) -> SolverOptions:
    """What a study's options ask of the solver."""
    return SolverOptions(options.solver_tolerance, options.solver_iterations)


@dataclass(frozen=True)
class RankReport:
    """How far one step of a raw solution is from being a power flow."""

    lines: list[LineRank]
    blocks: dict[str, np.ndarray]
    """The [v, S; Sᴴ, l] of each of those lines, by its name."""
    monitored: np.ndarray
    """The phasors of the monitored voltages, read from the blocks."""
    currents: np.ndarray
    """The same for the conductors; NaN for one that the relaxation merged away."""
    loop_mismatch: float | None
    """The largest angle, in radians, by which a loop fails to close; None on a radial feeder."""
    port_ratio: float | None
    """The worst λ2/λ1 of the blocks of loads and devices between two nodes; None if there is no such block."""

    @property
    def max_ratio(self) -> float:
        return max((line.ratio for line in self.lines), default=0.0)


class RelaxedStep(Quantities, Protocol):
    """One step of a relaxation. x and y are the program's primal and dual solutions."""

    @property
    def devices(self) -> Devices: ...

    @property
    def terms(self) -> dict[str, Cost]:
        """The objective's terms, unweighted."""

    @property
    def cost(self) -> Cost: ...

    @property
    def port_squared(self) -> Affine:
        """|u|² at each port."""

    def current_cost(self) -> Cost:
        """A cost that rises with every current that the relaxation is free to invent."""

    def measure(self, x: np.ndarray) -> RankReport: ...

    def limit_prices(self, solution: Solution) -> list[LimitPrices]: ...

    def prices(self, y: np.ndarray) -> np.ndarray:
        """For each node, the objective's derivatives by its active and reactive load, as one complex number."""


class RelaxedModel(Protocol):
    @property
    def program(self) -> Program: ...

    @property
    def cost(self) -> Cost: ...

    @property
    def steps(self) -> Sequence[RelaxedStep]: ...

    def lift(self, states: list[FlowSolution]) -> np.ndarray:
        """The program's variables at a power flow of each step, with auxiliary ones left at 0."""


class _WritesItsLift(Protocol):
    def write(self, state: FlowSolution, x: np.ndarray) -> None:
        """Put the lift of a power flow into the program's variables x."""


_Step = TypeVar("_Step", bound=_WritesItsLift)


@dataclass(frozen=True)
class LiftedModel(Generic[_Step]):
    """A relaxation's program, with what it holds for each step."""

    program: Program
    steps: list[_Step]
    cost: Cost

    def lift(self, states: list[FlowSolution]) -> np.ndarray:
        """The program's variables at a power flow of each step. Stored energies and other auxiliaries are left at 0."""
        x = np.zeros(self.program.size)
        for step, state in zip(self.steps, states, strict=True):
            step.write(state, x)
        return x
