"""Lagrangian relaxation of what couples the steps, so that each step can be bounded by itself.

The devices' coupling is a set of equations e(x) = 0: the balances of stored energy, and equal sizes and shared powers.
For any multipliers y, the term −y·e(x) is 0 at every feasible decision, and it is a sum of one part for each step and
one for the stored energies, which lie between 0 and 1. A move Δn of a tap or capacitor costs price × |Δn|, which is
λ Δn plus a rest that is never negative. So each step bears a linear price on its own powers and positions.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.devices import Devices, add_devices, add_storage
from sdpflow.optimize.positions import positions_in
from sdpflow.optimize.proposals import Proposer

_RADIUS = 1e-2
"""The multipliers come from the tangent model within this share of the ratings, which takes up the limits'
tolerance."""
_PRICE = 1e4
"""That model's price on excess, in scales of the objective, lies above the multipliers of the limits."""


def _linked(devices: Devices) -> Affine:
    """All the quantities of one step that the coupling may refer to."""
    variables = Affine.variables(np.concatenate([devices.variables.ravel(), devices.sizes.cols]))
    return Affine.stack([devices.power.real, devices.loss, devices.losses.store, variables])


def _stand_in(program: Program, devices: Devices) -> Devices:
    """The devices with a new variable for each entry of `_linked`, in its order."""
    power, loss, store = (program.free(len(devices.power)) for _ in range(3))
    variables = program.free(devices.variables.size).cols.reshape(-1, 3)
    sizes = replace(devices.sizes, cols=program.free(len(devices.sizes.cols)).cols)
    losses = replace(devices.losses, store=store)
    return replace(devices, power=power, loss=loss, variables=variables, sizes=sizes, losses=losses)


def multipliers_at(evaluator: Evaluator, best: Replay) -> np.ndarray | None:
    """The true problem's multipliers y of the devices' coupling at a local optimum. None if there are none."""
    if not best.feasible or not len(evaluator.problem.demand.device_phases.dispatched):
        return None
    proposer = Proposer(evaluator.at(best.decision.configurations), best)
    proposal = proposer.propose(_RADIUS, _PRICE * proposer.scale)
    return None if proposal is None else proposal.solution.y[proposal.coupling] / proposal.cost_weight


def split_coupling(evaluator: Evaluator, y: np.ndarray | None) -> tuple[np.ndarray, float]:
    """Split −y·e(x) into each step's prices on `_linked`, and the least that the rest of it can be."""
    problem = evaluator.problem
    devices = [add_devices(Program(), problem.demand.device_phases, step.idle) for step in evaluator.steps]
    program = Program()
    steps = [_stand_in(program, each) for each in devices]
    of_steps = program.size
    add_storage(program, problem, steps)
    if y is None or not len(y):
        return np.zeros((len(steps), of_steps // len(steps))), 0.0
    term = Affine.stack(program.equalities) * -y
    prices = np.bincount(term.cols, term.vals, program.size)
    return prices[:of_steps].reshape(len(steps), -1), float(term.const.sum() + np.minimum(prices[of_steps:], 0).sum())


@dataclass(frozen=True)
class _Added:
    cost: Cost


@dataclass
class StepPrices:
    """One step's linear prices. Models and the replay take them as they take a user's own objective term."""

    on_devices: np.ndarray
    on_positions: np.ndarray
    offset: float = 0.0
    scale: float = 0.0
    solved: Any = None

    def _cost(self, devices: Devices, positions: Affine) -> Cost:
        return Cost(
            Affine.stack([_linked(devices) * self.on_devices, positions * self.on_positions]).sum() + self.offset
        )

    def place(self, program: Program, steps: Sequence[Any]) -> Any:
        return _Added(self._cost(steps[0].devices, steps[0].mean_positions))

    def add_softly(self, program: Program, steps: Sequence[Any], excess: Affine) -> Cost:
        return self._cost(steps[0].devices, Affine.constant(positions_in(steps[0].problem)))

    def amend(self, replay: Replay) -> Replay:
        if not replay.converged:
            return replay
        (state,) = replay.states
        device_phases = state.problem.demand.device_phases
        program = Program()
        devices = add_devices(program, device_phases, state.step.idle)
        x = np.zeros(program.size)
        devices.write(device_phases, state.dispatch, state.sizes, x)
        added = self._cost(devices, Affine.constant(positions_in(state.problem))).value(x)
        return replace(replay, objectives=[replay.objective + added])


class PricedStep(Evaluator):
    """The evaluator of one step of a horizon, with prices in the place of all that couples it to the others."""

    is_detached = True

    def __init__(self, horizon: Evaluator, k: int, prices: StepPrices) -> None:
        super().__init__(horizon.study_cache, [horizon.indices[k]], prices)
        self.gap_scale = horizon.gap_scale
        self.position_prices = prices.on_positions
        devices = add_devices(Program(), self.problem.demand.device_phases, self.steps[0].idle)
        capital = devices.capital * (self.problem.weights.get("capital", 0.0) / self.problem.study.steps)
        cost = Affine.stack([_linked(devices) * prices.on_devices, capital])
        slopes = np.bincount(cost.cols, cost.vals, devices.sizes.cols.max(initial=-1) + 1)
        self._pays_to_enlarge = (devices.sizes.value(slopes) < devices.sizes.const).reshape(-1, 2)

    def _completed(self, dispatch: np.ndarray, sizes: np.ndarray | None) -> np.ndarray | None:
        """The step chooses its own sizes: the largest where its prices pay for that, and else the least it needs."""
        phases = self.problem.demand.device_phases
        if (sizes := super()._completed(dispatch, sizes)) is None:
            return None
        least = np.column_stack([sizes[:, 0], phases.least_size[phases.sized, 1]])
        return np.where(self._pays_to_enlarge, 1.0, least)
