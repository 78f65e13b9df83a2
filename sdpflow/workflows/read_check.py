"""The check on reading: sdpflow's power flow of a script against OpenDSS's own, with a note where they differ.

It catches whatever the reader or the network model gets wrong without knowing. The feeder is taken as the script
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
from sdpflow.runtime.parallel import one_thread
from sdpflow.study.problem import build_problem
from sdpflow.study.study import FORMAT, Options, Settings, Study

TOLERANCE_PU = 1e-5
"""The IEEE, EPRI and utility feeders agree to 3e-7 or better."""
DIFFERS = "the power flow of this script differs from OpenDSS's"
_LIVE_PU = 0.01
"""A node that is dead here may have up to this voltage in OpenDSS, which leaves a leak across every open switch."""


@dataclass(frozen=True)
class Difference:
    """The size of the difference between two complex voltages at one node."""

    pu: float
    bus: str
    node: int


def read_checked_feeder(path: Path) -> Feeder:
    """A feeder in any format. An OpenDSS script gains a note if its power flow here is not that of OpenDSS."""
    feeder, reference = read_with_reference(path)
    if reference is None:
        return feeder
    with one_thread():
        note = disagreement(feeder, reference)
    return feeder if note is None else feeder.model_copy(update={"notes": (note, *feeder.notes)})


def disagreement(feeder: Feeder, reference: ReferenceSolution) -> str | None:
    """A sentence on how the two power flows differ, or None if they agree."""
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
    """The worst node, or None if sdpflow's power flow does not converge."""
    settings = Settings(format=FORMAT, feeder=feeder.name, options=Options(drop_islands=True))
    problem = build_problem(Study(feeder.name, settings, feeder))
    solution = PowerFlow(problem).solve(problem.demand.step(0))
    if not solution.converged:
        return None
    grid = problem.grid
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
    """On an ungrounded section only round-off fixes the voltage to ground, so its mean error is taken out."""
    sections = grid.ungrounded_section[nodes]
    volts = grid.volts[nodes]
    errors = errors.copy()
    for section in np.unique(sections[sections >= 0]):
        inside = sections == section
        errors[inside] -= np.mean(errors[inside] * volts[inside]) / volts[inside]
    return errors
