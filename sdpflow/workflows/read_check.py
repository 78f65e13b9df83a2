"""The check on reading: sdpflow's power flow of a feeder against that of the tool whose file it came from.

A script that differs from OpenDSS gains a note, and a net whose generators do not hold their voltages is refused.
The check catches whatever the reader or the network model gets wrong without knowing. The feeder is taken as the script
leaves it, with nothing of the study applied, so one check holds for every study and sweep point on that feeder.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sdpflow.errors import InputError
from sdpflow.io.feeders import read_with_reference
from sdpflow.io.opendss.reference import ReferenceSolution
from sdpflow.network.feeder import Feeder, node_name
from sdpflow.network.grid import Grid
from sdpflow.powerflow.flow import PowerFlow
from sdpflow.powerflow.inverters import missed_set_points
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.runtime.parallel import one_thread
from sdpflow.study.options import Options
from sdpflow.study.problem import build_problem
from sdpflow.study.study import FORMAT, Settings, Study

TOLERANCE_PU = 1e-5
"""The IEEE, EPRI and utility feeders agree to 3e-7 or better."""
DIFFERS = "the power flow of this script differs from OpenDSS's"
_LIVE_PU = 0.01
"""A node that is dead here may have up to this voltage in OpenDSS, which leaves a leak across every open switch."""
_OTHER_SOLUTION_PU = 0.02
"""A generator this far from the voltage that it holds in `runpp` is at another solution of the power flow. Unbalance
moves the mean of its phases far less."""


@dataclass(frozen=True)
class Difference:
    """The size of the difference between two complex voltages at one node."""

    pu: float
    bus: str
    node: int


def read_checked_feeder(path: Path) -> Feeder:
    """Read a feeder in any format. An OpenDSS script gains a note if its power flow here is not that of OpenDSS."""
    feeder, reference = read_with_reference(path)
    if reference is None:
        return checked_net(feeder, str(path)) if path.suffix.lower() == ".json" else feeder
    with one_thread():
        note = disagreement(feeder, reference)
    return feeder if note is None else feeder.model_copy(update={"notes": (note, *feeder.notes)})


def _flow_as_read(feeder: Feeder) -> FlowSolution:
    """Solve the power flow of a feeder with nothing of a study applied."""
    settings = Settings(format=FORMAT, feeder=feeder.name, options=Options(drop_islands=True))
    problem = build_problem(Study(feeder.name, settings, feeder))
    return PowerFlow(problem).solve(problem.demand.step(0))


def checked_net(feeder: Feeder, origin: str) -> Feeder:
    """Return the feeder of a pandapower net, unless its frozen generators lead away from the solution of `runpp`.

    A grid that stands only because generators hold their voltages has other solutions at the same frozen powers.
    """
    if not any(unit.holds_pu for unit in feeder.generators):
        return feeder
    try:
        with one_thread():
            state = _flow_as_read(feeder)
    except InputError:  # a study may yet mend the feeder, and is refused with this message if it does not
        return feeder
    if state.converged:
        missed = missed_set_points(state, _OTHER_SOLUTION_PU)
        if not missed:
            return feeder
        unit, voltage = max(missed, key=lambda pair: abs(pair[1] - (pair[0].holds_pu or 0.0)))
        outcome = f"finds another solution, with {unit.name} at {voltage:.3g} pu in place of {unit.holds_pu:.3g}"
    else:
        outcome = "finds no solution"
    cause = "the net needs its generators to hold their voltages, which sdpflow has no model of"
    raise InputError(f"{origin}: {cause}: with their powers frozen as in runpp, the power flow {outcome}")


def disagreement(feeder: Feeder, reference: ReferenceSolution) -> str | None:
    """Say how the two power flows differ, or return None if they agree."""
    try:
        worst = largest_difference(feeder, reference)
    except InputError as error:  # a study may yet mend the feeder, by opening a switch for instance
        return f"the reading was not checked against OpenDSS: {error}"
    if worst is None:
        return f"{DIFFERS}: OpenDSS finds a solution, and sdpflow finds none"
    if worst.pu <= TOLERANCE_PU:
        return None
    return (
        f"{DIFFERS} by up to {worst.pu:.2g} pu, at bus "
        f'"{worst.bus}", phase {node_name(worst.node)}; the feeder as read is not quite the one in OpenDSS'
    )


def largest_difference(feeder: Feeder, reference: ReferenceSolution) -> Difference | None:
    """Find the node at which the two voltages differ most, or None if sdpflow's power flow does not converge."""
    solution = _flow_as_read(feeder)
    if not solution.converged:
        return None
    grid = solution.problem.grid
    terminals = [(bus.strip(), int(node)) for bus, _, node in (n.rpartition(".") for n in reference.nodes)]
    base_volts = {bus.name: 1e3 * bus.kv_ln for bus in feeder.buses}
    theirs = reference.volts / np.array([base_volts[bus] for bus, _ in terminals])
    index = np.array([grid.nodes.get(terminal, -1) for terminal in terminals])
    live = index >= 0

    errors = np.where(np.abs(theirs) > _LIVE_PU, theirs, 0)  # at the nodes that are dead here
    errors[live] = _without_common_shift(grid, index[live], theirs[live] - solution.V[index[live]])
    worst = int(np.abs(errors).argmax())
    return Difference(float(abs(errors[worst])), *terminals[worst])


def _without_common_shift(grid: Grid, nodes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Take the mean error out of each ungrounded section, where only round-off fixes the voltage to ground."""
    sections = grid.ungrounded_section[nodes]
    volts = grid.volts[nodes]
    errors = errors.copy()
    for section in np.unique(sections[sections >= 0]):
        inside = sections == section
        errors[inside] -= np.mean(errors[inside] * volts[inside]) / volts[inside]
    return errors
