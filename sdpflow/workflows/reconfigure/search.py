"""The rules by which the branch and bound finds one period's best plan in the linear model.

The root's box holds every topology. Fixing one removes every big-M of the switches, and leaves a program in a handful
of unknowns for each sample. So where topologies are few, each becomes a child, which a continuous relaxation bounds
and a mixed-integer solver closes. Where the switches are the only decision, screening closes the root at once.
Otherwise branch exchange finds an incumbent, and one program over all topologies looks only for something better.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import chain, islice

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.conic.mixed_integer import MixedAnswer, SearchLimits
from sdpflow.conic.mixed_solvers import relaxed_bound, solve_mixed
from sdpflow.formulations.limits import voltage_band
from sdpflow.formulations.reconfiguration.dnr import Plan, ReconfigurationModel, build_model
from sdpflow.formulations.reconfiguration.screening import Estimates, Screen
from sdpflow.formulations.reconfiguration.sensitivities import NO_MARGINS
from sdpflow.formulations.reconfiguration.switched_flow import SwitchedFlow
from sdpflow.optimize.box import Box
from sdpflow.optimize.branch_and_bound import BranchAndBound, Budget, Node, SolutionPool

_FEW = 200
"""So many topologies can each be given a program of their own within the default time limit."""
_WORK_PER_SECOND = 2e7
"""Even a slow machine does this much of `Screen.work` in a second."""
_SHORTLIST = 50_000
"""Screening keeps so many of the cheapest topologies for the AC ranking: a few megabytes."""
_EXCHANGE_SAMPLES = 6
"""Branch exchange only supplies a start, so a few samples will do."""
_VIOLATION_PRICE = 10.0
"""In branch exchange, one per unit of voltage outside the limits costs as much as this loss."""
_MOST_ENTRIES = 1e8
"""The dense tables of the program over all topologies may hold so many numbers."""


def _topology(node: Node) -> np.ndarray:
    """Return the one topology in the box of a child of the root."""
    return np.asarray(node.box.of("closed")[:, 0] > 0)


def _cheapest(estimates: Estimates) -> Estimates:
    """Shorten a long list. Topologies within the limits and those outside have a quota each."""
    if len(estimates) <= 3 * _SHORTLIST:
        return estimates
    ordered = estimates[np.argsort(estimates.loss, kind="stable")]
    within = ordered.within_limits
    return ordered[np.where(within, np.cumsum(within), np.cumsum(~within)) <= _SHORTLIST]


class TopologyRules:
    """Bounds and branches on the linear model's topologies. `tree` has the bound, and its pool each topology's plan."""

    def __init__(self, flow: SwitchedFlow, steps: list[int], solver: str, report: Callable[[float], None]) -> None:
        """`steps` are the samples, and `report` takes the share of the work that is done."""
        self.flow = flow
        self.network = flow.network
        self.samples = [flow.sample(step) for step in steps]
        self.settings = flow.network.problem.study.settings.reconfiguration
        self.method = "each topology in turn"
        self.answers: list[MixedAnswer] = []
        """The mixed-integer solver gave these."""
        self.failure: str | None = None
        self.shortlist: Estimates | None = None
        """If every topology was screened, these are the cheapest that are within the limits, or nearly."""
        self.solver = solver
        self._report = report
        self._done = 0.0
        root: Node = Node(Box({("closed", 0): np.tile([0, 1], (len(self.network.start), 1))}, frozenset({"closed"})))
        root.raise_bound(Bound(0.0))
        pool: SolutionPool[Plan] = SolutionPool(lambda loss: loss * self.settings.mip_gap / 2)
        self.tree = BranchAndBound(root, self, pool, Budget(seconds=self.settings.time_limit_s))

    def run(self) -> None:
        """Search until the gap closes or the time is up. The root is solved however short the time."""
        self.tree.solve([self.tree.root])
        self.tree.run()

    @cached_property
    def _few_topologies(self) -> list[np.ndarray] | None:
        """List all the topologies, if they are so few that each may get a program. Screening is faster beyond a few."""
        wanted = self.settings.enumerate_up_to
        most = _FEW if wanted is None else min(wanted, _FEW) if self.network.only_switches else wanted
        most = most if len(self.network.start) else 1
        first = list(islice(self.network.radial.topologies(), most + 1))
        return first if len(first) <= most else None

    @property
    def _tables_fit(self) -> bool:
        return 2 * len(self.samples) * self.flow.model.size * self.network.switch_conductors.shape[1] <= _MOST_ENTRIES

    @cached_property
    def screen(self) -> Screen | None:
        """The fast screen of topologies. There is one only if switches are the only decision and their tables fit."""
        applies = len(self.network.start) and self.network.only_switches and self._tables_fit
        return Screen(self.flow, self.samples) if applies else None

    def solve(self, nodes: list[Node]) -> None:
        """Bound the root by screening or by one program, and a single topology by its continuous relaxation."""
        (node,) = nodes
        if node is not self.tree.root:
            self._relax(node)
        elif self._few_topologies is None:
            wanted = self.settings.enumerate_up_to
            count = self.network.radial.buses.trees()
            screen = self.screen if wanted != 0 else None
            if screen and count <= (wanted or _WORK_PER_SECOND * self.settings.time_limit_s / screen.work):
                node.raise_bound(self._screen_all(screen, count))
            else:
                node.raise_bound(self._solve_all_at_once())

    def branch(self, node: Node) -> list[Node]:
        """Divide the root into its topologies, the likeliest first. The solver divides a topology's own integers."""
        if node is not self.tree.root:
            self._close(node)
            return []
        ordered = sorted(self._few_topologies or [], key=lambda closed: self.idle(closed)[0])
        return [node.child(node.box.with_ranges("closed", np.column_stack([closed, closed]))) for closed in ordered]

    def _relax(self, node: Node) -> None:
        """Bound one topology by the continuous relaxation of its program."""
        node.found = model = self.model_of(_topology(node))
        if model.impossible:
            node.raise_bound(Bound(np.inf))
        else:
            node.raise_bound(
                Bound(relaxed_bound(model.program, model.cost) if model.program.size else model.cost.offset)
            )
        self._tick(0.5 / len(self.tree.root.children))
        if self.tree.pool.incumbent is None and self.tree.budget.seconds_left < self.settings.time_limit_s / 2:
            self._close(node)  # the time would run out before every topology has a bound

    def _close(self, node: Node) -> None:
        """Solve the mixed-integer program of one topology, unless that has been done."""
        if node.found is not None:
            typical = max(node.bound.value, self.idle(_topology(node))[0])
            node.raise_bound(self._offer_optimum(node.found, typical, self.tree.budget.seconds_left))
            node.found = None

    def _tick(self, progress: float = 0.0) -> None:
        self._done += progress
        self._report(min(max(self._done, 1 - self.tree.budget.seconds_left / self.settings.time_limit_s), 1.0))

    def idle(self, closed: np.ndarray) -> tuple[float, float]:
        """Return a topology's loss and voltage violation over a few samples, with neutral taps and no absorption."""
        flow = self.flow
        band = voltage_band(self.network.problem)
        samples = self.samples[:: math.ceil(len(self.samples) / _EXCHANGE_SAMPLES)]
        z = np.column_stack([flow.factorised(sample, closed).solve(sample.right) for sample in samples])
        v = (flow.limited @ z).T
        excess = np.maximum(band.lower - v, v - band.upper).max(initial=0.0)
        return float(np.sum((flow.losses @ z) ** 2)) / len(samples) + flow.core_loss, float(excess)

    def model_of(self, closed: np.ndarray, margins: np.ndarray = NO_MARGINS) -> ReconfigurationModel:
        return build_model(self.flow, self.samples, closed, switching=False, margins=margins)

    def plan_of(self, model: ReconfigurationModel, closed: np.ndarray, budget: Budget) -> Plan | None:
        """Solve a program of the topology `closed` that is no part of the tree, and return its best plan."""
        answer = self._answer(model, self.idle(closed)[0], budget.seconds_left, np.inf)
        return None if answer.x is None else model.plan(answer.x)

    def _answer(self, model: ReconfigurationModel, typical: float, seconds: float, cutoff: float) -> MixedAnswer:
        """Solve a mixed-integer program whose optimum is near `typical`."""
        if model.impossible:
            return MixedAnswer("finished", "impossible", bound=np.inf)
        if not model.program.size:
            return MixedAnswer("finished", "nothing to choose", np.zeros(0), model.cost.offset)
        limits = SearchLimits(self.settings.mip_gap, seconds, cutoff, self._tick)
        self.answers.append(solve_mixed(model.program, model.cost, self.solver, limits, typical))
        return self.answers[-1]

    def _offer_optimum(self, model: ReconfigurationModel, typical: float, seconds: float) -> Bound:
        """Offer a program's best plan to the pool, and return the program's bound."""
        answer = self._answer(model, typical, seconds, self.tree.pool.cutoff)
        if answer.outcome == "failed":
            self.failure = answer.status
        if answer.x is not None:
            plan = model.plan(answer.x)
            self.tree.pool.offer(plan.loss, plan, plan.closed.tobytes())
        return Bound(answer.bound)

    def _screen_all(self, screen: Screen, count: float) -> Bound:
        """Estimate every topology, in batches. If the time runs out first, nothing is proven."""
        self.method = "every topology screened"
        found = screen.estimates(np.zeros((0, len(self.network.start)), bool))
        finished = True
        for number, estimates in enumerate(screen.batches(self.network.radial.topologies()), start=1):
            found = _cheapest(found + estimates)
            self._tick(screen.batch / count)
            if not self.tree.budget.left and number * screen.batch < count:
                finished = False
                break
        allowed = found[found.within_limits]
        bound = Bound(np.inf)
        if len(allowed):
            bound = self._offer_optimum(self.model_of(allowed.closed[allowed.loss.argmin()]), 0.0, 0.0)
        self.shortlist = found if finished else None
        return bound if finished else Bound()

    def _branch_exchange(self) -> np.ndarray:
        """Improve the starting topology by Baran and Wu's branch exchange, for at most a quarter of the time."""

        def merit(closed: np.ndarray) -> float:
            loss, excess = self.idle(closed)
            return loss + _VIOLATION_PRICE * excess * (not self.network.controlled)

        closed = self.network.start
        before = np.inf
        least = merit(closed)
        while least < before:
            before = least
            for switch in np.flatnonzero(~closed).tolist():
                for other in self.network.radial.exchanges(closed.copy(), switch):
                    if self.tree.budget.seconds_left < 0.75 * self.settings.time_limit_s:
                        return closed
                    if (value := merit(other)) < least:
                        closed = other
                        least = value
                    self._tick()
        return closed

    def _solve_all_at_once(self) -> Bound:
        """Solve one mixed-integer program over all the topologies, started from branch exchange."""
        self.method = "all topologies in one program"
        budget = self.tree.budget
        closed = self._branch_exchange()
        typical = self.idle(closed)[0]
        self._offer_optimum(self.model_of(closed), typical, budget.seconds_left / 2)
        if not self._tables_fit:
            self.failure = "too many switches and samples for a proof; list fewer switches"
        elif budget.left:
            model = build_model(self.flow, self.samples, closed, switching=True)
            return self._offer_optimum(model, typical, budget.seconds_left)
        return Bound()

    def rivals(self) -> list[tuple[float, np.ndarray]]:
        """List topologies other than the incumbent's, each after a guess at its least loss, the lowest first."""
        best = self.tree.pool.incumbent
        centre = self.network.start if best is None else best.closed
        known = [(node.bound.value, _topology(node)) for node in self.tree.root.children]
        known = known or [(0.0, c) for c in islice(chain([centre], self.network.radial.neighbours(centre)), _FEW)]
        guesses = [(bound if 0 < bound < np.inf else self.idle(closed)[0], closed) for bound, closed in known]
        others = [guess for guess in guesses if best is None or not np.array_equal(guess[1], centre)]
        return sorted(others, key=lambda guess: guess[0])
