"""Look for a plan within the limits in the AC power flow alone, or show that there is none.

That the linear model has no plan proves nothing about the feeder, except in the one case of `voltage_drop_is_proven`.
"""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, product, takewhile

import numpy as np

from sdpflow.formulations.reconfiguration.curves import MILDEST, STEEPEST
from sdpflow.formulations.reconfiguration.dnr import Plan
from sdpflow.formulations.reconfiguration.network import build_network
from sdpflow.formulations.reconfiguration.switched_flow import SwitchedFlow
from sdpflow.network.sparse import GROUND
from sdpflow.optimize.branch_and_bound import Budget
from sdpflow.study.study import Limits
from sdpflow.workflows.reconfigure.replays import Replays
from sdpflow.workflows.reconfigure.search import TopologyRules


def voltage_drop_is_proven(rules: TopologyRules, samples: list[int]) -> bool:
    """Say whether every plan is proven to break v_min in the AC power flow.

    On a tree of uncoupled conductors with r, x ≥ 0, loads of constant power and no shunts, the losses that LinDistFlow
    leaves out only add to each flow. So its voltages are upper bounds: |V|² ≤ V₀² − 2 Σ (r P + x Q) ≤ v².
    """
    problem = rules.network.problem
    study, grid, demand = problem.study, problem.grid, problem.demand
    limits = study.settings.limits
    z = grid.Z.diagonal()
    is_tree = len(grid.feeder.sources) == 1 and not rules.network.radial.has_fixed_loop
    is_uncoupled = grid.Z.count_nonzero() == np.count_nonzero(z) and grid.is_phase[len(grid.emf) :].all()
    is_plain = not grid.feeder.transformers and not grid.feeder.shunts and not grid.Y.count_nonzero()
    is_constant = not demand.step(np.array(samples)).coefficients[..., 1:].any() and not len(demand.volt_var)
    is_wye = (demand.ports[:, 1] == GROUND).all() and grid.C.count_nonzero() == 2 * len(z)  # and no line is earthed
    applies = is_tree and is_uncoupled and is_plain and is_constant and is_wye and np.r_[z.real, z.imag].min() >= 0
    if not (applies and demand.emf is None and limits.v_min and not limits.voltage):
        return False
    only_v_min = Limits(v_min=max(limits.v_min - problem.options.limit_tolerance, 0.0))
    network = build_network(replace(study, settings=study.settings.model_copy(update={"limits": only_v_min})))
    eased = TopologyRules(SwitchedFlow(network), samples, rules.solver, lambda share: None)
    eased.tree.budget = rules.tree.budget
    eased.run()
    return eased.tree.bound.value == np.inf


def replay_every_plan(replays: Replays) -> bool:
    """Replay every topology at every remote tap, if the budget allows that. Return whether all were replayed."""
    network = replays.network
    taps = [changer.positions if changer.mode == "remote" else [changer.position] for changer in network.controlled]
    affordable = int(replays.budget.solves // math.prod(map(len, taps)))
    topologies = list(islice(network.radial.topologies(), affordable + 1))
    if network.inverters or len(topologies) > affordable:
        return False
    for closed, *positions in product(topologies, *taps):
        if replays.budget.seconds_left <= 0:
            return False
        replays.run(Plan(closed, positions, []))
    return True


def _neighbours(rules: TopologyRules, plan: Plan, budget: Budget) -> Iterator[Plan]:
    """Yield the plans that are one move away: a step of a remote tap, an extreme curve, or a branch exchange."""
    plan = Plan(plan.closed, plan.taps, plan.curves)
    for number, changer in enumerate(rules.network.controlled):
        for tap in (plan.taps[number] + 1, plan.taps[number] - 1):
            if changer.mode == "remote" and tap in changer.positions:
                yield plan.with_tap(number, tap)
    for number, curve in product(range(len(plan.curves)), (STEEPEST, MILDEST)):
        yield replace(plan, curves=[*plan.curves[:number], curve, *plan.curves[number + 1 :]])
    exchanges = takewhile(lambda closed: budget.left, rules.network.radial.neighbours(plan.closed))
    estimated = [(rules.idle(closed), closed) for closed in exchanges]
    for _, closed in sorted(estimated, key=lambda pair: pair[0][::-1]):  # by the linear violation, and then the loss
        yield replace(plan, closed=closed)


def search_locally(replays: Replays, rules: TopologyRules) -> None:
    """Replay the neighbours of the plan that breaks the limits least, until one within them has no better neighbour."""
    network = replays.network
    own_taps = [changer.position for changer in network.controlled]
    replays.run(Plan(network.start, own_taps, [MILDEST] * len(network.inverters)))
    queue: list[tuple[float, float, int, Iterator[Plan]]] = []
    queued = 0
    while replays.budget.left:
        for number, new in islice(enumerate(replays.made.values()), queued, None):
            neighbours = _neighbours(rules, new.plan, replays.budget)
            heapq.heappush(queue, (new.flow.violation, new.flow.loss, number, neighbours))
        queued = len(replays.made)
        if not queue:
            return
        violation, _, _, neighbours = queue[0]
        if (plan := next(neighbours, None)) is not None:
            replays.run(plan)
        elif violation == 0:
            return
        else:
            heapq.heappop(queue)
