"""Solve the tangent model about a replay, for the next dispatch to try."""

from dataclasses import dataclass, replace

import numpy as np

from sdpflow.conic import memory
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.backends import clarabel
from sdpflow.conic.program import Program, StandardForm
from sdpflow.conic.solution import Solution, SolverOptions
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.devices import Plan, add_storage
from sdpflow.formulations.devices.losses import touching_points
from sdpflow.formulations.tangent.limit_rows import rows_to_add
from sdpflow.formulations.tangent.model import Tangent, TangentStep, convex_root

_OPTIONS = SolverOptions(tolerance=1e-10)
NOISE = 1e-9
"""A change in the objective below this share of its scale is the solver's noise."""
_FEW_CHANGES = 300
"""Up to so many powers in a step, QDLDL is up to twice as fast as the supernodal solver that Clarabel would choose."""
_ROW_TOLERANCE = 1e-9
"""A limit that was left out may be broken by this much more than those that were in."""
_NEARLY_BINDING = 2e-3
"""A limit with less slack than this joins the program before it is broken, which usually spares a solve or two."""
_SHORT_STEP = 0.04
"""After a step shorter than this, in ratings, a limit nearly binds only within a margin that shrinks in proportion."""
_LEAST_MARGIN = 1e-5
"""That margin stays well above what the marginals ease a limit by."""
_BURNING_SHARE = 1e-7
"""A converter that loses this share of its rating more than it should is burning power."""
_RESTING_SHARE = 1e-6
"""A store that takes or gives less than this share of its rating is at rest."""


def _solved(form: StandardForm, changes: int) -> Solution | None:
    """Solve a program with so many changes in a step. The answer is not checked, since the replay is the judge."""
    answer = clarabel.solve_lean_first(form, _OPTIONS, "qdldl" if changes <= _FEW_CHANGES else None)
    return Solution("clarabel", answer, form) if answer.outcome == "solved" else None


@dataclass(frozen=True)
class Proposal:
    steps: list[TangentStep]
    solution: Solution
    objective: float
    excess: float
    """These two are what the model expects of the replay."""
    multiplier: float
    """How much the objective would fall for each unit of excess allowed. It is the price, unless `excess` is 0."""
    cost_weight: float
    coupling: slice
    """The rows that join the steps."""

    @property
    def length(self) -> float:
        """The largest change of a power, over its rating."""
        return max(float(np.abs(step.change.value(self.solution.x)).max()) for step in self.steps)

    def solved_again(self, b: np.ndarray) -> Solution | None:
        """The solution of the same program with another right-hand side. None if the solver fails."""
        return _solved(replace(self.solution.form, b=b), len(self.steps[0].change))


