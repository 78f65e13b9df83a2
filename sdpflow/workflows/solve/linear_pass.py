"""One solve of a linear model, replayed in the AC power flow."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from sdpflow.conic import solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.feasibility import is_infeasible
from sdpflow.conic.solution import Solution
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.linear.linearisation import Linearisation, flat_model
from sdpflow.formulations.linear.opf import LinearModel, linear_model
from sdpflow.formulations.linear.positions import add_rest
from sdpflow.formulations.relaxation import solver_options
from sdpflow.powerflow.compensation import free_elements
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.workflows.solve.linear_choice import choose, shared_starts
from sdpflow.workflows.solve.run import Stopwatch

logger = logging.getLogger(__name__)

_FEASIBLE_POINT = 1e-6
"""The largest residual of a point that shows a program to be feasible."""
_SAME_OFFSET = 1e-4
"""An inverter's reading has settled to so many per unit, which is well within a linear model's own error."""
_PIECE_ROUNDS = 6
"""The pieces of the volt-var curves settle in two or three rounds, unless they cycle."""


@dataclass(frozen=True)
class LinearPass:
    """What a linear model predicts of its own dispatch at each step, and that dispatch's replay."""

    replay: Replay
    cone_slack_loss: np.ndarray
    objectives: list[float]
    monitored: np.ndarray
    currents: list[np.ndarray]

    @property
    def true(self) -> np.ndarray:
        """The replay's monitored voltages, like `monitored`."""
        return np.array([state.monitored for state in self.replay.states])

    @property
    def mismatch(self) -> float:
        return float(np.abs(self.monitored - self.true).max())


def _is_doubtful(solution: Solution) -> bool:
    """A solver that runs out of iterations may call its last point solved, though it is far from feasible."""
    return solution.answer.outcome != "infeasible" and not solution.primal_residual <= _FEASIBLE_POINT


def _found_infeasible(solution: Solution) -> Solution:
    note = (
        f"The {solution.solver} solver stopped with status {solution.answer.status}; a program that minimises the "
        "violation of the limits then showed that they cannot be met."
    )
    return replace(solution, answer=replace(solution.answer, outcome="infeasible"), note=note)


class LinearSolver:
    """Solves a linear model at the evaluator's positions. `models` has a linearisation for each of its steps."""

    def __init__(self, evaluator: Evaluator, solver: str) -> None:
        self.evaluator = evaluator
        self.watch = Stopwatch()
        self.notes: list[str] = []
        self.chosen_flows: list[FlowSolution] = []
        """What the model predicted in each step when it chose the taps and capacitors, if it had any to choose."""
        self._solver = solver

    def choose(self, *, about_flow: bool) -> None:
        """Move to the positions that the model prefers, linear about the AC power flow or about no load.

        Coupled steps choose one by one, and then once more at the dispatch of them all.
        """
        if not free_elements(self.evaluator.problem):
            return
        own = self.evaluator
        self._choose(own, about_flow, None)
        if len(own.steps) > 1:
            _, together = self.solve(self.about(self.chosen_flows) if about_flow else self.flat_models())
            apart = np.array([flow.dispatch for flow in self.chosen_flows])
            for start in shared_starts(self.evaluator, own):
                if self._choose(start, about_flow, apart if together is None else together.replay.dispatch):
                    break

    def _choose(self, start: Evaluator, about_flow: bool, dispatch: np.ndarray | None) -> bool:
        """Move to the model's choice, and return whether the model meets the limits there."""
        with self.watch("solve_s"):
            choice = choose(start, self._solver, about_flow=about_flow, dispatch=dispatch)
        self.evaluator = choice.evaluator
        self.chosen_flows = choice.flows
        self.notes = choice.notes
        return choice.meets_limits

    def flat_models(self) -> list[Linearisation]:
        """Return each step's model about the voltages with no load."""
        with self.watch("build_s"):
            return [flat_model(cache.flow) for cache in self.evaluator.caches]

    def about(self, states: list[FlowSolution]) -> list[Linearisation]:
        """Return each step's model about an AC power flow."""
        pairs = zip(self.flat_models(), states, strict=True)
        with self.watch("build_s"):
            return [Linearisation(flat.net, state, flat=False) for flat, state in pairs]

    def _keep_at_rest(self, built: LinearModel, models: list[Linearisation]) -> None:
        for step, model, chosen in zip(built.steps, models, self.chosen_flows, strict=False):
            add_rest(built.program, step.view, model.reference if model.reference.iterations else chosen)

    def _cost(self, built: LinearModel, models: list[Linearisation], damping: float) -> Cost:
        """The objective plus damping × ‖dispatch − the linearisation's own‖², which does not shift a fixed point."""
        if not damping:
            return built.cost
        active = self.evaluator.problem.demand.device_phases.dispatched
        pairs = zip(built.steps, models, strict=True)
        moves = [(step.devices.power - model.reference.dispatch)[active] for step, model in pairs]
        return built.cost + Cost(squares=Affine.stack(moves)) * damping

    def _solve(self, built: LinearModel, cost: Cost) -> Solution:
        logger.info("Solving a linear model, of %d variables", built.program.size)
        with self.watch("solve_s"):
            solution = solvers.solve(built.program, cost, self._solver, solver_options(self.evaluator.problem.options))
            if _is_doubtful(solution) and is_infeasible(built.program):
                return _found_infeasible(solution)
        return solution

    def _curves_agree(self, assumed: list[np.ndarray], found: list[np.ndarray]) -> bool:
        """Whether each inverter is on the same piece of its curve, with the same offset, at two sets of magnitudes."""
        for step, before, after in zip(self.evaluator.steps, assumed, found, strict=True):
            if step.curves is not None:
                old, new = step.curves.read_at(before), step.curves.read_at(after)
                if (old.piece(before) != new.piece(after)).any() or np.abs(
                    new.offset - old.offset
                ).max() > _SAME_OFFSET:
                    return False
        return True

    def _replayed(self, built: LinearModel, models: list[Linearisation], x: np.ndarray) -> LinearPass:
        replay, cone_slack_loss = self.evaluator.follow([step.devices for step in built.steps], x)
        pairs = [(model, step.y.value(x)) for model, step in zip(models, built.steps, strict=True)]
        return LinearPass(
            replay,
            cone_slack_loss,
            objectives=[step.cost.value(x) for step in built.steps],
            monitored=np.array([model.monitored(y) for model, y in pairs]),
            currents=[model.reference.I + model.dI @ y for model, y in pairs],
        )

    def solve(
        self, models: list[Linearisation], touching: np.ndarray | None = None, damping: float = 0.0
    ) -> tuple[Solution, LinearPass | None]:
        """The solve is repeated until each inverter's curve is on the piece assumed."""
        evaluator = self.evaluator
        if touching is None:
            touching = np.full((len(models), len(evaluator.problem.demand.device_phases)), np.nan + 0j)
        assumed = [model.port_magnitude for model in models]
        for _ in range(_PIECE_ROUNDS):
            with self.watch("build_s"):
                built = linear_model(models, evaluator.cache.flow.flat.V, evaluator.steps, assumed, touching)
                self._keep_at_rest(built, models)
                cost = self._cost(built, models, damping)
            solution = self._solve(built, cost)
            if solution.answer.outcome != "solved":
                return solution, None
            pairs = zip(models, built.steps, strict=True)
            found = [model.port_magnitude + model.port_change @ step.y.value(solution.x) for model, step in pairs]
            if self._curves_agree(assumed, found):
                break
            assumed = found
        with self.watch("check_s"):
            return solution, self._replayed(built, models, solution.x)
