"""The search for one period's best plan, with a proven bound.

Fixing the topology removes every big-M of the switches and leaves a program in a handful of unknowns for each sample.
So a few topologies are taken one by one, in the order of their relaxations' bounds. With no tap or curve to choose,
a topology costs one small linear solve, and far more can be screened. Beyond that, branch exchange finds a good one,
and a single program over all of them then looks only for something better.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np

from sdpflow.conic.mixed_integer import SearchLimits, relaxed_bound, solve_mixed
from sdpflow.models.reconfiguration.dnr import Configuration, ReconfigurationModel, build_model
from sdpflow.models.reconfiguration.response import Equations, Sample
from sdpflow.models.reconfiguration.screening import Screen
from sdpflow.network.study import Reconfiguration

_FEW = 200
_WORK_PER_SECOND = 2e7
"""Of `Screen.work`, set low enough that a slow machine finishes within the time limit."""
_EXCHANGE_SAMPLES = 6
_VIOLATION_PRICE = 10.0
"""Per unit of loss for each per unit of voltage outside the limits, in branch exchange."""
_MOST_ENTRIES = 1e8
"""In the dense tables of the program over all topologies."""


def _relaxed(model: ReconfigurationModel) -> float:
    if model.impossible:
        return np.inf
    return relaxed_bound(model.program, model.cost) if model.program.size else model.cost.offset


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

    def run(self) -> None:
        network, most = self.equations.network, self.settings.enumerate_up_to
        topologies = network.radial.topologies(np.arange(len(network.start)))
        only_switches = not (network.controlled or network.inverters)
        few = max(_FEW if most is None else min(most, _FEW) if only_switches else most, 0 if len(network.start) else 1)
        some = list(islice(topologies, few + 1))
        if len(some) <= few:
            return self._one_by_one(some)
        if only_switches and self._fits and most != 0:
            screen, count = Screen(self.equations, self.samples), network.radial.buses.trees()
            if count <= (most or _WORK_PER_SECOND * self.settings.time_limit_s / screen.work):
                return self._screened(screen, chain(some, topologies), count)
        return self._all_at_once()

    @property
    def _fits(self) -> bool:
        network = self.equations.network
        return 4 * len(self.samples) * network.size * sum(map(len, network.conductors)) <= _MOST_ENTRIES

    def _idle(self, closed: np.ndarray) -> tuple[float, float]:
        """A topology's loss and voltage violation over a few samples, with taps at neutral and no absorption."""
        equations, problem = self.equations, self.equations.network.problem
        samples = self.samples[:: -(-len(self.samples) // _EXCHANGE_SAMPLES)]
        z = np.column_stack([equations.factorised(sample, closed).solve(sample.right) for sample in samples])
        v = equations.limited @ z
        excess = max((problem.v_min - v).max(initial=0.0), (v - problem.v_max).max(initial=0.0))
        return float(np.sum((equations.losses[0] @ z) ** 2)) / len(samples) + equations.core_loss, float(excess)

    def _solve(self, model: ReconfigurationModel, typical: float, seconds: float) -> float:
        """Keep the model's best plan if it is the best so far, and return its bound."""
        if model.impossible:
            return np.inf
        x, bound = np.zeros(0), model.cost.offset
        if model.program.size:
            limits = SearchLimits(self.settings.mip_gap, seconds, self._cutoff, self._tick)
            answer = solve_mixed(model.program, model.cost, self.solver, limits, typical)
            self.nodes, self.programs = self.nodes + answer.nodes, self.programs + 1
            self.timed_out |= answer.outcome == "timed out"
            self.failure = answer.status if answer.outcome == "failed" else self.failure
            if answer.x is None:
                return answer.bound
            x, bound = answer.x, answer.bound
        plan = model.plan(x)
        if self.best is None or plan.loss < self.best.loss:
            self.best = plan
        return bound

    def _fixed(self, closed: np.ndarray) -> ReconfigurationModel:
        return build_model(self.equations, self.samples, closed, switching=False)

    def _one_by_one(self, topologies: list[np.ndarray]) -> None:
        """Half the time may go to bounds, likeliest topology first. One that is never reached keeps a bound of 0."""
        half, share = self.settings.time_limit_s / 2, 0.5 / len(topologies)
        idle = np.array([self._idle(closed)[0] if self._seconds_left > half else np.inf for closed in topologies])
        likeliest, bounds, models = np.argsort(idle, kind="stable").tolist(), np.zeros(len(topologies)), {}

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

    def _screened(self, screen: Screen, topologies: Iterator[np.ndarray], count: float) -> None:
        self.method = "every topology screened"
        best, least = None, np.inf
        while not self.timed_out and (batch := list(islice(topologies, screen.batch))):
            losses = screen.losses(np.array(batch))
            if losses.min() < least:
                best, least = batch[losses.argmin()], float(losses.min())
            self._done += len(batch) / count
            self._tick()
            self.timed_out = self._seconds_left <= 0 and len(batch) == screen.batch
        if best is not None:
            self.best = self._fixed(best).plan(np.zeros(0))
        self.bound = 0.0 if self.timed_out else self.best.loss if self.best else np.inf

    def _exchanged(self) -> np.ndarray:
        """Baran and Wu's branch exchange, for at most a quarter of the time."""
        network = self.equations.network

        def merit(closed: np.ndarray) -> float:
            loss, excess = self._idle(closed)
            return loss + _VIOLATION_PRICE * excess * (not network.controlled)

        closed, before = network.start, np.inf
        least = merit(closed)
        while least < before:
            before = least
            for switch in np.flatnonzero(~closed).tolist():
                for other in network.radial.exchanges(closed.copy(), switch):
                    if self._seconds_left < 0.75 * self.settings.time_limit_s:
                        return closed
                    if (value := merit(other)) < least:
                        closed, least = other, value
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
