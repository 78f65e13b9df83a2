"""The devices' variables and constraints, the same in every model."""

from dataclasses import dataclass

import numpy as np

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution
from sdpflow.models.checks import LimitPrices
from sdpflow.network.device_phases import DevicePhases
from sdpflow.network.problem import Problem


@dataclass(frozen=True)
class Devices:
    """Both have an entry for every device phase."""

    power: Affine
    """Complex injections; 0 for volt-var curves, which the models treat as part of the load."""
    apparent: Affine
    """What stands for |power| in the loss of a dispatched device phase; 0 on the others."""
    variables: np.ndarray
    """(dispatched, 3): the indices of the apparent, active and reactive power, each over the rating."""
    rating_rows: int
    """The range that holds the ratings."""

    def write(self, device_phases: DevicePhases, dispatch: np.ndarray, x: np.ndarray) -> None:
        share = dispatch[device_phases.dispatched] / device_phases.rating[device_phases.dispatched]
        x[self.variables] = np.stack([np.abs(share), share.real, share.imag], axis=1)

    def rating_prices(self, device_phases: DevicePhases, solution: Solution) -> LimitPrices:
        """What each converter's rating costs in a solved program."""
        active = device_phases.dispatched
        multipliers = solution.multipliers(self.rating_rows)[1]

        def label(number: int) -> tuple[str, str]:
            row = device_phases.rows[active[number]]
            return f"{row.device} at {row.bus}", row.phase

        return LimitPrices("kva", multipliers, multipliers / device_phases.rating[active], label)


def add_devices(
    program: Program,
    device_phases: DevicePhases,
    idle: np.ndarray,
    polygon_sides: int | None = None,
    loss_direction: np.ndarray | None = None,
) -> Devices:
    """Li et al.'s (1)-(7) and (20)-(22), with the loss equations relaxed to the cones (27) and (28).

    A device phase with a `loss_direction` (others hold NaN) takes the tangent of its loss, and cannot burn power.
    """
    active, count = device_phases.dispatched, len(device_phases)
    rating, control = device_phases.rating[active], device_phases.control[active]
    t, s = program.disc(len(active))
    variables = t.cols[:, None] + np.arange(3)
    rating_rows = program.between(t, upper=1.0)
    if polygon_sides:  # Brady and von Meier's (7), shrunk so that it lies inside the circle
        for normal in np.exp(-2j * np.pi * np.arange(polygon_sides) / polygon_sides):
            program.between((s * normal).real, upper=np.cos(np.pi / polygon_sides))
    p, q = Affine.variables(variables[:, 1]), Affine.variables(variables[:, 2])
    if loss_direction is not None:
        tangent = ~np.isnan(loss_direction[active])
        t = t * (1.0 - tangent) + (s * np.nan_to_num(loss_direction[active]).conj()).real
    if np.isfinite(device_phases.q_min).any() or np.isfinite(device_phases.q_max).any():
        program.between(q, device_phases.q_min[active] / rating, device_phases.q_max[active] / rating)
    available = idle.real[active] / rating
    pinned = (control == "q") | ((control == "curtail") & (available <= 0))
    if len(index := np.flatnonzero(pinned)):
        program.equal(p[index] - available[index])
    if len(index := np.flatnonzero((control == "curtail") & ~pinned)):
        program.between(p[index], 0.0, available[index])
    if len(index := np.flatnonzero(control == "sop")):
        link = np.unique(np.minimum(active, device_phases.partner[active])[index], return_inverse=True)[1]
        program.equal((p + t * device_phases.loss[active])[index].scattered(link, len(index) // 2))

    fixed = idle.copy()
    fixed[active] = 0
    return Devices(
        (s * rating).scattered(active, count) + fixed, (t * rating).scattered(active, count), variables, rating_rows
    )


def add_storage(program: Program, problem: Problem, steps: list[Devices]) -> None:
    """Li et al.'s (34)-(36). One variable for each stored energy keeps the coupling between neighbouring steps."""
    device_phases, hours = problem.demand.device_phases, problem.study.step_hours
    units = device_phases.of("ess")
    if not len(units):
        return
    least, most, start = device_phases.energy[units].T
    inner = [program.unit_interval(len(units)) * (most - least) + least for _ in steps[1:]]
    energy = [Affine.constant(start), *inner, Affine.constant(start)]
    for before, after, devices in zip(energy, energy[1:], steps, strict=False):
        program.equal(after - before + (devices.power.real + devices.apparent * device_phases.loss)[units] * hours)


def _active_power(drain: np.ndarray, q: np.ndarray, loss: np.ndarray) -> np.ndarray:
    """Solve `p + loss · |p + jq| = drain` for p."""
    return np.asarray((drain - loss * np.sqrt(drain**2 + (1 - loss**2) * q**2)) / (1 - loss**2))


def realise(device_phases: DevicePhases, idle: np.ndarray, power: np.ndarray, apparent: np.ndarray) -> np.ndarray:
    """The nearest dispatch that real converters can follow: within their limits, and losing exactly what they lose.

    A soft open point keeps the side that delivers and draws what that needs. Storage keeps its planned energy.
    """
    s = idle.copy()
    active = device_phases.dispatched
    s[active] = power.real[active] + 1j * np.clip(power.imag, device_phases.q_min, device_phases.q_max)[active]
    for control, least in (("q", idle.real), ("curtail", np.minimum(idle.real, 0))):
        index = device_phases.of(control)
        s.real[index] = np.clip(s.real, least, idle.real)[index]
    index = device_phases.of("ess")
    drain, loss, rating = (
        (power.real + device_phases.loss * apparent)[index],
        device_phases.loss[index],
        device_phases.rating[index],
    )
    p = _active_power(drain, s.imag[index], loss)
    s.real[index] = np.where(np.hypot(p, s.imag[index]) > rating, np.clip(drain - loss * rating, -rating, rating), p)
    index = device_phases.of("ess", "q")
    room = np.sqrt(np.maximum(device_phases.rating**2 - s.real**2, 0.0))[index]
    s.imag[index] = np.clip(s.imag[index], -room, room)
    index = device_phases.of("sop")
    other = device_phases.partner[index]
    draws = (s.real[index] < s.real[other]) | ((s.real[index] == s.real[other]) & (index < other))
    index, other = index[draws], other[draws]
    s.real[index] = _active_power(
        -(s.real + device_phases.loss * np.abs(s))[other], s.imag[index], device_phases.loss[index]
    )
    index = device_phases.of("sop", "pq", "curtail")
    s[index] /= np.maximum(
        np.maximum(np.abs(s), np.abs(s[device_phases.partner]))[index] / device_phases.rating[index], 1.0
    )
    return s
