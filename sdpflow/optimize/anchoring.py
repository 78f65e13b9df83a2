"""Anchor the moment relaxation at a decision, unless its blocks are too large or fail their check."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdpflow.conic import memory
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations.limits import bands
from sdpflow.formulations.moment.lagrangian import LagrangianStep
from sdpflow.formulations.moment.model import AnchoredStep
from sdpflow.formulations.moment.nearest_limits import nearest_rows
from sdpflow.formulations.moment.network import Anchor, FoldedNetwork, folded_network
from sdpflow.formulations.moment.region import RANGED, Region, domain
from sdpflow.formulations.operations import are_shared
from sdpflow.formulations.rest import requirements
from sdpflow.optimize.box import Box
from sdpflow.optimize.positions import moved_to, positions_in, reference_positions
from sdpflow.powerflow.compensation import compensation, free_elements, open_positions
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.results.assumption import Assumption, AssumptionKind
from sdpflow.study.decision import AS_STUDIED

POSITION = "position"
"""This family of a box's variables holds the position of each free tap and capacitor."""
CASE = "case"
"""This one holds, for each requirement of the local controls, the case in which it is met."""
LARGEST_BLOCK = 28
"""A block of size n costs about n⁶ operations an iteration. Baran and Wu's feeder with its five loops needs 28."""
_LARGEST_ERROR = 1e-8
"""The blocks' forms may differ by this much from a solve of the whole circuit. They usually agree to 1e-12."""
_OUTSIDE = 0.02
"""A dispatch further than this share of a rating from a region is no anchor for it."""

StepDomain = AnchoredStep | LagrangianStep
"""Either method's step has a network, its no-load voltages and its domain."""


class NoMomentRelaxation(Exception):
    """The message says why, as a clause."""


def _anchor_at(state: FlowSolution, flat: np.ndarray) -> Anchor:
    """Where there is no power flow, the voltages with no load will do."""
    return Anchor(state.V if state.converged else flat, np.nan_to_num(state.dispatch))


def _folded(evaluator: Evaluator, state: FlowSolution, anchor: Anchor, ranges: np.ndarray) -> FoldedNetwork:
    """The network of a power flow, with sources for each tap and capacitor whose range has several positions."""
    problem = state.problem
    if len(ranges):
        reference = reference_positions(problem, np.clip(positions_in(problem), *ranges.T), ranges)
        problem = evaluator.study_cache.configured(moved_to(problem, reference)).at(state.step).problem
    ends = zip(free_elements(problem), ranges.tolist(), strict=True)
    spans = [(compensation(problem, element), first, last) for element, (first, last) in ends if first < last]
    try:
        with np.errstate(divide="raise", invalid="raise"):
            network = folded_network(problem, replace(state.step, operations=0), anchor, spans)
    except (np.linalg.LinAlgError, FloatingPointError, RuntimeError):
        raise NoMomentRelaxation("the network is singular with its loads and devices taken as admittances") from None
    if network.sizes.max() > LARGEST_BLOCK:
        raise NoMomentRelaxation(
            f"loops make its blocks too large: {network.sizes.max()} rows, where {LARGEST_BLOCK} is the limit"
        )
    if not (error := network.error()) <= _LARGEST_ERROR:
        raise NoMomentRelaxation(f"the network is so ill-conditioned that its blocks are off by {error:.1e} pu")
    return network


def _check_memory(evaluator: Evaluator, work_of_step: float) -> None:
    steps = len(evaluator.steps)
    needed = memory.program_bytes(steps * len(evaluator.problem.grid.nodes), steps * work_of_step)
    if needs := memory.shortage(needed):
        raise NoMomentRelaxation(f"it needs {needs}")


def flat_voltages(evaluator: Evaluator, state: FlowSolution) -> np.ndarray:
    """The no-load voltages that the domain refers to, which are those at the study's own taps."""
    own_taps = replace(state.problem.configuration, positions=AS_STUDIED.positions)
    return evaluator.study_cache.configured(own_taps).flow.at(state.step).flat.V


def anchored(evaluator: Evaluator, replay: Replay) -> list[AnchoredStep]:
    """Each step's whole domain, folded and anchored at its power flow in the replay. Raises `NoMomentRelaxation`."""
    steps: list[AnchoredStep] = []
    for index, state in zip(evaluator.indices, replay.states, strict=True):
        flat = flat_voltages(evaluator, state)
        anchor = _anchor_at(state, flat)
        ranges = open_positions(state.problem, index)
        network = _folded(evaluator, state, anchor, ranges)
        steps.append(AnchoredStep(network, anchor, flat, domain(network, flat, anchor, ranges), bands(network.problem)))
        if len(steps) == 1:
            _check_memory(evaluator, work(steps))
    return steps


