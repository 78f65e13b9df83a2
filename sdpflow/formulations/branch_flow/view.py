"""Li et al.'s branch-flow equations (12)-(19), one function for each.

A branch from bus i to bus j has an impedance matrix z, sending voltages V and series currents I. Its vector
x = [V; I] is lifted to the block

    X = x xᴴ = [v   S]        v = V Vᴴ,   S = V Iᴴ,   l = I Iᴴ.
               [Sᴴ  l]

Every voltage and current of the branch is a linear form in x: the sending voltage is [1, 0] x, the current [0, 1] x,
and the receiving voltage V − z I is [1, −z] x. `TwoPorts` holds these forms, and `blocks.product(a, b)` is a X bᴴ. So

    product([1, 0], [0, 1]) = S        product([1, −z], [0, 1]) = S − z l
    product([0, 1], [0, 1]) = l        product([1, −z], [1, −z]) = v − S zᴴ − z Sᴴ + z l zᴴ.

Line charging and transformers only change the coefficients of the forms. A *coordinate* is one phase of one bus.
"""

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.blocks.forms import LinearForms
from sdpflow.formulations.blocks.lifting import Lifted, natural_basis
from sdpflow.formulations.blocks.twoports import BlockTerminals, TwoPorts
from sdpflow.formulations.lifted_view import LiftedView
from sdpflow.formulations.limits import add_limits
from sdpflow.formulations.rest import add_rest
from sdpflow.formulations.view import Band
from sdpflow.network.sparse import scaled
from sdpflow.powerflow.solution import FlowSolution

_CURRENT_FLOOR = 0.3
"""A block's currents are scaled to their expected size, but to no less than this share of the head's:
an inexact relaxation invents large currents on small lines."""
_LEAST_CURRENT = 1e-6
"""Keeps the scale above zero on a feeder with no load."""
_VIRTUAL_SHARE = 0.1
"""A virtual shunt is expected to draw this share of its current at 1 per unit, since the voltage across it is small."""
_LEAST_IMPEDANCE = 1e-9


def add_power_balance(program: Program, net: TwoPorts, blocks: Lifted, s: Affine) -> tuple[slice, Affine]:
    """Li's (12), at each bus i:  Σ_ji diag(S_ji − z_ji l_ji) + s_i = Σ_ik diag(S_ik).

    Returns where the rows' multipliers lie, and the power that the sources deliver. A source's ideal voltages have no
    equation: they supply whatever is missing there.
    """
    arriving = _terminal_power(net, blocks, net.outlets)  # diag(S − z l)
    leaving = _terminal_power(net, blocks, net.inlets)  # diag(S)
    source_power, mismatch = (leaving - arriving - s).split(len(net.problem.grid.emf))
    return program.equal(mismatch), source_power


def add_ohms_law(program: Program, net: TwoPorts, blocks: Lifted) -> None:
    """Li's (13), over each branch i → j:  v_j = v_i − (S zᴴ + z Sᴴ) + z l zᴴ.

    The right side is the lift of the receiving voltage V_i − z I. The left is the corner v of each block that leaves
    bus j, or, where the branch closes a loop, the lift of the voltage that reaches bus j along the tree.
    """
    inlets = _corner_inlets(net, at_source=False)
    received = net.voltage[net.inlets.coordinate[inlets]]  # [1, −z], in the block that arrives
    blocks.equate_inputs(program, net.inlets.block[inlets], net.inlets.position[inlets], blocks, received)

    outlets = net.outlets
    closing = np.flatnonzero(~net.defining)
    arrives_in = net.voltage.block[outlets.coordinate[closing]]
    for block in np.unique(arrives_in):
        ends = closing[arrives_in == block]
        round_the_loop = np.matmul(outlets.voltage.coef[ends, None, :], blocks.T[outlets.block[ends]])[:, 0]
        along_the_tree = net.voltage[outlets.coordinate[ends]]
        blocks.equate(program, outlets.block[ends], round_the_loop, blocks, along_the_tree)


def bus_injections(net: TwoPorts, blocks: Lifted, drawn: Affine, admittance: np.ndarray) -> Affine:
    """Li's (14), at each coordinate:  s = s_DG + s_SOP − s_load.

    `drawn` is what the ports take from each coordinate: their loads less their devices. Loads of constant impedance
    are not in it. They draw `admittance` × |u|² at each port, which at the coordinates is diag(v Yᴴ).
    """
    if not admittance.any() and not net.offsets.nnz:
        return -drawn
    Y = sp.csr_array(net.offsets + net.ports.T @ scaled(net.ports, admittance.conj()))
    current = LinearForms(net.voltage.block, Y @ net.voltage.coef)
    return -drawn - blocks.product(net.voltage[net.lead], current)


