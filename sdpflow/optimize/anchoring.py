"""Anchor the moment relaxation at a dispatch, unless its blocks are too large or fail their check."""

from dataclasses import replace

import numpy as np

from sdpflow.conic import memory
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.moment.model import AnchoredStep
from sdpflow.formulations.moment.nearest_limits import nearest_rows
from sdpflow.formulations.moment.network import Anchor, folded_network
from sdpflow.formulations.moment.region import RANGED, Region, domain
from sdpflow.formulations.view import Band
from sdpflow.optimize.box import Box
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.assumption import Assumption, AssumptionKind

LARGEST_BLOCK = 28
"""A block of size n costs about n⁶ operations an iteration. Baran and Wu's feeder with its five loops needs 28."""
_LARGEST_ERROR = 1e-8
"""The blocks' forms may differ by this much from a solve of the whole circuit. They usually agree to 1e-12."""
_OUTSIDE = 0.02
"""A dispatch further than this share of a rating from a region is no anchor for it."""


class NoMomentRelaxation(Exception):
    """The message says why, as a clause."""


def _anchor_at(state: FlowSolution, flat: np.ndarray) -> Anchor:
    """Where there is no power flow, the voltages with no load will do."""
    return Anchor(state.V if state.converged else flat, np.nan_to_num(state.dispatch))


def _anchored_step(state: FlowSolution, flat: np.ndarray, limits: list[Band]) -> AnchoredStep:
    anchor = _anchor_at(state, flat)
    try:
        with np.errstate(divide="raise", invalid="raise"):
            network = folded_network(state.problem, state.step, anchor)
    except (np.linalg.LinAlgError, FloatingPointError, RuntimeError):
        raise NoMomentRelaxation("the network is singular with its loads and devices taken as admittances") from None
    if network.sizes.max() > LARGEST_BLOCK:
        raise NoMomentRelaxation(
            f"loops make its blocks too large: {network.sizes.max()} rows, where {LARGEST_BLOCK} is the limit"
        )
    if not (error := network.error()) <= _LARGEST_ERROR:
        raise NoMomentRelaxation(f"the network is so ill-conditioned that its blocks are off by {error:.1e} pu")
    return AnchoredStep(network, anchor, flat, domain(network, flat, anchor), limits)


def _check_memory(evaluator: Evaluator, work_of_step: float) -> None:
    steps = len(evaluator.steps)
    needed = memory.program_bytes(steps * len(evaluator.problem.grid.nodes), steps * work_of_step)
    if needs := memory.shortage(needed):
        raise NoMomentRelaxation(f"it needs {needs}")


def anchored(evaluator: Evaluator, replay: Replay) -> list[AnchoredStep]:
    """Each step, folded and anchored at its power flow in the replay. Raises `NoMomentRelaxation`."""
    cache = evaluator.cache
    steps: list[AnchoredStep] = []
    for state in replay.states:
        steps.append(_anchored_step(state, cache.flow.at(state.step).flat.V, cache.limits))
        if len(steps) == 1:
            _check_memory(evaluator, work(steps))
    return steps


def root_box(steps: list[AnchoredStep]) -> Box:
    """The whole domain, as the box that a search starts from."""
    return Box({(name, k): step.domain.region.of(name) for k, step in enumerate(steps) for name in RANGED})


def regions_of(box: Box, steps: int) -> list[Region]:
    """Each step's ranges in a box."""
    return [Region.covering(*(box.of(name, k) for name in RANGED)) for k in range(steps)]


def _about_buses(kind: AssumptionKind, steps: list[AnchoredStep], marks: list[np.ndarray]) -> list[Assumption]:
    """An assumption about the buses of the free ports that any step marks; none if no port is marked."""
    buses: list[str] = []
    for step, marked in zip(steps, marks, strict=True):
        problem = step.network.problem
        free = step.network.ports.port
        nodes = problem.demand.ports[free[marked[free]]].max(axis=1)
        buses += [problem.grid.terminals[node][0] for node in nodes.tolist()]
    return [Assumption.on(kind, buses)] if buses else []


def domain_assumptions(steps: list[AnchoredStep]) -> list[Assumption]:
    """What the domain assumes. It is nothing if the study's own limits bound every voltage that the cuts need."""
    return [
        *_about_buses("voltage_range", steps, [step.domain.assumed.sum(axis=1) > 0 for step in steps]),
        *_about_buses("widened_range", steps, [step.domain.widened for step in steps]),
    ]


def _is_near(state: FlowSolution, region: Region) -> bool:
    phases = state.problem.demand.device_phases
    s = state.dispatch[phases.dispatched] / phases.rating[phases.dispatched]
    nearest = np.clip(s.real, *region.p.T) + 1j * np.clip(s.imag, *region.q.T)
    return bool((np.abs(nearest - s) <= _OUTSIDE).all())


def reanchored(steps: list[AnchoredStep], box: Box, best: Replay, nearby: Replay | None) -> list[AnchoredStep]:
    """The same blocks, with the cuts anchored at the best dispatch, or at `nearby` in a region far from it.

    Of the limits, the rows that are nearest to binding at either are kept.
    """
    moved = []
    for k, (step, region) in enumerate(zip(steps, regions_of(box, len(steps)), strict=True)):
        state = best.states[k]
        if nearby is not None and nearby.converged and not (best.converged and _is_near(state, region)):
            state = nearby.states[k]
        seen = [replay.states[k] for replay in (best, nearby) if replay is not None and replay.converged]
        limits = [nearest_rows(step.network, band, seen) for band in step.limits]
        moved.append(replace(step, anchor=_anchor_at(state, step.flat), limits=limits))
    return moved


def work(steps: list[AnchoredStep]) -> float:
    """Σ n⁴ over the blocks, to which the time of a solve is roughly proportional."""
    return float(sum(np.sum(step.network.sizes.astype(float) ** 4) for step in steps))