def root_box(steps: list[AnchoredStep]) -> Box:
    """The whole domain, as the box that a search starts from."""
    ranges = {(name, k): step.domain.region.of(name) for k, step in enumerate(steps) for name in RANGED}
    for k, step in enumerate(steps):
        if len(step.domain.positions):
            cases = [(0, len(requirement.cases) - 1) for requirement in requirements(step.network.problem)]
            ranges |= {(POSITION, k): step.domain.positions, (CASE, k): np.array(cases, int).reshape(-1, 2)}
    shared = np.flatnonzero(are_shared(steps[0].network.problem)).tolist()
    return Box(ranges, frozenset({POSITION, CASE}), frozenset((POSITION, number) for number in shared))


def regions_of(box: Box, steps: int) -> list[Region]:
    """Each step's ranges in a box."""
    return [Region.covering(*(box.of(name, k) for name in RANGED)) for k in range(steps)]


def _about_buses(kind: AssumptionKind, steps: Sequence[StepDomain], marks: list[np.ndarray]) -> list[Assumption]:
    """An assumption about the buses of the free ports that any step marks; none if no port is marked."""
    buses: list[str] = []
    for step, marked in zip(steps, marks, strict=True):
        problem = step.network.problem
        free = step.network.ports.port
        nodes = problem.demand.ports[free[marked[free]]].max(axis=1)
        buses += [problem.grid.terminals[node][0] for node in nodes.tolist()]
    return [Assumption.on(kind, buses)] if buses else []


def domain_assumptions(steps: Sequence[StepDomain]) -> list[Assumption]:
    """What the domain assumes. It is nothing if the study's own limits bound every voltage that the cuts need."""
    return [
        *_about_buses("voltage_range", steps, [step.domain.assumed.sum(axis=1) > 0 for step in steps]),
        *_about_buses("widened_range", steps, [step.domain.widened for step in steps]),
    ]


def _is_near(state: FlowSolution, box: Box, k: int) -> bool:
    """Whether step k's power flow has its positions in a box, and its dispatch in it or nearly."""
    phases = state.problem.demand.device_phases
    s = state.dispatch[phases.dispatched] / phases.rating[phases.dispatched]
    nearest = np.clip(s.real, *box.of("p", k).T) + 1j * np.clip(s.imag, *box.of("q", k).T)
    positions = positions_in(state.problem)
    inside = not len(positions) or (np.clip(positions, *box.of(POSITION, k).T) == positions).all()
    return bool(inside and (np.abs(nearest - s) <= _OUTSIDE).all())


def _refolded(evaluator: Evaluator, step: AnchoredStep, box: Box, k: int, state: FlowSolution) -> AnchoredStep:
    """Step k, folded at the positions in a box that are nearest to those of a power flow, and anchored there."""
    ranges = box.of(POSITION, k)
    positions = np.clip(positions_in(state.problem), *ranges.T)
    if (positions != positions_in(state.problem)).any():
        flow = evaluator.study_cache.configured(moved_to(state.problem, positions)).flow
        state = flow.solve(evaluator.steps[k], np.nan_to_num(state.dispatch))
    anchor = _anchor_at(state, step.flat)
    is_as_folded = anchor.V is step.anchor.V and state.converged and ranges is step.domain.positions
    network = step.network if is_as_folded else _folded(evaluator, state, anchor, ranges)
    chosen = zip(requirements(network.problem), box.of(CASE, k).tolist(), strict=True)
    conditions = [each for requirement, (first, last) in chosen if first == last for each in requirement.cases[first]]
    return replace(step, network=network, anchor=anchor, limits=bands(network.problem), conditions=conditions)


def reanchored(
    evaluator: Evaluator, steps: list[AnchoredStep], box: Box, best: Replay, nearby: Replay | None
) -> list[AnchoredStep]:
    """The steps with their cuts anchored at the best decision, or at `nearby` in a box that is far from it.

    Of the limits, the rows that are nearest to binding at either are kept. Raises `NoMomentRelaxation`.
    """
    moved = []
    for k, step in enumerate(steps):
        state = best.states[k]
        if nearby is not None and nearby.converged and not (best.converged and _is_near(state, box, k)):
            state = nearby.states[k]
        if (POSITION, k) in box.ranges:
            step = _refolded(evaluator, step, box, k, state)
        else:
            step = replace(step, anchor=_anchor_at(state, step.flat))
        seen = [replay.states[k] for replay in (best, nearby) if replay is not None and replay.converged]
        moved.append(replace(step, limits=[nearest_rows(step.network, band, seen) for band in step.limits]))
    return moved


def work(steps: list[AnchoredStep]) -> float:
    """Σ n⁴ over the blocks, to which the time of a solve is roughly proportional."""
    return float(sum(np.sum(step.network.sizes.astype(float) ** 4) for step in steps))
