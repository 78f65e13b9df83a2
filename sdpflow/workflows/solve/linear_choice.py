"""How the linear and the iterative model choose the free taps and capacitors, by their own predictions.

A round builds the model at some positions, and solves it there. It then solves the mixed-integer program in which the
elements may move from there, to first order. The next round is at the positions found. The rounds end when no positions
that are still untried promise less than the best so far, or when the budget of solves is spent.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from sdpflow.conic import solvers
from sdpflow.conic.affine import Cost
from sdpflow.conic.program import Program
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.formulations.devices import add_storage
from sdpflow.formulations.linear.linearisation import Linearisation, flat_model
from sdpflow.formulations.linear.opf import LinearStep, add_step
from sdpflow.formulations.linear.positions import Responses, predicted_flow, readings
from sdpflow.formulations.operations import are_shared, move_prices, schedule_of
from sdpflow.formulations.relaxation import solver_options
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.optimize.linear_search import MixedProgram, best_solution
from sdpflow.optimize.position_search import settled
from sdpflow.optimize.positions import moved_to, positions_in
from sdpflow.powerflow.compensation import free_elements, open_positions
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.decision import Configuration

logger = logging.getLogger(__name__)

_ROUNDS = 8
"""Three or four are usual: one long move, and then corrections of a position or two."""
_EFFORT = 30_000
"""A round may make this many solves over the number of nodes, within the two limits below."""
_MOST_SOLVES = 150
_SOLVES_FOR_EACH_ELEMENT = 4
"""So many let a dive reach a decision, however large the network."""

_METHOD = (
    "The linear and the iterative model choose the taps and capacitors by their own predictions, with a branch and "
    "bound on the first-order effect of each move. That proves nothing of the feeder."
)
_NONE_FOUND = "The search found no taps and capacitors with which the model meets the limits."


@dataclass(frozen=True)
class Choice:
    """The positions that a model has chosen for each step."""

    evaluator: Evaluator
    """It stands at those positions."""
    flows: list[FlowSolution]
    """What the model predicts there, at the dispatch that it had in mind."""
    notes: list[str]
    meets_limits: bool
    """Whether the model meets the limits there in every step."""


class _StepSearch:
    """The rounds of one step. With `about_flow`, the model is linear about the AC power flow, and not about no load."""

    def __init__(self, evaluator: Evaluator, k: int, solver: str, *, about_flow: bool) -> None:
        self._evaluator = evaluator
        self._step = evaluator.steps[k]
        self._problem = evaluator.caches[k].problem
        self._ranges = open_positions(self._problem, evaluator.indices[k])
        self._about_flow = about_flow
        self._solve = partial(solvers.solve_quickly, solver=solver, options=solver_options(self._problem.options))
        self.start = np.clip(positions_in(self._problem), *self._ranges.T)
        self.neighbours: list[tuple[np.ndarray, np.ndarray]] = []
        """The positions in an adjacent step, each with the price of a move to or from there."""
        self.spent_budget = False
        """Whether the last round was cut short."""

    def hold(self, elements: np.ndarray) -> None:
        """Keep some elements where they start."""
        self._ranges[elements] = self.start[elements, None]

    def _cache(self, positions: np.ndarray) -> ProblemCache:
        return self._evaluator.study_cache.configured(moved_to(self._problem, positions)).at(self._step)

    def flow(self, positions: np.ndarray, dispatch: np.ndarray) -> FlowSolution:
        """Return what the model predicts at some positions."""
        flow = self._cache(positions).flow
        if self._about_flow:
            return flow.solve(self._step, dispatch)
        return predicted_flow(flat_model(flow), self._step, dispatch)

    def _responses(self, model: Linearisation, here: FlowSolution, positions: np.ndarray) -> Responses:
        moves = np.where(positions < [element.positions[-1] for element in free_elements(self._problem)], 1, -1)
        others = [self.flow(positions + move, here.dispatch) for move in np.diag(moves)]
        return Responses.between(model, here, others, moves)

    def _mixed(self, positions: np.ndarray, here: FlowSolution, held: np.ndarray) -> tuple[MixedProgram, LinearStep]:
        flow = self._cache(positions).flow
        model = flat_model(flow)
        if self._about_flow:
            model = Linearisation(model.net, here, flat=False)
        responses = self._responses(model, here, positions)

        program = Program()
        x = program.free(len(positions))
        segment = np.abs(self._problem.demand.across @ here.V)
        anywhere = np.full(len(here.dispatch), np.nan + 0j)
        step = add_step(program, flow.flat.V, model, self._step, segment, anywhere, partial(responses.moved, x=x))
        if len(self._evaluator.steps) == 1:
            add_storage(program, self._problem, [step.devices])
        for part, values in ((step.devices.power.real, held.real), (step.devices.power.imag, held.imag)):
            program.equal((part - np.nan_to_num(values))[np.flatnonzero(np.isfinite(values))])

        number = {(each.kind, each.name): k for k, each in enumerate(free_elements(self._problem))}
        of_elements = [
            (number[each.condition.element.kind, each.condition.element.name], each)
            for each in readings(step.view, here)
        ]
        weights = np.linalg.norm(responses.dV, axis=0)
        cost = step.cost
        for theirs, prices in self.neighbours:
            cost += Cost(moduli=((x + positions - theirs) * prices)[np.flatnonzero(prices)])
        return MixedProgram(program, cost, x + positions, of_elements, weights, self._solve), step

    def _budget(self) -> Budget:
        solves = min(_EFFORT // len(self._problem.grid.nodes), _MOST_SOLVES)
        return Budget(max(solves, _SOLVES_FOR_EACH_ELEMENT * len(self._ranges)))

    def run(self, dispatch: np.ndarray, held: np.ndarray) -> FlowSolution | None:
        """Return the prediction at the best positions, or None if the model meets the limits at none that were tried.

        The rounds start from `dispatch`. `held` has the powers that must stay as they are, and NaN for the others.
        """
        positions = self.start
        tried: set[tuple[int, ...]] = set()
        least, best = np.inf, None
        for _ in range(_ROUNDS):
            here = self.flow(positions, dispatch)
            if not here.converged:
                break
            tried.add(tuple(positions))
            mixed, step = self._mixed(positions, here, held)
            staying = mixed.within(np.stack([positions, positions], axis=1))
            if staying.answer.outcome == "solved" and staying.objective < least:
                least, best = staying.objective, self.flow(positions, step.devices.power.value(staying.x))
            logger.info("At the positions %s the model predicts %.9g", positions.tolist(), staying.objective)

            budget = self._budget()
            found = best_solution(mixed, self._ranges, least, tried, self._evaluator.gap_scale.allowed, budget)
            self.spent_budget = found is not None or not budget.left
            if found is None:
                break
            positions = np.rint(mixed.positions.value(found)).astype(int)
            dispatch = step.devices.power.value(found)
        return best


def _held_powers(evaluator: Evaluator, dispatch: np.ndarray | None) -> np.ndarray:
    """Return what a step may not change alone, (steps, device phases), and NaN elsewhere.

    That is the active power of storage, and once a dispatch is known, the power of any device that is sized or shared.
    """
    phases = evaluator.problem.demand.device_phases
    held = np.full((len(evaluator.steps), len(phases)), complex(np.nan, np.nan))
    if len(held) > 1:
        stores = phases.of("ess")
        held.real[:, stores] = 0.0 if dispatch is None else dispatch.real[:, stores]
        if dispatch is not None:
            joined = np.intersect1d(phases.dispatched, np.flatnonzero(phases.shared | (phases.size_number >= 0)))
            held[:, joined] = dispatch[:, joined]
    return held


def shared_starts(chosen: Evaluator, own: Evaluator) -> Iterator[Evaluator]:
    """Yield the steps' separate choices with the elements of `horizon.shared` made alike, in each way worth trying.

    The middle of the choices comes first. A step often chooses the last position that meets its limits, so the lowest
    and the highest follow, and then the study's `own` positions.
    """
    problem = chosen.problem
    schedule = schedule_of(problem, chosen.configurations)
    shared = are_shared(problem)
    lowest, highest = schedule.min(axis=0), schedule.max(axis=0)
    ways = (np.rint((lowest + highest) / 2), lowest, highest, schedule_of(problem, own.configurations)[0])
    for positions in dict.fromkeys(tuple(way[shared]) for way in ways):
        schedule[:, shared] = positions
        yield chosen.at(tuple(moved_to(problem, of_step) for of_step in schedule))


def choose(evaluator: Evaluator, solver: str, *, about_flow: bool, dispatch: np.ndarray | None = None) -> Choice:
    """Choose each step's positions in turn.

    Without a `dispatch`, each step chooses for itself, from where the local controls settle. With one, the steps start
    from here, pay for their moves from and to their neighbours, and hold what they share.
    """
    if dispatch is None and evaluator.idle.converged:
        evaluator = evaluator.at(settled(evaluator, evaluator.idle).decision.configurations)
    problem = evaluator.problem
    schedule = schedule_of(problem, evaluator.configurations)
    prices = np.nan_to_num(move_prices(problem, evaluator.indices), posinf=0.0)
    flows = []
    notes = [_METHOD]
    for k, held in enumerate(_held_powers(evaluator, dispatch)):
        search = _StepSearch(evaluator, k, solver, about_flow=about_flow)
        start = evaluator.steps[k].idle
        if dispatch is not None:
            start = dispatch[k]
            search.hold(are_shared(problem))
            search.neighbours = [(schedule[j], prices[min(j, k)]) for j in (k - 1, k + 1) if 0 <= j < len(schedule)]
        best = search.run(start, held)
        if best is None and np.isfinite(held.real).any():
            best = search.run(start, held * np.nan)
        if best is None:
            notes.append(_NONE_FOUND)
        elif search.spent_budget:
            notes.append("The search over the taps and capacitors spent its budget, so the model may have better ones.")
        flows.append(best or search.flow(search.start, start))
        schedule[k] = positions_in(flows[-1].problem)
    if len(schedule) > 1:
        notes.append("Those models choose the positions of coupled steps one step at a time, which may miss the best.")
    configurations: tuple[Configuration, ...] = tuple(flow.problem.configuration for flow in flows)
    return Choice(evaluator.at(configurations), flows, list(dict.fromkeys(notes)), _NONE_FOUND not in notes)
