"""What the relaxation's bound, or its infeasibility, rests on that has not been proven."""

from sdpflow.analysis.replay import DispatchEvaluator
from sdpflow.analysis.sdp.solution import ranged_ports
from sdpflow.models.objective import ANGLE_TERMS
from sdpflow.models.sdp.tethers import adrift
from sdpflow.network.problem import listing

MODEL_ALLOWANCE = 1e-5
"""The share by which the bound is lowered where the network was simplified inexactly."""
NORMAL_SOLUTION = "The bound holds for each dispatch's normal power flow, not for a second one at collapsed voltages."
"""What an enclosure of the load voltages leaves out. It is so mild that no note mentions it."""


def assumptions(evaluator: DispatchEvaluator, enclosed: bool) -> list[str]:
    """One sentence for each assumption. `enclosed` says whether every range of a load's voltage is proven."""
    problem = evaluator.problem
    net = evaluator.cache.sdp_network
    found = []
    if net.approximations:
        simplified = "; ".join(net.approximations)
        found.append(f"In the SDP: {simplified}. The bound is lowered by {MODEL_ALLOWANCE:g} of itself for that.")
    if problem.options.load_laws == "tangent" and problem.demand.curved_ports.any():
        found.append(
            "The bound belongs to the load and volt-var laws linearised at the solution, not to the laws themselves."
        )
    if len(loose := adrift(net)):
        buses = list({problem.grid.terminals[node][0]: None for node in net.coordinates.node[loose]})
        found.append(
            f"The bound assumes that the voltages at bus {listing(buses)}, which the relaxation would leave adrift, "
            "move by no more than twice what the devices can do to first order."
        )
    if not enclosed:
        found.append("The bound holds for operating points whose load voltages stay within 30 % of their idle values.")
    elif ranged_ports(evaluator).any():
        found.append(NORMAL_SOLUTION)
    if set(ANGLE_TERMS) & set(problem.weights):
        found.append(
            "The SDP minimises a stand-in for the angles. Objective, bound and gap refer to it, not true_objective."
        )
    return found
