"""Replay many dispatches as a batch, and hold each against the limits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdpflow.evaluation import Evaluator
from sdpflow.evaluation.at_rest import check_rest
from sdpflow.evaluation.violations import count_unlisted, violation, violations
from sdpflow.formulations.batch_view import batch_objectives
from sdpflow.formulations.checks import Check
from sdpflow.formulations.devices import check_devices, completed_sizes, couples_steps
from sdpflow.formulations.limits import check_limits
from sdpflow.formulations.operations import check_shared_positions
from sdpflow.powerflow.controls import local_relays
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.records import Violation
from sdpflow.workflows.evaluate.rounding import Allowances

_BATCH_NODES = 30_000
"""Dispatches × steps × nodes that are replayed at a time. Larger batches fall out of the processor's cache."""

Sizes = Sequence[np.ndarray | None]
"""The sizes of each of some dispatches, as `Decision` describes them."""


@dataclass(frozen=True)
class Graded:
    """One dispatch. Lists have an entry for each step."""

    states: list[FlowSolution]
    objective: float
    """Infinite without a power flow."""
    loss: float
    """The mean over the steps."""
    failed: list[list[Check]]
    """The checks with a breach that rounding does not explain."""
    forgiven: bool
    """Whether rounding explains any."""
    excess: float
    """This is the excess of a `Replay`, before any allowance."""

    @cached_property
    def converged(self) -> bool:
        return all(state.converged for state in self.states)

    @property
    def feasible(self) -> bool:
        return self.converged and not any(self.failed)

    def _step_number(self, k: int) -> int | None:
        return k + 1 if self.states[k].problem.study.settings.horizon else None

    def violations(self) -> list[list[Violation]]:
        tolerance = self.states[0].problem.options.limit_tolerance
        return [violations(checks, tolerance, self._step_number(k)) for k, checks in enumerate(self.failed)]

    def unlisted(self) -> list[int]:
        tolerance = self.states[0].problem.options.limit_tolerance
        return [count_unlisted(checks, tolerance) for checks in self.failed]

    @cached_property
    def worst(self) -> Violation | None:
        """The worst violation. It is all that a batch needs, and far cheaper than `violations`."""
        places = [(k, check) for k, checks in enumerate(self.failed) for check in checks]
        if not places:
            return None
        k, check = max(places, key=lambda place: place[1].excess.max())
        return violation(check, int(check.excess.argmax()), self._step_number(k))


