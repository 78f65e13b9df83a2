"""The proof's rules for the branch and bound: bound with the moment relaxation, tighten ranges, and split them.

Tightening is a split too. The side that it cuts off is a leaf whose bound is the cut-off.
"""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.moment.model import AnchoredStep
from sdpflow.formulations.moment.network import FoldedNetwork
from sdpflow.optimize.all_ports import tighten_all_ports
from sdpflow.optimize.anchoring import NoMomentRelaxation, reanchored, root_box
from sdpflow.optimize.box import Variable
from sdpflow.optimize.branch_and_bound import BranchAndBound, Budget, SolutionPool
from sdpflow.optimize.factorisation import factorisation
from sdpflow.optimize.fixed_leaves import decision_at, factorised_bound
from sdpflow.optimize.local_search import improve
from sdpflow.optimize.lookahead import Lookahead, Task
from sdpflow.optimize.node_solver import BranchingCandidate, NodeSolution, NodeSolver
from sdpflow.optimize.position_branching import PositionBrancher, ProofNode
from sdpflow.optimize.position_search import improve_decision
from sdpflow.powerflow.compensation import free_elements
from sdpflow.study.decision import Configuration

logger = logging.getLogger(__name__)

_CUTOFF_SHARE = 0.9
"""The cut-off lies this share of the gap tolerance below the incumbent, so that a leaf above it is closed."""
_ROUND = 4
"""So many ranges are tightened before the bound is solved again, and tells which are now the loosest."""
_WORTH = 0.2
"""A range is worth tightening if it promises this share of what the loosest one does."""
_NEAR_END = 0.1
"""An end cannot move past the solution, so one that is within this share of the range from it is left alone."""
_SHRUNK = 0.6
"""A range that keeps more than this share of its width has resisted tightening."""
_RETRY = 0.5
"""A range that resisted is tightened again once the gap is under this share of the gap at its last try."""
_LEAST_HALF = 0.25
"""Neither half of a split range is narrower than this share, unless it is split at a kink."""
_MOST_FAILURES = 2
"""The search ends when the solver fails on so many bounds in a row. Such solves are slow, and rarely recover."""
_LEAST_ROUNDS = 12
_ROUNDS_SHARE = 0.01
"""One setting of the taps and capacitors gets at least so many rounds of tightening or splitting, or this share of
the budget's solves in rounds. A setting that misses a limit by a rounding error could otherwise take the whole
budget."""
_FEW_RANGES = 12
"""A default budget can tighten about so many ranges twice."""
_FEW_SOLVES = 10
"""With no more solves left than this, the search gives up no bound for the sake of its later nodes."""
_WINDOW = 2
"""So many leaves are looked at for each worker, since some of them lead to no solve or have had it."""
_POLISH_SPACING = 4
"""The local search runs after solve 1, and again whenever the count of solves has grown by this factor."""


def _split_point(network: FoldedNetwork, candidate: BranchingCandidate, low: float, high: float) -> float:
    """A kink of the true problem if the range has one, and otherwise a point near the solution.

    The kinks are the corners of an inverter's curves, and zero power in a converter or a store with a loss.
    """
    phases = network.problem.demand.device_phases
    variable = candidate.variable
    if variable.name == "m":
        ports = network.ports
        laws = ports.laws[ports.port[ports.loads] == variable.number]
        kinks = [corner for corner in laws.corners[laws.gains != 0].tolist() if low < corner < high]
    elif variable.name == "r":
        kinks = [corner for corner in network.ports.units[variable.number].corners.tolist() if low < corner < high]
    elif variable.name in ("e", "h"):
        kinks = []
    elif variable.name == "d":
        kinks = [0.0] if low < 0 < high else []
    else:
        well_inside = min(-low, high) > _NEAR_END * (high - low)
        kinks = [0.0] if well_inside and phases.loss[phases.dispatched[variable.number]] else []
    if kinks:
        return float(min(kinks, key=lambda kink: abs(kink - candidate.value)))
    if np.isinf(high - low):
        return candidate.value
    margin = _LEAST_HALF * (high - low)
    return float(np.clip(candidate.value, low + margin, high - margin))


