"""What every dispatched converter has: a rating, reactive limits and a loss."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.checks import Check, at_least, at_most
from sdpflow.formulations.device_variables import Devices, terminal_labels
from sdpflow.study.device_phases import DevicePhases

_Power = TypeVar("_Power", np.ndarray, Affine)

BURNING = 1e-6
"""A relaxation's loss cone with more slack than this, in per unit, is not tight."""


def drain(p: _Power, apparent: _Power, loss_coefficient: float | np.ndarray) -> _Power:
    """The power that a converter takes from its DC link, p + A |s|. In a model, `apparent` stands for |s|."""
    return p + apparent * loss_coefficient


@dataclass(frozen=True)
class Shares:
    """The variables of some converters, each as a share of its rating."""

    p: Affine
    q: Affine
    t: Affine
    """The variable that stands for |p + jq|."""

    def __getitem__(self, index: np.ndarray) -> "Shares":
        return Shares(self.p[index], self.q[index], self.t[index])


def _add_polygon(program: Program, s: Affine, sides: int) -> None:
    """Add Brady and von Meier's (7), shrunk to lie inside the circle: Re(s e^(−2πjk/n)) ≤ cos(π/n)."""
    for normal in np.exp(-2j * np.pi * np.arange(sides) / sides):
        program.between((s * normal).real, upper=np.cos(np.pi / sides))


def _with_tangent_losses(t: Affine, s: Affine, direction: np.ndarray) -> Affine:
    """Where `direction` is not NaN, |s| is taken to be Re(s conj(direction)), its tangent there."""
    tangent = ~np.isnan(direction)
    return t * (1.0 - tangent) + (s * np.nan_to_num(direction).conj()).real


def add_converters(
    program: Program,
    device_phases: DevicePhases,
    idle: np.ndarray,
    polygon_sides: int | None,
    loss_direction: np.ndarray | None,
) -> tuple[Devices, Shares]:
    """Add Li's (4)-(7) and (22) for each dispatched device phase: |s| ≤ t ≤ rating, and q_min ≤ Im s ≤ q_max.

    A converter loses A |s|, his (2) and (3). Here it loses A t, which is the relaxation (27) and (28): the converter
    may burn power. One that has a `loss_direction` takes the tangent of its loss instead, and cannot.
    """
    active = device_phases.dispatched
    rating = device_phases.rating[active]
    t, s = program.disc(len(active))
    variables = t.cols[:, None] + np.arange(3)
    p = Affine.variables(variables[:, 1])
    q = Affine.variables(variables[:, 2])

    rating_rows = program.between(t, upper=1.0)
    if polygon_sides:
        _add_polygon(program, s, polygon_sides)
    if np.isfinite(device_phases.q_min).any() or np.isfinite(device_phases.q_max).any():
        program.between(q, device_phases.q_min[active] / rating, device_phases.q_max[active] / rating)
    if np.isfinite(device_phases.p_min).any() or np.isfinite(device_phases.p_max).any():
        program.between(p, device_phases.p_min[active] / rating, device_phases.p_max[active] / rating)
    if loss_direction is not None:
        t = _with_tangent_losses(t, s, loss_direction[active])

    given = idle.copy()  # Li's (20) and (21): the others inject what they are given
    given[active] = 0
    power = (s * rating).scattered(active, len(device_phases)) + given
    apparent = (t * rating).scattered(active, len(device_phases))
    return Devices(power, apparent, variables, rating_rows, idle), Shares(p, q, t)


def check_converters(device_phases: DevicePhases, dispatch: np.ndarray, base_kva: float) -> Iterator[Check]:
    """Check every device phase's rating, and the bounds on the powers of the dispatched ones."""
    rating = device_phases.rating
    label = terminal_labels(device_phases, np.arange(len(device_phases)))
    yield at_most("kva", np.abs(dispatch), rating, label, rating).in_unit(base_kva)

    active = device_phases.dispatched
    q = dispatch.imag[:, active]
    p = dispatch.real[:, active]
    label = device_phases.labels(active)
    yield at_least("p_min", p, device_phases.p_min[active], label, rating[active]).in_unit(base_kva)
    yield at_most("p_max", p, device_phases.p_max[active], label, rating[active]).in_unit(base_kva)
    yield at_least("q_min", q, device_phases.q_min[active], label, rating[active]).in_unit(base_kva)
    yield at_most("q_max", q, device_phases.q_max[active], label, rating[active]).in_unit(base_kva)
