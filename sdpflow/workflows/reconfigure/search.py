"""The search for one period's best plan, with a proven bound.

Fixing the topology removes every big-M of the switches and leaves a program in a handful of unknowns for each sample.
So a few topologies are taken one by one, in the order of their relaxations' bounds. With no tap or curve to choose,
a topology costs one small linear solve, and far more can be screened. Beyond that, branch exchange finds a good one,
and a single program over all of them then looks only for something better.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice

import numpy as np

from sdpflow.conic.mixed_integer import MixedAnswer, SearchLimits, relaxed_bound, solve_mixed
from sdpflow.formulations.limits import voltage_band
from sdpflow.formulations.reconfiguration.condensed import Margins
from sdpflow.formulations.reconfiguration.dnr import Configuration, ReconfigurationModel, build_model, model_of_plan
from sdpflow.formulations.reconfiguration.response import Equations, Sample
from sdpflow.formulations.reconfiguration.screening import Estimates, Screen
from sdpflow.study.study import Reconfiguration

_FEW = 200
"""So many topologies can each be given a program of their own within the default time limit."""
_WORK_PER_SECOND = 2e7
"""Of `Screen.work`, set low enough that a slow machine finishes within the time limit."""
_SHORTLIST = 50_000
"""Screening keeps so many of the cheapest topologies for the AC ranking: a few megabytes."""
_EXCHANGE_SAMPLES = 6
"""Branch exchange only supplies a start, so a few samples will do."""
_VIOLATION_PRICE = 10.0
"""Per unit of loss for each per unit of voltage outside the limits, in branch exchange."""
_MOST_ENTRIES = 1e8
"""In the dense tables of the program over all topologies."""
_VALUING_SECONDS = 30.0
"""For a program whose decisions are all fixed. It takes a fraction of a second."""


def _relaxed(model: ReconfigurationModel) -> float:
    if model.impossible:
        return np.inf
    return relaxed_bound(model.program, model.cost) if model.program.size else model.cost.offset


def _cheapest(estimates: Estimates) -> Estimates:
    """Those within the limits and those outside have a list each, so that neither crowds out the other."""
    if len(estimates) <= 3 * _SHORTLIST:
        return estimates
    ordered = estimates[np.argsort(estimates.loss, kind="stable")]
    within = ordered.within_limits
    return ordered[np.where(within, np.cumsum(within), np.cumsum(~within)) <= _SHORTLIST]


@dataclass
class Search:
    """After `run`, no plan has a mean loss below `bound`, which is infinite if there is no plan at all."""

    equations: Equations
    samples: list[Sample]
    settings: Reconfiguration
    solver: str
    report: Callable[[float], None]
    """Takes the share of the work that is done."""
    started: float = field(default_factory=time.monotonic)
    best: Configuration | None = None
    bound: float = 0.0
    timed_out: bool = False
    failure: str | None = None
    nodes: int = 0
    programs: int = 0
    method: str = "each topology in turn"
    plans: dict[bytes, Configuration] = field(default_factory=dict)
    """The best that was found for each topology, by the bytes of its `closed`."""
    shortlist: Estimates | None = None
    """After screening: the cheapest topologies that are within the limits, or nearly."""
    _bounds: list[tuple[float, np.ndarray]] = field(default_factory=list)
    """After taking each topology in turn: its bound, and itself."""
    _done: float = 0.0

    @property
    def gap(self) -> float | None:
        if self.best is None:
            return None
        return max(1 - self.bound / self.best.loss, 0.0) if self.best.loss > 1e-12 else 0.0

    @property
    def proven(self) -> bool:
        """Whether the plan is within the wanted gap, or there is none."""
        return bool(np.isinf(self.bound)) if self.gap is None else self.gap <= self.settings.mip_gap

    @property
    def _seconds_left(self) -> float:
        return self.settings.time_limit_s - (time.monotonic() - self.started)

    @property
    def _cutoff(self) -> float:
        return np.inf if self.best is None else self.best.loss * (1 - self.settings.mip_gap / 2)

    def _tick(self) -> None:
        self.report(min(max(self._done, 1 - self._seconds_left / self.settings.time_limit_s), 1.0))

    @property
    def can_screen(self) -> bool:
        network = self.equations.network
        return len(network.start) > 0 and not (network.controlled or network.inverters) and self._fits

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.equations, self.samples)

    @property
    def _fits(self) -> bool:
        network = self.equations.network
        return 4 * len(self.samples) * network.size * sum(map(len, network.conductors)) <= _MOST_ENTRIES

    @property
    def _most_in_turn(self) -> int:
        """How many topologies may each get a program. Where screening applies, it is faster beyond a few."""
        network = self.equations.network
        wanted = self.settings.enumerate_up_to
        if not len(network.start):
            return 1
        if wanted is None:
            return _FEW
        return wanted if network.controlled or network.inverters else min(wanted, _FEW)

    def run(self) -> None:
        radial = self.equations.network.radial
        topologies = radial.topologies(np.arange(len(radial.switches)))
        first = list(islice(topologies, self._most_in_turn + 1))
        if len(first) <= self._most_in_turn:
            return self._one_by_one(first)
        if self.can_screen and self.settings.enumerate_up_to != 0:
            count = radial.buses.trees()
            affordable = _WORK_PER_SECOND * self.settings.time_limit_s / self.screen.work
            if count <= (self.settings.enumerate_up_to or affordable):
                return self._screened(chain(first, topologies), count)
        return self._all_at_once()

    def _idle(self, closed: np.ndarray) -> tuple[float, float]:
        """A topology's loss and voltage violation over a few samples, with taps at neutral and no absorption."""
        equations = self.equations
        problem = equations.network.problem
        samples = self.samples[:: math.ceil(len(self.samples) / _EXCHANGE_SAMPLES)]
        z = np.column_stack([equations.factorised(sample, closed).solve(sample.right) for sample in samples])
        v = equations.limited @ z
        band = voltage_band(problem)
        excess = np.maximum(band.lower[:, None] - v, v - band.upper[:, None]).max(initial=0.0)
        return float(np.sum((equations.losses[0] @ z) ** 2)) / len(samples) + equations.core_loss, float(excess)

    def _answer(self, model: ReconfigurationModel, typical: float, seconds: float, cutoff: float) -> MixedAnswer:
        if model.impossible:
            return MixedAnswer("finished", "impossible", bound=np.inf)
        if not model.program.size:
            return MixedAnswer("finished", "nothing to choose", np.zeros(0), model.cost.offset)
        limits = SearchLimits(self.settings.mip_gap, seconds, cutoff, self._tick)
        answer = solve_mixed(model.program, model.cost, self.solver, limits, typical)
        self.nodes += answer.nodes
        self.programs += 1
        return answer

    def _solve(self, model: ReconfigurationModel, typical: float, seconds: float) -> float:
        """Keep the model's best plan if it is the best so far, and return its bound."""
        answer = self._answer(model, typical, seconds, self._cutoff)
        self.timed_out |= answer.outcome == "timed out"
        if answer.outcome == "failed":
            self.failure = answer.status
        if answer.x is not None:
            plan = model.plan(answer.x)
            self.plans[plan.closed.tobytes()] = plan
            if self.best is None or plan.loss < self.best.loss:
                self.best = plan
        return answer.bound

    def _fixed(self, closed: np.ndarray) -> ReconfigurationModel:
        return build_model(self.equations, self.samples, closed, switching=False)

    def plan_for(self, closed: np.ndarray, margins: Margins, seconds: float) -> Configuration | None:
        """The best taps and curves for one topology under changed limits. It leaves `best` and `bound` alone."""
        model = build_model(self.equations, self.samples, closed, switching=False, margins=margins)
        answer = self._answer(model, self._idle(closed)[0], seconds, np.inf)
        return None if answer.x is None else model.plan(answer.x)

    def estimate(self, plan: Configuration) -> float | None:
        """The linear model's loss for a plan whose taps were changed after its program was solved."""
        model = model_of_plan(self.equations, self.samples, plan)
        answer = self._answer(model, plan.loss, _VALUING_SECONDS, np.inf)
        return None if answer.x is None else model.cost.value(answer.x)

    def rivals(self) -> list[tuple[float, np.ndarray]]:
        """Topologies other than the best plan's, each after a guess at its least loss, the lowest first."""
        network = self.equations.network
        centre = network.start if self.best is None else self.best.closed
        known = self._bounds or [(0.0, c) for c in islice(chain([centre], network.radial.neighbours(centre)), _FEW)]
        guesses = [(bound if 0 < bound < np.inf else self._idle(closed)[0], closed) for bound, closed in known]
        others = [guess for guess in guesses if self.best is None or not np.array_equal(guess[1], centre)]
        return sorted(others, key=lambda guess: guess[0])

    def _one_by_one(self, topologies: list[np.ndarray]) -> None:
        """Half the time may go to bounds, likeliest topology first. One that is never reached keeps a bound of 0."""
        half = self.settings.time_limit_s / 2
        share = 0.5 / len(topologies)
        idle = np.array([self._idle(closed)[0] if self._seconds_left > half else np.inf for closed in topologies])
        likeliest = np.argsort(idle, kind="stable").tolist()
        bounds = np.zeros(len(topologies))
        models: dict[int, ReconfigurationModel] = {}

        def relax(number: int) -> None:
            models[number] = self._fixed(topologies[number])
            bounds[number] = _relaxed(models[number])
            self._done += share
            self._tick()

        for number in likeliest:
            if not models or self._seconds_left > half:
                relax(number)
        for number in [*sorted(models, key=bounds.__getitem__), *likeliest[len(models) :]]:
            if number not in models:
                relax(number)
            model = models.pop(number)
            if bounds[number] < self._cutoff:
                typical = max(bounds[number], self._idle(topologies[number])[0])
                bounds[number] = max(bounds[number], self._solve(model, typical, self._seconds_left))
            self._done += share
            if self._seconds_left <= 0:
                self.timed_out = True
                break
        self.bound = float(bounds.min())
        self._bounds = list(zip(bounds.tolist(), topologies, strict=True))

    def _screened(self, topologies: Iterator[np.ndarray], count: float) -> None:
        self.method = "every topology screened"
        while not self.timed_out and (batch := list(islice(topologies, self.screen.batch))):
            found = self.screen.estimates(np.array(batch))
            self.shortlist = _cheapest(found if self.shortlist is None else self.shortlist + found)
            self._done += len(batch) / count
            self._tick()
            self.timed_out = self._seconds_left <= 0 and len(batch) == self.screen.batch
        assert self.shortlist is not None
        allowed = self.shortlist[self.shortlist.within_limits]
        if len(allowed):
            self.best = self._fixed(allowed.closed[allowed.loss.argmin()]).plan(np.zeros(0))
        if not self.timed_out:
            self.bound = np.inf if self.best is None else self.best.loss

    def _exchanged(self) -> np.ndarray:
        """Baran and Wu's branch exchange, for at most a quarter of the time."""
        network = self.equations.network

        def merit(closed: np.ndarray) -> float:
            loss, excess = self._idle(closed)
            return loss + _VIOLATION_PRICE * excess * (not network.controlled)

        closed = network.start
        before = np.inf
        least = merit(closed)
        while least < before:
            before = least
            for switch in np.flatnonzero(~closed).tolist():
                for other in network.radial.exchanges(closed.copy(), switch):
                    if self._seconds_left < 0.75 * self.settings.time_limit_s:
                        return closed
                    if (value := merit(other)) < least:
                        closed = other
                        least = value
                    self._tick()
        return closed

    def _all_at_once(self) -> None:
        self.method = "all topologies in one program"
        closed = self._exchanged()
        typical = self._idle(closed)[0]
        self._solve(self._fixed(closed), typical, self._seconds_left / 2)
        self.timed_out = self._seconds_left <= 0
        if not self._fits:
            self.failure = "too many switches and samples for a proof; list fewer switches"
        elif not self.timed_out:
            model = build_model(self.equations, self.samples, closed, switching=True)
            self.bound = self._solve(model, typical, self._seconds_left)
