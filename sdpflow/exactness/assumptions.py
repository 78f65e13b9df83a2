"""What the relaxation's bound, or its infeasibility, rests on that has not been proven."""

from sdpflow.errors import listing
from sdpflow.evaluation import DispatchEvaluator
from sdpflow.exactness.solution import ranged_ports
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.formulations.branch_flow.tethers import adrift
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.network.sparse import GROUND
from sdpflow.study.problem import Problem

MODEL_ALLOWANCE = 1e-5
"""The share by which the bound is lowered where the network was simplified inexactly."""

NORMAL_SOLUTION = "The bound holds for each dispatch's normal power flow, not for a second one at collapsed voltages."
"""What an enclosure of the load voltages leaves out. It is so mild that no note mentions it."""
UNGROUNDED_LOOP = (
    "A loop closes on an ungrounded section. The SDP has no zero-sequence current circling it, so it gives no bound."
)
UNKNOWN_SIZE = "The solver's certificate of infeasibility holds only if no variable of the relaxation is huge."
TANGENTS = "The bound belongs to the load and volt-var laws linearised at the solution, not to the laws themselves."
WIDE_RANGES = "The bound assumes that the load voltages stay near their idle or no-load values, within 30 % at most."
STAND_IN = (
    "The SDP minimises a stand-in for the angles. In the JSON, objective, lower_bound and gap refer to that, and "
    "true_objective to the AC power flow."
)


def takes_tangents(problem: Problem) -> bool:
    return problem.options.load_laws == "tangent" and bool(problem.demand.curved_ports.any())


def has_ungrounded_loop(net: TwoPorts) -> bool:
    closing = net.coordinates.node[net.outlets.coordinate[~net.defining]]
    return bool((net.coordinates.reference[closing] != GROUND).any())


def _simplified(approximations: list[str]) -> str:
    return f"In the SDP: {'; '.join(approximations)}. The bound is lowered by {MODEL_ALLOWANCE:g} of itself for that."


def assumptions(evaluator: DispatchEvaluator, enclosed: bool) -> list[str]:
    """One sentence for each assumption. `enclosed` says whether every range of a load's voltage is proven."""
    problem = evaluator.problem
    net = evaluator.cache.sdp_network
    found = []
    if has_ungrounded_loop(net):
        found.append(UNGROUNDED_LOOP)
    elif net.approximations:
        found.append(_simplified(net.approximations))
    if takes_tangents(problem):
        found.append(TANGENTS)
    if len(loose := adrift(net)):
        buses = list({problem.grid.terminals[node][0]: None for node in net.coordinates.node[loose]})
        found.append(
            f"The bound assumes that the voltages at bus {listing(buses)}, which the relaxation would leave adrift, "
            "move by no more than twice what the devices can do to first order."
        )
    if not enclosed:
        found.append(WIDE_RANGES)
    elif ranged_ports(evaluator).any():
        found.append(NORMAL_SOLUTION)
    if set(ANGLE_TERMS) & set(problem.weights):
        found.append(STAND_IN)
    return found


def may_hide_a_better_dispatch(assumed: list[str], net: TwoPorts) -> bool:
    """Whether any assumption could be wrong by more than the allowance, so that even an exact answer needs a check."""
    return bool(set(assumed) - {NORMAL_SOLUTION, _simplified(net.approximations)})
