"""What the branch-flow relaxation's bound, or its infeasibility, rests on that has not been proven."""

from collections.abc import Iterable

from sdpflow.conic.solution import Solution
from sdpflow.evaluation import Evaluator
from sdpflow.exactness.solution import ranged_ports
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.formulations.branch_flow.network import sdp_network
from sdpflow.formulations.branch_flow.tethers import adrift
from sdpflow.formulations.limits import lines_limited_through_common_mode
from sdpflow.formulations.objective import ANGLE_TERMS
from sdpflow.network.sparse import GROUND
from sdpflow.powerflow.compensation import free_elements
from sdpflow.results.assumption import Assumption, AssumptionKind, kinds_of
from sdpflow.study.controls import discrete_elements
from sdpflow.study.curve_notes import units_with_one_reading
from sdpflow.study.problem import Problem

MODEL_ALLOWANCE = 1e-5
"""The bound is lowered by this share of itself where the network was simplified inexactly."""

MILD: set[AssumptionKind] = {"normal_solution", "guessed_trace"}
"""A proof may take over a bound that rests on these, and then states them. Any other assumption is a guess."""


def takes_tangents(problem: Problem) -> bool:
    """Whether the relaxation replaces some load's law with its tangent."""
    return problem.options.load_laws == "tangent" and bool(problem.demand.curved_ports.any())


def has_ungrounded_loop(net: TwoPorts) -> bool:
    closing = net.coordinates.node[net.outlets.coordinate[~net.defining]]
    return bool((net.coordinates.reference[closing] != GROUND).any())


def of_the_model(evaluator: Evaluator, enclosed: bool) -> list[Assumption]:
    """List what the relaxation itself assumes. `enclosed` says whether every range of a load's voltage is proven."""
    problem = evaluator.problem
    net = sdp_network(evaluator.cache.flow)
    found = [Assumption(kind="held_positions")] if free_elements(problem) else []
    if has_ungrounded_loop(net):
        found.append(Assumption(kind="ungrounded_loop"))
    elif net.approximations:
        found.append(Assumption.on("simplified_network", net.approximations))
    if takes_tangents(problem):
        found.append(Assumption(kind="tangent_laws"))
    if units := units_with_one_reading(problem.demand):
        found.append(Assumption.on("shared_reading", units))
    if len(loose := adrift(net)):
        buses = (problem.grid.terminals[node][0] for node in net.coordinates.node[loose])
        found.append(Assumption.on("tethered_voltages", buses))
    if lines := lines_limited_through_common_mode(problem):
        found.append(Assumption.on("scaled_common_mode", lines))
    if not enclosed:
        found.append(Assumption(kind="wide_ranges"))
    elif ranged_ports(evaluator).any():
        found.append(Assumption(kind="normal_solution"))
    if set(ANGLE_TERMS) & set(problem.weights):
        found.append(Assumption(kind="angle_stand_in"))
    return found


def of_a_held_problem(problem: Problem) -> list[Assumption]:
    """What every bound assumes if the problem holds taps or capacitors that its study sets free."""
    if not problem.holds_positions:
        return []
    free = (element.name for element in discrete_elements(problem.study) if element.mode != "fixed")
    return [Assumption.on("given_positions", free)]


def of_the_solve(solution: Solution) -> list[Assumption]:
    """List what a solver's bound or certificate assumes about the size of the program's variables."""
    if solution.rigorous or solution.answer.outcome == "failed":
        return []
    return [Assumption(kind="guessed_size" if solution.answer.outcome == "infeasible" else "guessed_trace")]


def may_hide_a_better_dispatch(assumed: Iterable[Assumption]) -> bool:
    """Whether any assumption could be wrong by more than the allowance, so that even an exact answer needs a check."""
    return bool(kinds_of(assumed) - MILD - {"simplified_network", "held_positions"})