class Grader:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._allowances = Allowances(evaluator)
        self._on_positions = list(check_shared_positions(evaluator.problem, evaluator.configurations))
        self._idle = np.array([step.idle for step in evaluator.steps])

    def _flows(self, k: int, dispatches: np.ndarray) -> FlowSolution:
        """Solve step k under each of the dispatches, which are (batch, device phases)."""
        step = self._evaluator.steps[k]
        coefficients = np.broadcast_to(step.coefficients, (len(dispatches), *step.coefficients.shape))
        batch = replace(step, coefficients=coefficients, idle=np.broadcast_to(step.idle, dispatches.shape))
        return self._evaluator.caches[k].flow.solve(batch, dispatches)

    def _one_of(self, k: int, flows: FlowSolution, number: int, sizes: np.ndarray | None) -> FlowSolution:
        arrays = (flows.V, flows.I, flows.port_currents, flows.dispatch, flows.converged)
        V, I, port_currents, dispatch, converged = (array[number] for array in arrays)
        step = self._evaluator.steps[k]
        return FlowSolution(flows.problem, step, V, I, port_currents, dispatch, converged, flows.iterations, 0.0, sizes)

    def _device_checks(self, dispatches: np.ndarray, sizes: Sizes) -> Iterator[list[list[Check]]]:
        """Yield the devices' checks in each step, for each dispatch. Unless a device couples the steps, a batch is one
        long horizon."""
        problem = self._evaluator.problem
        count, steps, phases = dispatches.shape
        if couples_steps(problem.demand.device_phases):
            for dispatch, own_sizes in zip(dispatches, sizes, strict=True):
                checks = list(check_devices(problem, self._idle, dispatch, own_sizes))
                yield [[check.at(k) for check in checks] for k in range(steps)]
            return
        checks = list(
            check_devices(problem, np.tile(self._idle, (count, 1)), dispatches.reshape(count * steps, phases))
        )
        checks = [check for check in checks if (check.excess > 0).any()]
        for number in range(count):
            yield [[check.at(number * steps + k) for check in checks] for k in range(steps)]

    def _held_to_limits(
        self, states: list[FlowSolution], on_devices: list[list[Check]], unit_kw: float
    ) -> tuple[list[list[Check]], bool, float]:
        """The `failed`, `forgiven` and `excess` of one dispatch."""
        tolerance = self._evaluator.problem.options.limit_tolerance
        failed = []
        forgiven = False
        excess = 0.0
        for k, state in enumerate(states):
            on_network = check_limits(self._evaluator.caches[k].limits, state.V, state.I) if state.converged else ()
            at_rest = check_rest(state, k)[:1] if state.converged and local_relays(state.problem) else ()
            shared = (check.at(k) for check in self._on_positions)
            checks = [*on_network, *at_rest, *on_devices[k], *shared]
            checks = [check for check in checks if check.excess.max(initial=0.0) > 0]
            excess += max((check.worst for check in checks), default=0.0)
            strict = [check for check in checks if check.excess.max() > tolerance]
            lenient = strict
            if unit_kw and state.converged:
                lenient = [self._allowances.forgiving(check, k, state, unit_kw) for check in strict]
            failed.append([check for check in lenient if check.excess.max() > tolerance])
            forgiven |= len(failed[-1]) < len(strict)
        return failed, forgiven, excess

    def _batch(self, dispatches: np.ndarray, given: Sizes, units_kw: list[float]) -> Iterator[Graded]:
        """Replay a batch of dispatches together, and grade each."""
        evaluator = self._evaluator
        flows = [self._flows(k, dispatches[:, k]) for k in range(len(evaluator.steps))]
        followed = np.nan_to_num(np.stack([each.dispatch for each in flows], axis=1))
        phases = evaluator.problem.demand.device_phases
        sizes = [completed_sizes(evaluator.problem, *each) for each in zip(followed, given, strict=True)]
        in_converters = np.stack(list(map(phases.converter_loss, followed, sizes)), axis=1)
        capital = np.array(list(map(phases.capital, sizes)))
        objectives = np.zeros(len(dispatches))
        losses = np.zeros(len(dispatches))
        for each, step, cache, lost in zip(flows, evaluator.steps, evaluator.caches, in_converters, strict=True):
            with np.errstate(all="ignore"):  # a power flow that diverged holds anything
                values = batch_objectives(each, step, cache.flow.flat.V, lost, capital)
                objectives += np.where(each.converged, values, np.inf)
                losses += (each.network_loss + lost.sum(axis=1)) / len(flows)
        for number, on_devices in enumerate(self._device_checks(followed, sizes)):
            states = [self._one_of(k, each, number, sizes[number]) for k, each in enumerate(flows)]
            standing = self._held_to_limits(states, on_devices, units_kw[number])
            yield Graded(states, float(objectives[number]), float(losses[number]), *standing)

    def grade(self, kva: list[np.ndarray], sizes: Sizes, units_kw: list[float]) -> Iterator[Graded]:
        """Replay and grade dispatches. `kva` holds the dispatches, with NaN for idle, and `units_kw` what each is
        rounded to."""
        grid = self._evaluator.problem.grid
        size = max(_BATCH_NODES // (len(self._idle) * len(grid.nodes)), 1)
        for start in range(0, len(kva), size):
            dispatches = np.array(kva[start : start + size]) / grid.base_kva
            yield from self._batch(
                np.where(np.isnan(dispatches), self._idle, dispatches),
                sizes[start : start + size],
                units_kw[start : start + size],
            )
