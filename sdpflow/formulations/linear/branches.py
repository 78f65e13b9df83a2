"""A network's series elements in the form that LinDist3Flow needs.

The state is a voltage u at each coordinate and a current J that a branch delivers at each outlet:

    W = open_circuit u + emf            the voltage at each outlet if no current were drawn
    u[receiving] = W − impedance J      Ohm's law
    passed_on J + admittance u          the currents that the branches draw from the coordinates

`solve` takes whole two-ports for its branches, since the linearisation about a loaded feeder must know which end of
each one sends. `reconfigure` takes single conductors, which are what a switch or a tap acts on.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sdpflow.formulations.blocks.twoports import TwoPorts
from sdpflow.network.sparse import assemble
from sdpflow.study.problem import Problem


def summed_at(coordinate: np.ndarray, count: int) -> sp.csr_array:
    """Return the matrix that adds up values at terminals into each of `count` coordinates."""
    return assemble(coordinate, np.arange(len(coordinate)), 1.0, (count, len(coordinate)))


@dataclass(frozen=True, eq=False)
class Branches:
    """The matrices of the equations above. The first coordinates are the sources' ideal voltages."""

    problem: Problem
    from_nodes: sp.csr_array
    to_nodes: sp.csr_array
    """These two map the node voltages V to u, and back."""
    branch: np.ndarray
    receiving: np.ndarray
    """Each outlet belongs to one branch and delivers to one coordinate."""
    open_circuit: sp.csr_array
    emf: np.ndarray
    impedance: sp.csr_array
    passed_on: sp.csr_array
    admittance: sp.csr_array
    shunts: sp.csr_array
    offsets: sp.csr_array
    """These are the admittances outside the branches, as in `TwoPorts`."""
    conductors: tuple[sp.csr_array, sp.csr_array]
    """The grid's series currents are I = conductors[0] u + conductors[1] J."""


def two_port_branches(net: TwoPorts) -> Branches:
    """Describe a network with one branch for each two-port."""
    inlets = net.inlets
    outlets = net.outlets
    at_inlets = summed_at(inlets.coordinate, len(net.lead))
    fed_by_source = np.isin(outlets.block, inlets.block[inlets.coordinate < len(net.problem.grid.emf)])
    return Branches(
        problem=net.problem,
        from_nodes=net.coordinates.from_nodes,
        to_nodes=net.coordinates.to_nodes,
        branch=outlets.block,
        receiving=outlets.coordinate,
        open_circuit=net.on_inlets(outlets.voltage),
        emf=outlets.voltage.coef[:, 0] * fed_by_source,
        impedance=-net.on_outlets(outlets.voltage),
        passed_on=at_inlets @ net.on_outlets(inlets.current),
        admittance=at_inlets @ net.on_inlets(inlets.current),
        shunts=net.shunts,
        offsets=net.offsets,
        conductors=(net.on_inlets(net.conductors), net.on_outlets(net.conductors)),
    )


def conductor_branches(problem: Problem, V: np.ndarray) -> Branches:
    """Describe a network with one branch for each conductor, and without its shunts.

    The series voltages `emf` hold the node voltages `V` with no current flowing, as the gap of an open switch does.
    """
    grid = problem.grid
    nodes, count = grid.C.shape
    ends = sp.csc_array(grid.C < 0)
    receiving = np.where(np.diff(ends.indptr) > 0, np.append(0, ends.indices)[ends.indptr[1:]], 0)
    sending = sp.csr_array(grid.C + summed_at(receiving, nodes))
    identity = sp.eye_array(nodes, format="csr")
    nothing = sp.csr_array((nodes, nodes))
    return Branches(
        problem=problem,
        from_nodes=identity,
        to_nodes=identity,
        branch=np.arange(count),
        receiving=receiving,
        open_circuit=sp.csr_array(sending.T),
        emf=-(grid.C.T @ V),
        impedance=grid.Z,
        passed_on=sending,
        admittance=nothing,
        shunts=nothing,
        offsets=nothing,
        conductors=(sp.csr_array((count, nodes)), sp.eye_array(count, format="csr")),
    )
