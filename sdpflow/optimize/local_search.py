"""A local method on the exact equations: trust-region steps on the tangent model, each replayed before it is taken.

The merit of a dispatch is its objective plus a price on its excess over the limits. Every figure is measured against
the objective's own scale or a device's rating, so neither the power base nor the size of the weights matters.
"""

import logging

import numpy as np

from sdpflow.evaluation import Evaluator, Replay
from sdpflow.optimize.marginal import proposal_at
from sdpflow.optimize.proposals import NOISE, Proposal, Proposer

logger = logging.getLogger(__name__)

_MAX_STEPS = 60
"""Most searches end within six."""
_STATIONARY = 1e-7
"""A step that promises less than this share of the objective is the last. What it leaves is far less again."""
_AS_GOOD_AS_ZERO = 1e-5
"""An objective below this share of its scale is measured against that instead."""
_STUCK = 1e-4
"""Outside the limits, the search ends when a step promises less than this share of the excess."""
_WHOLE_RANGE = 2.0
"""A radius, in ratings, that reaches every dispatch."""
_LEAST_RADIUS = 1e-7
_SETTLED_RADIUS = 1e-2
"""After a good step the radius closes in on its length, but no further than this."""
_FIRST_PRICE = 100.0
"""The first price on excess is so many scales of the objective. Devices move a voltage by about 0.01 to 0.1 pu."""
_LEAST_MERIT_PRICE = 1e-3
"""While no limit binds, the merit's price on excess is so many scales of the objective."""
_MERIT_MARGIN = 3.0
"""Any price above the multipliers makes the merit least where the problem is."""
_DEAREST_EXCESS = 1e5
"""Once the excess costs this many scales, the objective has no say, and a higher price changes nothing."""


class _Search:
    def __init__(self, evaluator: Evaluator, start: Replay) -> None:
        self.evaluator = evaluator
        self.proposer = Proposer(evaluator, start)
        self.current = start
        self.seen = [start]
        self.last_proposal: Proposal | None = None
        """This is the step that promised too little, if the search ended so."""
        self.is_stationary = False
        """Whether that step was mere noise, so that its multipliers are those of `current` itself."""
        self.radius = _WHOLE_RANGE
        self.price = _FIRST_PRICE * self.proposer.scale
        """The tangent model pays this price for each unit of excess over the limits. It only rises."""
        self.merit_price = _LEAST_MERIT_PRICE * self.proposer.scale
        """The merit's price on excess stays near the multipliers, or steps along a curved limit would be refused."""
        self.negligible = 0.01 * evaluator.problem.options.limit_tolerance
        """An excess that is not worth a higher price."""

    def merit(self, outcome: Replay | Proposal) -> float:
        return outcome.objective + self.merit_price * outcome.excess

    def _steered(self) -> Proposal | None:
        """A proposal at a price so high that it goes at least halfway to the least excess within reach."""
        now = self.current.excess
        proposal = self.proposer.propose(self.radius, self.price)
        if proposal is None or proposal.excess <= now / 2 + self.negligible:
            return proposal
        safest = self.proposer.propose(self.radius, np.inf)
        wanted = (now + (now if safest is None else safest.excess)) / 2 + self.negligible
        while proposal.excess > wanted and self.price * proposal.excess < _DEAREST_EXCESS * self.proposer.scale:
            self.price *= 10
            dearer = self.proposer.propose(self.radius, self.price)
            if dearer is None:
                break
            proposal = dearer
        return proposal

    def _replay(self, proposal: Proposal) -> Replay:
        replay = self.evaluator.follow([step.devices for step in proposal.steps], proposal.solution.x)[0]
        self.seen = [self.best(), replay]
        return replay

    def _corrected(self, trial: Replay, length: float) -> Replay:
        """A good step along a curved limit ends a little outside it. A second, short step comes back."""
        self.proposer.expand_about(trial)
        proposal = self.proposer.propose(length / 2, self.price)
        return trial if proposal is None else min(trial, self._replay(proposal), key=self.merit)

    def _is_finished(self, promised: float) -> bool:
        if not self.current.feasible:
            return promised < _STUCK * self.merit_price * self.current.excess
        size = max(abs(self.current.objective), _AS_GOOD_AS_ZERO * self.proposer.scale)
        return promised < _STATIONARY * size + self.merit_price * min(self.current.excess, self.negligible / 100)

    def _is_noise(self, proposal: Proposal, promised: float) -> bool:
        """Whether a step gains nothing, though neither the trust region nor the price on excess has held it back."""
        is_free = self.radius >= _SETTLED_RADIUS and _MERIT_MARGIN * proposal.multiplier < self.price
        return is_free and self.current.feasible and promised < NOISE * self.proposer.scale

    def step(self) -> bool:
        """Try one step. Returns whether to go on."""
        if self.proposer.about is not self.current:
            self.proposer.expand_about(self.current)
        proposal = self._steered()
        if proposal is None:
            self.radius /= 16
            return self.radius > _LEAST_RADIUS
        wanted = max(
            _MERIT_MARGIN * proposal.multiplier, self.merit_price / 10, _LEAST_MERIT_PRICE * self.proposer.scale
        )
        self.merit_price = min(wanted, self.price)
        before = self.merit(self.current)
        promised = before - self.merit(proposal)
        if self._is_finished(promised):
            self.last_proposal = proposal
            self.is_stationary = self._is_noise(proposal, promised)
            if not self.is_stationary:
                self._replay(proposal)
            return False
        trial = self._replay(proposal)
        self.proposer.learn(proposal)
        if trial.converged and before - self.merit(trial) < 0.25 * promised:
            trial = self._corrected(trial, proposal.length)
        kept = (before - self.merit(trial)) / promised  # the share of the promise that was kept
        logger.info("Local step of %.1e: objective %.10g, excess %.1e", proposal.length, trial.objective, trial.excess)
        if kept > 0:
            self.current = trial
        if kept > 0.25:
            self.radius = float(np.clip(4 * proposal.length, min(_SETTLED_RADIUS, 2 * self.radius), _WHOLE_RANGE))
        else:
            self.radius = proposal.length / 4
            self.proposer.forget_burning()
        return self.radius > _LEAST_RADIUS

    def best(self) -> Replay:
        """Merit, not the objective, ranks feasible dispatches: none gains by using up the limits' tolerance."""
        return min(self.seen, key=lambda each: (not each.feasible, self.merit(each) if each.feasible else each.excess))