class Proposer:
    """It remembers what earlier solves have shown: the limits that matter, the curvature, and who burns power."""

    def __init__(self, evaluator: Evaluator, start: Replay) -> None:
        self._evaluator = evaluator
        self._burning = np.zeros((2, *start.dispatch.shape), bool)
        """Which converters, and which stores, have been caught burning power in each step."""
        self.expand_about(start)
        self._chosen = [[np.zeros(0, np.intp) for _ in tangent.limits] for tangent in self._tangents]
        self._choose_rows(None, -_NEARLY_BINDING)
        # Until there are multipliers, the Lagrangian is the objective.
        self._curvature = [tangent.expansion.curvature(tangent.linear) for tangent in self._tangents]
        added = 0.0 if evaluator.additions is None else evaluator.additions.scale
        self.scale = added + sum(tangent.variation() for tangent in self._tangents) or abs(start.objective) or 1.0
        """The objective's scale is roughly how much the devices can change it."""

    def expand_about(self, replay: Replay) -> None:
        self.about = replay
        self._tangents: list[Tangent] = []  # the old ones go first, since a horizon's take much memory
        memory.hand_back(sum(len(state.V) for state in replay.states))
        pairs = zip(self._evaluator.caches, replay.states, strict=True)
        self._tangents = [Tangent(cache.flow, state, cache.limits) for cache, state in pairs]

    def learn(self, proposal: Proposal) -> None:
        """Take the curvature from a proposal's multipliers. It is used one step late, which spares a solve."""
        self._curvature = [step.curvature(proposal.solution, proposal.cost_weight) for step in proposal.steps]
        if proposal.length < _SHORT_STEP:
            self._drop_rows(proposal, max(_NEARLY_BINDING * proposal.length / _SHORT_STEP, _LEAST_MARGIN))

    def _drop_rows(self, proposal: Proposal, margin: float) -> None:
        """Take out the limits that a proposal leaves more slack than a margin, since each is a dense row."""
        for step, tangent, of_step in zip(proposal.steps, self._tangents, self._chosen, strict=True):
            near = {id(rows): chosen[proposal.solution.x[slacks] < margin] for rows, chosen, slacks in step.limits}
            of_step[:] = [near.get(id(rows), chosen) for rows, chosen in zip(tangent.limits, of_step, strict=True)]

    def forget_burning(self) -> None:
        self._burning[:] = False

    def propose(self, radius: float, price: float) -> Proposal | None:
        """The best move at this price on excess; at an infinite one, the least excess. None if the solver fails."""
        pairs = zip(self._tangents, self._curvature, strict=True)
        roots = [convex_root(tangent.gauss_newton + curvature) for tangent, curvature in pairs]
        self._choose_rows(None, 0.0)
        phases = self._evaluator.problem.demand.device_phases
        at_rest = self._at_rest()
        self._burning &= ~at_rest
        touching = touching_points(phases, self.about.dispatch, self.about.sizes, self._burning)
        while True:
            solved = self._solve(radius, price, roots, touching)
            if solved is None:
                return None
            proposal, excess = solved
            changes = [step.change.value(proposal.solution.x) for step in proposal.steps]
            more_rows = self._choose_rows(changes, excess)
            plan = Plan.of(phases, [step.devices for step in proposal.steps], proposal.solution.x)
            caught = phases.whole_links(plan.burnt > _BURNING_SHARE * phases.rating) & ~self._burning
            caught[0] &= ~caught[1]  # once its store keeps its direction, a converter may have no cause to burn
            if not (more_rows or caught.any()):
                return proposal
            self._choose_rows(changes, excess - _NEARLY_BINDING)
            self._burning |= caught
            here = touching_points(phases, self.about.dispatch, self.about.sizes, caught)
            planned = touching_points(phases, plan.power, plan.sizes, caught)
            touching = np.where(caught, np.where(at_rest, planned, here), touching)

    def _at_rest(self) -> np.ndarray:
        """Whether each converter, and each store, is at the kink of its loss, which it may leave in any direction."""
        phases = self._evaluator.problem.demand.device_phases
        dispatch = self.about.dispatch
        drain = dispatch.real + phases.converter_loss(dispatch, self.about.sizes)
        stores = np.zeros(dispatch.shape, bool)
        stores[:, phases.lossy_stores] = np.abs(drain @ phases.to_lossy_stores.T) < _RESTING_SHARE
        return np.array([dispatch == 0, phases.whole_links(stores)])

    def _choose_rows(self, changes: list[np.ndarray] | None, excess: np.ndarray | float) -> bool:
        """Add limits that each step's change, if any, breaks by more than its `excess`. Returns whether it did."""
        added = False
        allowed = np.broadcast_to(excess, len(self._tangents)) + _ROW_TOLERANCE
        for k, tangent in enumerate(self._tangents):
            z = tangent.expansion.at(np.zeros(0) if changes is None else changes[k])
            for number, rows in enumerate(tangent.limits):
                chosen = self._chosen[k][number]
                chosen = chosen[chosen < len(rows.linear)]  # the controls' rows depend on the case that they rest in
                new = rows_to_add(rows.excess(z), allowed[k], chosen)
                self._chosen[k][number] = np.union1d(chosen, new)
                added |= bool(len(new))
        return added

    def _solve(
        self, radius: float, price: float, roots: list[np.ndarray], touching: np.ndarray
    ) -> tuple[Proposal, np.ndarray] | None:
        """Solve the program with the limits chosen so far. Also returns each step's excess.

        The cost is over one step's share of `scale`, or a long horizon's coefficients would drown in the solver's
        regularisation. A slack variable is in the cost's units.
        """
        evaluator = self._evaluator
        program = Program()
        steps = [TangentStep(program, tangent, radius, touching[:, k]) for k, tangent in enumerate(self._tangents)]
        devices = [step.devices for step in steps]
        coupling = slice(0) if evaluator.is_detached else add_storage(program, evaluator.problem, devices)
        slack = Affine.variables(program.declare("nonneg", len(steps) + 1)[:, 0])  # the last is for the user's own
        priced = bool(np.isfinite(price))
        weight = len(steps) / self.scale
        excess = slack * (1 / (weight * price) if priced else 1.0)
        for k, (step, tangent) in enumerate(zip(steps, self._tangents, strict=True)):
            for rows, chosen in zip(tangent.limits, self._chosen[k], strict=True):
                step.add_limit(rows, chosen, excess[np.array([k])])

        objective = Cost.total([step.cost(root) for step, root in zip(steps, roots, strict=True)] if priced else [])
        if evaluator.additions is not None:
            objective = objective + evaluator.additions.add_softly(program, steps, excess[np.array([len(steps)])])
        form = program.standard_form(Cost(slack) + (objective * weight if priced else Cost()), keep_squares=True)
        solution = _solved(form, len(steps[0].change))
        if solution is None:
            return None
        excesses = np.maximum(excess.value(solution.x), 0.0)
        multiplier = price * float((form.A.T @ solution.y)[slack.cols].max()) if priced else 0.0
        expected = objective.value(solution.x), float(excesses.sum())
        proposal = Proposal(steps, solution, *expected, multiplier, weight, coupling)
        return proposal, excesses[:-1]
