"""From the names of buses, branches and devices to the rows that give their voltages, currents and powers."""

import numpy as np
import scipy.sparse as sp

from sdpflow.errors import InputError, suggestion
from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.formulations.branch_flow.ranks import outward_signs
from sdpflow.network.sparse import assemble, scaled
from sdpflow.study.problem import Problem


def bus_voltages(problem: Problem, bus: str) -> sp.csr_array:
    """The rows over the node voltages that give a bus's monitored voltages."""
    monitored = problem.grid.monitored
    if bus not in monitored.at_bus:
        raise InputError(f'{problem.study.name}: unknown or dead bus "{bus}"{suggestion(bus, monitored.at_bus)}')
    return sp.csr_array(monitored.rows[list(monitored.at_bus[bus].values())])


def sending_end(net: TwoPorts, name: str) -> tuple[sp.csr_array, sp.csr_array]:
    """The rows that give a branch's voltages at the end nearer the source, and its currents away from it.

    For a transformer they are those of the windings on that side.
    """
    problem = net.problem
    grid = problem.grid
    tree = net.parts.tree
    branches = {branch.label: (branch, link) for link in tree.links for branch in link.branches}
    branches = {label: pair for label, pair in branches.items() if pair[0].kind != "source"}
    if name not in branches:
        if name in {line.name for line in grid.feeder.lines}:
            raise InputError(f'{problem.study.name}: line "{name}" is open or dead, or joins a bus to itself')
        hint = suggestion(f"transformer.{name}" if f"transformer.{name}" in branches else name, branches)
        raise InputError(f'{problem.study.name}: unknown line or transformer "{name}"{hint}')
    branch, link = branches[name]
    if branch.conductors.start in net.merged_conductors:
        remedy = "a limit in limits.line_amps" if branch.kind == "line" else "limits.transformer_ratings"
        raise InputError(f'{problem.study.name}: "{name}" is so short that the SDP merges its ends; {remedy} keeps it')

    ends = scaled(grid.C[:, branch.conductors].T, cols=1.0 * (tree.vertex == link.parent)).copy()
    ends.eliminate_zeros()
    fed = np.flatnonzero(np.diff(ends.indptr))
    ends = sp.csr_array(ends[fed])
    sign = outward_signs(net)[branch.conductors.start + fed]
    currents = assemble(np.arange(len(fed)), branch.conductors.start + fed, sign, (len(fed), grid.C.shape[1]))
    return scaled(ends, sign), currents


def device_phases(problem: Problem, device: str) -> np.ndarray:
    """The numbers of a device's phases. A volt-var curve is part of the load, and has no power of its own here."""
    rows = problem.demand.device_phases.rows
    names = [row.device if row.control != "volt-var" else None for row in rows]
    if device not in names:
        hint = suggestion(str(device), filter(None, names))
        raise InputError(f'{problem.study.name}: no sop, dg, der or ess is named "{device}"{hint}')
    return np.flatnonzero([name == device for name in names])