class ProofSearch:
    """A search over the whole domain of some anchored steps. `tree.bound` is valid whenever it stops."""

    def __init__(
        self,
        evaluator: Evaluator,
        steps: list[AnchoredStep],
        start: Replay,
        solver: str,
        budget: Budget,
        cost_size: float,
        report: Callable[[], None] = lambda: None,
        *,
        keeps_multipliers: bool = False,
    ) -> None:
        """`start` is the decision in hand, `cost_size` the size of the optimum, and `report` is told of each solve."""
        self.has_split = False
        self.dead_end: str | None = None
        """Why the search had nothing to go on, as a clause. It is None if it closed or spent its budget."""
        self.failed_at_root = False
        self.ahead = Lookahead()
        """Give it workers, and they solve nodes in parallel."""
        self._evaluator = evaluator
        self.steps = steps
        self._start = start
        self._budget = budget
        self._report = report
        self._solver = NodeSolver(evaluator, solver, cost_size, self._count_solve)
        self._solver.keeps_multipliers = keeps_multipliers
        self._goal = -np.inf
        self._pool = SolutionPool[Replay](self._allowed_gap)
        self._offer(start)
        self._first_cutoff = self._pool.cutoff
        self.tree = BranchAndBound(ProofNode(root_box(steps)), self, self._pool, budget)
        self._is_discrete = bool(free_elements(evaluator.problem))
        self._positions = PositionBrancher()
        self._rounds_at: Counter[tuple[Configuration, ...]] = Counter()
        self._factorised: set[tuple[tuple[Configuration, ...], float]] = set()
        self._local_optima: set[tuple[Configuration, ...]] = set()
        self._is_finished = False
        self._has_tried_all_ports = False
        self._next_polish = 1
        self._failures = 0

    @property
    def best(self) -> Replay:
        """The incumbent; or the start, if no feasible decision is known."""
        return self._pool.incumbent or self._start

    @property
    def blames_the_domain(self) -> bool:
        """Whether most of the gap is spread thinly over many voltages whose ranges are assumed, and are no limits."""
        found = min(self.tree.root.leaves(), key=lambda leaf: leaf.bound.value).found
        candidates = found.candidates if found else ()
        voltages = (each for each in candidates if each.variable.name == "m")
        gains = [e.gain for e in voltages if self.steps[e.variable.step].domain.assumed[e.variable.number].any()]
        return sum(gains[_FEW_RANGES:]) > sum(each.gain for each in candidates) / 2

    def run(self) -> None:
        self.tree.run(until=lambda: self._is_finished)

    def run_to(self, goal: float) -> None:
        """Go on until the bound reaches a goal, even if that lies above the usual cut-off."""
        self._goal = goal
        self.tree.run(until=lambda: self._is_finished or self.tree.bound.value >= goal)

    def _allowed_gap(self, objective: float) -> float:
        usual = _CUTOFF_SHARE * self._evaluator.gap_scale.allowed(objective)
        return min(usual, _CUTOFF_SHARE * (objective - self._goal)) if objective > self._goal else usual

    def _count_solve(self) -> None:
        self._budget.spent += 1
        self._report()

    def _anchored_in(self, node: ProofNode) -> list[AnchoredStep]:
        return reanchored(self._evaluator, self.steps, node.box, self.best, node.found.replay if node.found else None)

    def _task(self, node: ProofNode) -> Task:
        """A node's program. Where positions are being split it is rough, and is the parent's own if that will do.

        Without taps or capacitors, the whole domain is solved to the end.
        """
        parent, box, cutoff = node.found, node.box, self._pool.cutoff
        if parent is not None and (built := self._solver.kept.suiting(parent.start, box)):
            key = parent, box.contents, cutoff, built
            return Task(key, partial(self._solver.inherited_program, built, parent, box, cutoff))
        enough = None if box is self.tree.root.box and not self._is_discrete else cutoff
        is_first = self._is_discrete and len(self.steps) == 1 and self._budget.left > _FEW_SOLVES
        rough = is_first if parent is None else parent.is_mixed
        return Task(
            (parent, box.contents, enough, rough, self.best.objective),
            lambda: self._solver.program(self._anchored_in(node), box, enough, rough=rough),
        )

    def upcoming(self, count: int) -> list[Task]:
        """The solves that the most promising leaves are likely to lead to, the next one first."""
        leaves = []
        for node in self.tree.most_promising(count):
            leaves += self._positions.likely_leaves(node, self._pool.cutoff) if node.is_solved else [node]
        return [self._task(leaf) for leaf in leaves]

    def _is_closed_by_factorisation(self, node: ProofNode) -> bool:
        """Try one factorisation on a node with fixed positions, once for each decision that is known at them."""
        known = self.best, node.found.replay if node.found else None
        decision = decision_at(node.box, known) if self._is_discrete else None
        if decision is None or (decision.decision.configurations, decision.objective) in self._factorised:
            return False
        self._factorised.add((decision.decision.configurations, decision.objective))
        cutoff, keeps = self._pool.cutoff, self._solver.keeps_multipliers
        bound = factorised_bound(self._evaluator, decision, node.box, cutoff, with_multipliers=keeps)
        if bound.value < cutoff:
            return False
        node.raise_bound(bound)
        self._count_solve()
        return True

    def _solved(self, node: ProofNode) -> NodeSolution:
        """Raise a node's bound by one solve, and meanwhile keep any workers busy with the next ones."""
        if self._is_closed_by_factorisation(node):
            return NodeSolution()
        workers = self.ahead.workers
        if workers is not None and len(tasks := self.upcoming(_WINDOW * workers.count)) > 1:
            self.ahead.start(tasks)
        try:
            bound, found = self._solver.findings(*self.ahead.solved(self._task(node)))
        except (NoMomentRelaxation, np.linalg.LinAlgError) as cause:  # at these positions; others may do
            self._count_solve()
            return NodeSolution(failure=str(cause))
        node.raise_bound(bound)
        return found

    def solve(self, nodes: list[ProofNode]) -> None:
        """Bound each node, and look for a better decision near its solution."""
        for node in nodes:
            inherited = node.found or NodeSolution()
            node.found = found = replace(self._solved(node), resisted=inherited.resisted, polished=inherited.polished)
            split_in_vain = self._positions.learn(node, self._pool.cutoff)
            if split_in_vain is not None and self._budget.left > _FEW_SOLVES:
                logger.info("That split gained little, and is taken back")
                self.tree.take_back(split_in_vain)
            self._failures = self._failures + 1 if found.failure else 0
            if node is self.tree.root and found.failure:
                self.failed_at_root = True
                self.dead_end = found.failure
            if found.replay is not None and node.bound.value < self._pool.cutoff:
                self._look_near(found.replay, node.bound.value)
            if node is self.tree.root and node.bound.value < self._pool.cutoff and self._wants_all_ports:
                self._budget.stretch(1)
            incumbent = f"{self.best.objective:.9g}" if self.best.feasible else "missing"
            logger.info("Solve %d: bound %.9g, incumbent %s", self._budget.spent, node.bound.value, incumbent)

    def _look_near(self, replay: Replay, bound: float) -> None:
        """Offer a solution's decision, and now and then a local optimum near it."""
        self._offer(replay)
        is_due = self._budget.spent >= self._next_polish
        if replay.converged and bound < self._pool.cutoff and (is_due or (self._is_discrete and self.best is replay)):
            self._next_polish = _POLISH_SPACING * self._budget.spent if is_due else self._next_polish
            local_optimum = improve_decision(self._evaluator, replay, known=self._local_optima)
            self._local_optima.add(local_optimum.decision.configurations)
            self._offer(local_optimum)

    def _offer(self, replay: Replay) -> None:
        if replay.feasible and self._pool.offer(replay.objective, replay):
            self._solver.cost_size = self._evaluator.gap_scale.size(replay.objective)

    def branch(self, node: ProofNode) -> list[ProofNode]:
        """Split the positions if the solution mixes them. Otherwise try a better anchor, then the continuous ranges."""
        found = node.found
        assert found is not None
        if self._wants_all_ports and (children := self._on_all_ports(node)):
            return children
        has_moved = self.best.feasible and self.best.objective < self._first_cutoff
        if node is self.tree.root and has_moved and not self._is_discrete:
            return [node.child(node.box)]
        if self._budget.left < 2:
            self._is_finished = True
            return []
        children = self._on_integers(node, found) or self._polished(node, found)
        if not children and found.is_rough:
            children = [node.child(node.box)]  # for a full solve of a program of its own
        children = children or self._on_ranges(node, found)
        if not children and (children := self._positions.on_widest(node)):
            self.has_split = True
        if not children:
            self.dead_end = found.failure or "no range is left that could be narrowed to any gain"
            self._is_finished = not self._is_discrete  # other positions may still hold a better decision
        return children

    @property
    def _wants_all_ports(self) -> bool:
        """Whether all the voltages should be tightened at once, which a certificate cannot state."""
        may_try = not (self._has_tried_all_ports or self._is_discrete or self._solver.keeps_multipliers)
        return may_try and self.best.feasible and self.blames_the_domain

    def _on_all_ports(self, node: ProofNode) -> list[ProofNode]:
        """Split off all that lies outside the tightened ranges of the voltages. It is tried once in a search."""
        self._has_tried_all_ports = True
        proof = factorisation(self._evaluator, self.best)
        if proof is None or not proof.covers(node.box):
            return []

        def may_solve() -> bool:
            self._budget.stretch(2)  # the second is for the bound after the tightening
            if granted := self._budget.left >= 2:
                self._count_solve()
            return granted

        width = proof.mean_width
        node.raise_bound(tighten_all_ports(proof, self._anchored_in(node), self._solver.name, may_solve))
        if proof.mean_width == width:
            return []
        box = node.box
        for k, m in enumerate(proof.ranges):
            box = box.with_ranges("m", np.clip(m, *np.hsplit(box.of("m", k), 2)), k)
        return [node.closed_child(node.box, proof.beyond_ranges), node.child(box)]

    def _on_integers(self, node: ProofNode, found: NodeSolution) -> list[ProofNode]:
        if not self._is_discrete:
            return []
        children = self._positions.on_mixture(node, found, self._pool.cutoff) or self._positions.on_case(node, found)
        self.has_split |= bool(children)
        return children

    def _polished(self, node: ProofNode, found: NodeSolution) -> list[ProofNode]:
        """The node once more, anchored at the best dispatch for its solution's positions, unless it has been."""
        if not self._is_discrete or found.replay is None or found.replay.decision.configurations in found.polished:
            return []
        local_optimum = improve(self._evaluator, found.replay)
        self._offer(local_optimum)
        child = node.child(node.box)
        child.found = replace(
            found, replay=local_optimum, polished=found.polished | {found.replay.decision.configurations}
        )
        return [child]

    def _on_ranges(self, node: ProofNode, found: NodeSolution) -> list[ProofNode]:
        """Tighten the loosest continuous ranges, or else split the loosest."""
        if not found.candidates or self._failures >= _MOST_FAILURES:
            return []
        if not self._is_discrete:
            self.dead_end = None
        elif found.replay is not None and self._has_had_its_share(found.replay):
            return []
        chosen = self._worth_tightening(node, found)
        return self._tightened(node, found, chosen) if chosen else self._halves(node, found.candidates[0])

    def _has_had_its_share(self, replay: Replay) -> bool:
        """Count one more round on the ranges at a replay's positions. Returns whether those have had too many."""
        self._rounds_at[replay.decision.configurations] += 1
        return self._rounds_at[replay.decision.configurations] > max(_LEAST_ROUNDS, _ROUNDS_SHARE * self._budget.solves)

    def _worth_tightening(self, node: ProofNode, found: NodeSolution) -> list[BranchingCandidate]:
        """As many as the budget allows. Each takes two solves, and the bound after them one more."""
        gap = self._pool.cutoff - node.bound.value
        worth = [each for each in found.candidates if each.gain >= _WORTH * found.candidates[0].gain]
        resisted = found.resisted
        fresh = [each for each in worth if each.variable not in resisted or gap < _RETRY * resisted[each.variable]]
        return fresh[: int(min(_ROUND, (self._budget.left - 1) // 2))]

    def _cut_off(self, node: ProofNode, steps: list[AnchoredStep], variable: Variable, sign: float) -> ProofNode:
        """Split off the part of a leaf that lies beyond one tightened end, and return the leaf that is left."""
        end, bound = self._solver.tighten(steps, node.box, variable, sign, self._pool.cutoff)
        near, far = node.box.ends(variable)[:: int(sign)]
        if sign * end <= sign * near:
            return node
        if sign * end >= sign * far:
            node.raise_bound(bound)
            return node
        beyond, kept = node.box.split(variable, end)[:: int(sign)]
        node.children = [node.closed_child(beyond, bound), node.child(kept)]
        return node.children[1]

    def _tightened(self, node: ProofNode, found: NodeSolution, chosen: list[BranchingCandidate]) -> list[ProofNode]:
        """A subtree in which each range is cut down to what a decision under the cut-off can have."""
        steps = self._anchored_in(node)
        resisted = dict(found.resisted)
        subtree = leaf = node.child(node.box)
        for candidate in chosen:
            variable = candidate.variable
            low, high = leaf.box.ends(variable)
            for sign, room in ((1.0, candidate.value - low), (-1.0, high - candidate.value)):
                if (np.isinf(room) or room >= _NEAR_END * (high - low)) and leaf.bound.value < self._pool.cutoff:
                    leaf = self._cut_off(leaf, steps, variable, sign)
            new_low, new_high = leaf.box.ends(variable)
            logger.info("Tightened %s from %.5g..%.5g to %.5g..%.5g", variable, low, high, new_low, new_high)
            if new_high - new_low >= _SHRUNK * (high - low):
                resisted[variable] = self._pool.cutoff - node.bound.value
        leaf.found = replace(found, resisted=resisted)
        leaf.is_solved = leaf is subtree  # if no end has moved, the node's own solve still stands
        return subtree.children or [subtree]

    def _halves(self, node: ProofNode, candidate: BranchingCandidate) -> list[ProofNode]:
        low, high = node.box.ends(candidate.variable)
        at = _split_point(self.steps[candidate.variable.step].network, candidate, low, high)
        logger.info("Splitting %s, %.5g..%.5g, at %.5g", candidate.variable, low, high, at)
        self.has_split = True
        return [node.child(half) for half in node.box.split(candidate.variable, at)]
