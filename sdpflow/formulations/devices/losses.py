"""What converters and stores lose, as a model has it. `DevicePhases` has the true laws.

In shares of its rating, a converter of size z loses  a z + A t + B u,  with t = |s| and u = t² / z.  A store that gives
the DC power d = g − c loses  (1/η_d − 1) g + (1 − η_c) c,  and only one of g and c is above 0.

A model has only t ≥ |s|, u ≥ t² / z and g, c ≥ 0, which is convex but lets it burn power. So a device that is caught at
that is given a point τ at which its loss *touches*: the loss is then its tangent there, and a store keeps its
direction.
"""

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.device_variables import Losses, Rule, add_room
from sdpflow.study.device_phases import DevicePhases

BURNING = 1e-6
"""A model that loses this much more than a real device would, in per unit, is burning power."""


def touching_points(
    device_phases: DevicePhases, dispatch: np.ndarray, sizes: np.ndarray | None, burning: np.ndarray
) -> np.ndarray:
    """The point τ = s / (size × rating) of each device phase that is `burning`, and NaN for the others."""
    installed = device_phases.installed(sizes)
    return np.where(burning, dispatch / np.where(installed > 0, installed, np.inf), np.nan)


def _add_squares(program: Program, t: Affine, z: Affine) -> tuple[Affine, np.ndarray]:
    """Declare u with t² / z ≤ u ≤ t. Returns u, and the variables of its cones."""
    cones = program.declare("soc", len(t), 3, trace=1.0)
    mean, half_difference, root = map(Affine.variables, cones.T)
    u = mean + half_difference
    if len(t):
        program.equal(mean - half_difference - z)
        program.equal(root - t)
        program.between(u - t, upper=0.0)
    return u, cones


def _converter_loss(device_phases: DevicePhases, z: Affine, t: Affine, u: Affine) -> Affine:
    """The loss of every device phase in per unit, from z, t and u of the dispatched ones."""
    active = device_phases.dispatched
    share = t * device_phases.loss[active]
    if device_phases.loss_depends_on_size.any():
        share = share + z * device_phases.idle_loss[active] + u * device_phases.quadratic_loss[active]
    return (share * device_phases.rating[active]).scattered(active, len(device_phases))


def _tangents(s: Affine, z: Affine, t: Affine, u: Affine, touching: np.ndarray) -> tuple[Affine, Affine]:
    """Replace t by Re(s conj τ) / |τ|, and u by 2 Re(s conj τ) − |τ|² z, wherever τ is not NaN."""
    kept = np.isnan(touching) * 1.0
    tau = np.nan_to_num(touching)
    along = (s * tau.conj()).real
    return t * kept + along * (1 / np.maximum(np.abs(tau), 1e-12)), u * kept + along * 2.0 - z * np.abs(tau) ** 2


def _keep_directions(
    program: Program, device_phases: DevicePhases, charging: Affine, discharging: Affine, touching: np.ndarray
) -> None:
    """Let each store that has a touching point only charge, or only discharge, as it does there."""
    power = np.nan_to_num(touching) * device_phases.rating
    gives = device_phases.to_lossy_stores @ (power.real + device_phases.converter_loss(power)) > 0
    kept = ~np.isnan(touching[device_phases.lossy_stores])
    program.equal(charging[np.flatnonzero(kept & gives)])
    program.equal(discharging[np.flatnonzero(kept & ~gives)])


def add_losses(
    program: Program,
    device_phases: DevicePhases,
    s: Affine,
    t: Affine,
    z: Affine,
    touching: np.ndarray | None,
    rules: list[Rule],
) -> Losses:
    """Add one step's losses. s, t and z belong to the dispatched device phases, and are shares of their ratings.

    `touching` has a τ for each device phase, or two rows of them: one for the converters and one for their stores.
    """
    active = device_phases.dispatched
    at_converters, at_stores = np.broadcast_to(np.nan if touching is None else touching, (2, len(device_phases)))
    quadratic = np.flatnonzero(device_phases.quadratic_loss[active] > 0)
    own_u, squares = _add_squares(program, t[quadratic], z[quadratic])
    u = own_u.scattered(quadratic, len(active))
    loss = relaxed_loss = _converter_loss(device_phases, z, t, u)
    if touching is not None:
        loss = _converter_loss(device_phases, z, *_tangents(s, z, t, u, at_converters[active]))

    stores = device_phases.lossy_stores
    c, g = (Affine.variables(program.declare("nonneg", len(stores))[:, 0]) for _ in range(2))
    if not len(stores):
        return Losses(loss, Affine.constant(np.zeros(len(device_phases))), squares, c, g)
    to_stores = device_phases.to_lossy_stores
    from_shares = to_stores[:, active] * device_phases.rating[active]
    first = np.searchsorted(active, stores)
    rules.append(Rule("drain", first, program.equal(g - c - s.real.mapped(from_shares) - loss.mapped(to_stores))))
    most = t.mapped(from_shares) + relaxed_loss.mapped(to_stores)  # |d| ≤ Σ (|s| + loss)
    rules.append(add_room(program, "throughput", first, most - g - c))
    if touching is not None:
        _keep_directions(program, device_phases, c, g, at_stores)
    charge_efficiency, discharge_efficiency = device_phases.efficiency[stores].T
    lost = g * (1 / discharge_efficiency - 1) + c * (1 - charge_efficiency)
    return Losses(loss, lost.mapped((to_stores > 0).T * 1.0) * device_phases.rating, squares, c, g)
