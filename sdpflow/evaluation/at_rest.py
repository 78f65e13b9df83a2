"""Whether the local controls are at rest in a power flow, as a check like those of the limits."""

import numpy as np

from sdpflow.formulations.checks import Check
from sdpflow.formulations.rest import CONTROL, requirements_near
from sdpflow.powerflow.controls import hour_of, local_relays, responses
from sdpflow.powerflow.solution import FlowSolution


def check_rest(state: FlowSolution, index: int) -> tuple[Check, float]:
    """The check of each local control in the step with this index, and the largest excess that a search should remove.

    A control that would move is a violation however near its band it is. The check's value is the move that it wants.
    """
    problem = state.problem
    relays = local_relays(problem)
    answers = responses(relays, state, problem.configuration.positions, hour_of(problem.study, index))
    moves = np.array([answer.move for answer in answers], float)
    past_band = np.array([answer.excess for answer in answers])
    excess = np.where(moves != 0, np.maximum(past_band, 2 * problem.options.limit_tolerance), 0.0)
    names = [f"{relay.element.kind}.{relay.element.name}" for relay in relays]
    check = Check(CONTROL, excess, moves, np.zeros(len(relays)), lambda row: (names[row], ""))
    smooth = max([0.0, *(min(requirement.excesses(state)) for requirement in requirements_near(state))])
    return check, smooth or float(excess.max(initial=0.0))
