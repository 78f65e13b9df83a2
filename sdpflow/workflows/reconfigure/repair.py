"""Improve a plan with taps or curves against the AC power flow.

Where the replay breaks a limit, the program is solved again with that limit tightened by the excess. Where the program
has no plan, the limits are eased a little. The nearest rival topologies get the same. Remote taps are also moved one
at a time, since the linear loss does not fall as the voltage rises.
"""

import numpy as np

from sdpflow.formulations.reconfiguration.dnr import Plan
from sdpflow.formulations.reconfiguration.sensitivities import NO_MARGINS
from sdpflow.workflows.reconfigure.replays import Replayed, Replays
from sdpflow.workflows.reconfigure.search import TopologyRules

_MOST_PROGRAMS = 8
"""One period's repair may solve so many programs. Each costs as much as one topology did in the search."""
_ROUNDS = 3
"""One topology's limits are tightened so many times. Each round leaves only the change in the linear model's error."""
_OVERSHOOT = 1.1
"""The limits are tightened by a little more than the excess, lest the rounds creep up on them from outside."""
_EASED = np.array([-0.005, -0.01, -0.05])
"""These margins are tried where the program has no plan. Its voltages are mostly too high, so v_max is eased more."""
_LOSS_MARGIN = 0.01
"""The ratio of AC to linear loss may fall below the least that has been seen by this share."""


def _descend_on_taps(replays: Replays, current: Replayed) -> Replayed:
    """Move each remote tap up, and then down, for as long as that does better."""
    start = None
    while current is not start:
        start = current
        for number, changer in enumerate(replays.network.controlled):
            for step in (1, -1) if changer.mode == "remote" else ():
                while current.plan.taps[number] + step in changer.positions and replays.budget.left:
                    moved = replays.run(current.plan.with_tap(number, current.plan.taps[number] + step))
                    if not moved.flow.beats(current.flow):
                        break
                    current = moved
    return current


def repair_plans(replays: Replays, rules: TopologyRules) -> None:
    """Repair the linear model's best plan, and then its rivals. The best is left in `replays`."""
    most_answers = len(rules.answers) + _MOST_PROGRAMS

    def may_solve() -> bool:
        return len(rules.answers) < most_answers and replays.budget.left > 0

    def solved(closed: np.ndarray, margins: np.ndarray) -> Plan | None:
        return rules.plan_of(rules.model_of(closed, margins), closed, replays.budget) if may_solve() else None

    def repair(closed: np.ndarray) -> None:
        margins = NO_MARGINS
        plan = rules.tree.pool.points.get(closed.tobytes()) or solved(closed, margins)
        if plan is None:
            margins = _EASED
            plan = solved(closed, margins)
        for rounds_left in range(_ROUNDS, -1, -1):
            if plan is None:
                return
            replayed = replays.run(plan)
            excess = replayed.flow.excess
            if _descend_on_taps(replays, replayed).flow.violation == 0 or not (excess > 0).any() or not rounds_left:
                return
            margins = np.where(excess > 0, np.maximum(margins, -plan.excess) + _OVERSHOOT * excess, margins)
            plan = solved(closed, margins)

    if (incumbent := rules.tree.pool.incumbent) is not None:
        repair(incumbent.closed)
    for least_loss, closed in rules.rivals():
        if may_solve() and least_loss < replays.loss_to_beat(_LOSS_MARGIN):
            repair(closed)