def add_semidefinite_blocks(program: Program, net: TwoPorts, typical: FlowSolution) -> Lifted:
    """Li's (15), for each branch:  [v, S; Sᴴ, l] ⪰ 0.

    His (16), that each block has rank one, is what the relaxation drops; `ranks.py` measures it afterwards.
    The power flow `typical` sets the scale in which the solver sees the blocks, which has no effect on the optimum.
    """
    x = net.vectors(typical)
    scale = np.ones(x.shape)
    scale[net.outlets.block, net.outlets.position] = _expected_currents(net)
    return Lifted(program, net.sizes, net.inputs, natural_basis(x, net.inputs, scale))


def add_operating_limits(program: Program, view: LiftedView) -> dict[Band, int]:
    """Li's (17), V_min² ≤ diag(v) ≤ V_max², and (18), diag(l) ≤ I_max², with any other limit of the study.

    `formulations/limits.py` says where each applies, and `LiftedView.add_band` writes the rows.
    """
    add_rest(program, view.problem, view)
    return add_limits(program, view.problem, view)


def fix_source_voltage(program: Program, net: TwoPorts, blocks: Lifted) -> None:
    """Li's (19):  v_0 = V_ref V_refᴴ.

    That corner has rank one, and would leave the solver no interior. So a block that the source feeds lifts [1; I]
    instead, with V_ref in the coefficients of its forms, and (19) says that its corner is 1.
    """
    inlets = _corner_inlets(net, at_source=True)
    coordinate = net.inlets.coordinate[inlets]
    one = net.voltage[coordinate]
    one.coef[coordinate < len(net.problem.grid.emf), 0] = 1.0
    blocks.equate_inputs(program, net.inlets.block[inlets], net.inlets.position[inlets], blocks, one)


def _corner_inlets(net: TwoPorts, *, at_source: bool) -> np.ndarray:
    """One inlet for each row of the corner v, in the blocks that the source feeds or else in all the others."""
    inlets = net.inlets
    width = inlets.voltage.coef.shape[1]
    distinct = np.unique(inlets.block * width + inlets.position, return_index=True)[1]
    distinct = distinct[inlets.block[distinct] > 0]  # block 0 is the source itself
    fed_by_source = inlets.block[inlets.coordinate < len(net.problem.grid.emf)]
    return distinct[np.isin(inlets.block[distinct], fed_by_source) == at_source]


def _terminal_power(net: TwoPorts, blocks: Lifted, terminals: BlockTerminals) -> Affine:
    """V conj(I) at the blocks' inlets or outlets, summed at each coordinate.

    A neutral has almost no voltage, so a balance of power would not hold its currents. They are multiplied by the
    voltage of a phase of the same bus instead, its lead.
    """
    voltage = terminals.voltage[_lead_terminals(net, terminals)]
    return blocks.product(voltage, terminals.current).scattered(terminals.coordinate, len(net.lead))


def _lead_terminals(net: TwoPorts, terminals: BlockTerminals) -> np.ndarray:
    """For each terminal, the one of the same block that is at its coordinate's lead. For a phase that is itself."""
    found = np.arange(len(terminals.coordinate))
    lead = net.lead[terminals.coordinate]
    neutrals = np.flatnonzero(lead != terminals.coordinate)
    if not len(neutrals):
        return found
    places = zip(terminals.block.tolist(), terminals.coordinate.tolist(), strict=True)
    terminal_at = {place: number for number, place in enumerate(places)}
    for neutral in neutrals:
        place = terminals.block[neutral], lead[neutral]
        if place not in terminal_at:
            raise net.unsupported(terminals.coordinate[neutral], "a loop that closes on its neutral alone")
        found[neutral] = terminal_at[place]
    return found


def _expected_currents(net: TwoPorts) -> np.ndarray:
    """The size of each outlet's current: what lies beyond it can draw, but never more than a short circuit."""
    outlets = net.outlets
    beyond = net.parts.current[net.parts.tree.vertex[net.coordinates.node[outlets.coordinate]]]
    floor = _CURRENT_FLOOR * net.parts.feeder_current + _LEAST_CURRENT
    virtual = _VIRTUAL_SHARE * abs(net.offsets.diagonal())[outlets.coordinate]
    impedance = np.abs(outlets.voltage.coef[np.arange(len(beyond)), outlets.position])
    return np.asarray(np.minimum(np.maximum(beyond, floor) + virtual, 1 / np.maximum(impedance, _LEAST_IMPEDANCE)))