def is_better(new: Replay, old: Replay, share: float) -> bool:
    """Whether a decision is feasible and cheaper than another by a share, or nearer to feasible than one that is
    not."""
    if new.feasible and old.feasible:
        return new.objective < old.objective - share * abs(old.objective)
    return (not new.feasible, new.excess) < (not old.feasible, old.excess)


def improve(evaluator: Evaluator, start: Replay, *, for_proof: bool = False) -> Replay:
    """A local optimum of the true objective, at the configuration of `start`; or, if none is feasible, the nearest
    dispatch.

    The result is `start` itself if nothing better is found, if it has no power flow or if nothing can be dispatched.
    With `for_proof` the result keeps the search's last proposal, which takes much memory. If that step was mere noise,
    its multipliers are the result's own and `proposal_at` returns it. Otherwise only `last_proposal` does.
    """
    if not start.converged or not len(evaluator.problem.demand.device_phases.dispatched):
        return start
    search = _Search(evaluator.at(start.decision.configurations), start)
    for _ in range(_MAX_STEPS):
        if not search.step():
            break
    best = search.best()
    if for_proof and search.last_proposal and best.feasible and best.objective <= search.current.objective:
        are_its_own = search.is_stationary and best is search.current
        best.cache[proposal_at if are_its_own else last_proposal] = search.last_proposal
    return best


def forget_multipliers(replay: Replay) -> None:
    """Free what a search has kept for the proof of a decision that will not be proven."""
    for key in (proposal_at, last_proposal):
        replay.cache.pop(key, None)


def last_proposal(replay: Replay) -> Proposal | None:
    """Take from a local optimum the tangent model that its search solved last, if it has been kept."""
    proposal: Proposal | None = replay.cache.pop(last_proposal, None)
    return proposal
