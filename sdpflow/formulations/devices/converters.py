"""What every dispatched converter has: a rating, bounds on its powers, and a loss."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check, at_least, at_most
from sdpflow.formulations.device_variables import Devices, Rule, add_room, terminal_labels
from sdpflow.formulations.devices.losses import add_losses
from sdpflow.formulations.devices.sizes import add_sizes, size_shares
from sdpflow.study.device_phases import DevicePhases


@dataclass(frozen=True)
class Shares:
    """The variables of some converters, each as a share of its rating."""

    p: Affine
    q: Affine
    loss: Affine

    def __getitem__(self, index: np.ndarray) -> "Shares":
        return Shares(self.p[index], self.q[index], self.loss[index])


def _add_polygon(program: Program, s: Affine, size: Affine, sides: int) -> None:
    """Add Brady and von Meier's (7), shrunk to lie inside the circle: Re(s e^(−2πjk/n)) ≤ size × cos(π/n)."""
    for normal in np.exp(-2j * np.pi * np.arange(sides) / sides):
        program.between((s * normal).real - size * np.cos(np.pi / sides), upper=0.0)


def _add_ratings(program: Program, t: Affine, size: Affine, rules: list[Rule]) -> int:
    """Add t ≤ 1, or t ≤ size ≤ 1 where the size is a variable. Returns the range whose rows end in ≤ 1."""
    chosen = size.const < 1
    if not chosen.any():
        return program.between(t, upper=1.0)
    rules.append(add_room(program, "size", np.flatnonzero(chosen), (size - t)[np.flatnonzero(chosen)]))
    return program.between(t * (1.0 - chosen) + size * (1.0 * chosen), upper=1.0)


def add_converters(
    program: Program,
    device_phases: DevicePhases,
    idle: np.ndarray,
    polygon_sides: int | None,
    touching: np.ndarray | None,
) -> tuple[Devices, Shares]:
    """Add Li's (4)-(7) and (22) for each dispatched device phase: |s| ≤ t ≤ rating, and q_min ≤ Im s ≤ q_max.

    A converter loses A |s|, his (2) and (3). Here it loses A t, which is the relaxation (27) and (28). `losses.py` has
    that loss and the others, and says what `touching` is.
    """
    active = device_phases.dispatched
    rating = device_phases.rating[active]
    t, s = program.disc(len(active))
    variables = t.cols[:, None] + np.arange(3)
    p = Affine.variables(variables[:, 1])
    q = Affine.variables(variables[:, 2])
    sizes = add_sizes(program, device_phases)
    size = size_shares(device_phases, sizes, active, 0)

    rules: list[Rule] = []
    rating_rows = _add_ratings(program, t, size, rules)
    if polygon_sides:
        _add_polygon(program, s, size, polygon_sides)
    if np.isfinite(device_phases.q_min).any() or np.isfinite(device_phases.q_max).any():
        program.between(q, device_phases.q_min[active] / rating, device_phases.q_max[active] / rating)
    if np.isfinite(device_phases.p_min).any() or np.isfinite(device_phases.p_max).any():
        program.between(p, device_phases.p_min[active] / rating, device_phases.p_max[active] / rating)
    losses = add_losses(program, device_phases, s, t, size, touching, rules)

    given = idle.copy()  # Li's (20) and (21): the others inject what they are given
    given[active] = 0
    power = (s * rating).scattered(active, len(device_phases)) + given
    capital = (sizes * device_phases.full_costs.ravel()).sum()
    devices = Devices(power, losses.converter, capital, variables, rating_rows, idle, sizes, losses, rules)
    return devices, Shares(p, q, losses.converter[active] * (1 / rating))


def check_converters(device_phases: DevicePhases, dispatch: np.ndarray, sizes: np.ndarray | None) -> Iterator[Check]:
    """Check every device phase's rating, and the bounds on the powers of the dispatched ones, in per unit."""
    rating = device_phases.rating
    label = terminal_labels(device_phases, np.arange(len(device_phases)))
    yield at_most("kva", np.abs(dispatch), device_phases.installed(sizes), label, rating)

    active = device_phases.dispatched
    q = dispatch.imag[:, active]
    p = dispatch.real[:, active]
    label = device_phases.labels(active)
    yield at_least("p_min", p, device_phases.p_min[active], label, rating[active])
    yield at_most("p_max", p, device_phases.p_max[active], label, rating[active])
    yield at_least("q_min", q, device_phases.q_min[active], label, rating[active])
    yield at_most("q_max", q, device_phases.q_max[active], label, rating[active])
