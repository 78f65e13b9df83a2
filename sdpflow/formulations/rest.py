"""That a local control is at rest, as constraints on squared magnitudes, which every model has.

A `Condition` is  low ≤ Σ wⱼ |fⱼ|² ≤ high,  where each f is a linear form in the voltages and currents of one bus or
branch. A power is such a sum too, since Re(V conj I) = (|V + I|² − |V − I|²) / 4. Some controls can rest in several
ways, such as one that watches the highest of three phases. So a `Requirement` is a choice among *cases*, each a list
of conditions. `powerflow/relays.py` has the controls' laws, and the last word on whether one is at rest.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.view import ControlView, Quantity
from sdpflow.network.cache import cached
from sdpflow.network.grid import Grid
from sdpflow.network.sparse import assemble
from sdpflow.powerflow.controls import local_relays
from sdpflow.powerflow.instruments import Phasors
from sdpflow.powerflow.relays import CapacitorRelay, RegulatorRelay
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.controls import Discrete
from sdpflow.study.problem import Problem

CONTROL = "control"
"""This is the limit that a local control breaks if it would move."""
MARGIN = 3e-6
"""A dispatch is planned this share of a setting inside the band, so that another program finds the control at rest."""


@dataclass(frozen=True)
class Condition:
    """The sum is scaled so that it changes by about 2 when the control's reading changes by its setting."""

    element: Discrete
    phasors: Phasors
    weights: np.ndarray
    low: np.ndarray
    high: np.ndarray
    """Each of these two has an entry for each of the element's positions, which is infinite where nothing is asked."""
    tapped_inflow: tuple[int, complex] | None = None
    """If the one phasor holds the current into the element's own tapped winding: at which node, and its weight."""

    def limits(self, position: int | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = position - self.element.positions[0]
        return self.low[index], self.high[index]

    def excess(self, phasors: np.ndarray, position: int | np.ndarray) -> np.ndarray:
        """How far the phasors' values, (..., count), are from meeting the condition with its margin."""
        low, high = self.limits(position)
        value = np.abs(phasors) ** 2 @ self.weights
        return np.asarray(np.maximum(low - value, value - high) / 2 + MARGIN)

    def quantity(self, grid: Grid) -> Quantity:
        """The phasors as the quantity of a limit."""
        phasors = self.phasors

        def rows(columns: np.ndarray, values: np.ndarray, width: int) -> sp.csr_array:
            row, column = np.nonzero(values)
            return assemble(row, columns[column], values[row, column], (len(values), width))

        on_V = rows(phasors.nodes, phasors.on_V, len(grid.nodes))
        on_I = rows(phasors.conductors, phasors.on_I, len(grid.amps))
        if not on_I.nnz:
            return Quantity("voltage", on_V, lambda row: (self.element.name, ""))
        return Quantity("current", on_I, lambda row: (self.element.name, ""), shunts=on_V)


@dataclass(frozen=True)
class Requirement:
    """All the conditions of at least one case hold."""

    element: Discrete
    cases: list[list[Condition]]

    def excesses(self, state: FlowSolution) -> list[float]:
        """How far a power flow is from each case."""
        position = state.problem.configuration.positions[self.element]
        return [
            max((float(each.excess(each.phasors.at(state.V, state.I), position)) for each in case), default=-math.inf)
            for case in self.cases
        ]


def _magnitude(element: Discrete, phasor: Phasors, low: np.ndarray | float, high: np.ndarray | float) -> Condition:
    """low ≤ |phasor| ≤ high, for one phasor and limits that are scaled to about 1."""
    low, high, _ = np.broadcast_arrays(low, high, element.positions)
    return Condition(element, phasor, np.ones(1), np.where(low > 0, low**2, -np.inf), np.copysign(high**2, high))


def _outranks(element: Discrete, phasors: Phasors, first: int, second: int) -> Condition:
    """|phasors[first]| ≥ |phasors[second]|, which needs no margin."""
    always = np.ones(len(element.positions))
    return Condition(element, phasors.only([first, second]), np.array([1, -1]), -2 * MARGIN * always, np.inf * always)


def _in_band(problem: Problem, relay: RegulatorRelay, phase: int, state: FlowSolution | None) -> Condition:
    """One phase's reading is in the band. With `ldc_z` that reading is |V| − z |I|, which is no sum of squares."""
    control, changer = relay.control, relay.element
    unit = relay.set_point or 1.0
    low, high = np.array([relay.band(position) for position in changer.positions]).T / unit
    if control.ldc_z:
        voltage = relay.voltage.only([phase]) * (1 / unit)
        if state is None:  # only the side that holds at any current
            return _magnitude(changer, voltage, *((low, np.inf) if control.ldc_z > 0 else (0.0, high)))
        drop = control.ldc_z * abs(relay.current.at(state.V, state.I)[phase]) / unit
        return _magnitude(changer, voltage, low + drop, high + drop)
    condition = _magnitude(changer, relay.compensated.only([phase]) * (1 / unit), low, high)
    if control.remote is not None or (control.watched_winding or control.winding) != control.winding:
        return condition
    grid = problem.grid
    start = changer.winding.coils[control.phase - 1 if isinstance(control.phase, int) else phase][0]
    if (node := grid.nodes.get((changer.winding.bus, start))) is None:
        return condition
    amps = 1e3 * grid.base_kva / grid.volts[node]
    return replace(
        condition, tapped_inflow=(node, complex(control.ldc_r, control.ldc_x) * amps / control.ct_amps / unit)
    )


def _of_regulator(problem: Problem, relay: RegulatorRelay, state: FlowSolution | None) -> Requirement:
    """There is a case for each phase that could be the watched one, and a second if `v_limit` can take over."""
    changer = relay.element
    v_limit = relay.control.v_limit
    voltages = relay.voltage * (1 / (relay.set_point or 1.0))
    phases = range(len(voltages.on_V))
    cases = []
    for phase in phases:
        pairs = [(phase, other) if relay.reading == "max" else (other, phase) for other in phases if other != phase]
        watched = [_outranks(changer, voltages, *pair) for pair in pairs]
        in_band = [*watched, _in_band(problem, relay, phase, state)]
        if v_limit is None:
            cases.append(in_band)
            continue
        local = relay.local.only([phase]) * (1 / v_limit)
        can_lower = np.isfinite([relay.band(position)[1] for position in changer.positions])
        ceiling = np.where(can_lower, 1 + relay.step_volts / 2 / v_limit, np.inf)
        cases += [
            [*in_band, _magnitude(changer, local, 0.0, 1.0)],
            [*watched, _magnitude(changer, local, 1.0, ceiling)],
        ]
    return Requirement(changer, cases)


def _of_reading(
    bank: Discrete, phasors: Phasors, reading: str, limits: tuple[np.ndarray, np.ndarray], state: FlowSolution | None
) -> Iterator[Requirement]:
    """The "max", "min" or "avg" of some magnitudes lies within limits."""
    unit = max((abs(limit) for side in limits for limit in side if math.isfinite(limit)), default=1.0) or 1.0
    low, high = (side / unit for side in limits)
    phasors = phasors * (1 / unit)
    count = len(phasors.on_V)
    above = [_magnitude(bank, phasors.only([k]), low, np.inf) for k in range(count)]
    below = [_magnitude(bank, phasors.only([k]), 0.0, high) for k in range(count)]
    if count == 1 or reading != "avg":
        every, some = (below, above) if reading == "max" else (above, below)
        yield from (Requirement(bank, [every]), Requirement(bank, [[condition] for condition in some]))
    elif state is None:  # the mean of the squares is at least the square of the mean, and the least is at most the mean
        yield Requirement(bank, [[replace(above[0], phasors=phasors, weights=np.full(count, 1 / count))]])
        yield Requirement(bank, [[condition] for condition in below])
    else:  # these weights give the square of the mean, and its slope, at the power flow
        sizes = np.maximum(np.abs(phasors.at(state.V, state.I)), MARGIN)
        both = _magnitude(bank, phasors, low, high)
        yield Requirement(bank, [[replace(both, weights=sizes.mean() / sizes / count)]])


def _power_at_most(relay: CapacitorRelay, direction: complex, most: np.ndarray, unit_kva: float) -> Condition:
    """Re(direction × (P + jQ)) ≤ most, in kVA."""
    assert relay.volts is not None and relay.amps is not None
    base_volts = np.abs(relay.volts.on_V).max()
    V = relay.volts * (direction / base_volts)
    I = relay.amps * (base_volts / 1e3 / unit_kva)
    count = len(V.on_V)
    twice = np.tile(np.eye(count), (2, 1))
    signs = np.repeat([1.0, -1.0], count)
    phasors = V.combined(twice) + I.combined(twice * signs[:, None])
    return Condition(relay.element, phasors, signs / 2, np.full(len(most), -np.inf), 2 * most / unit_kva)


def _of_power(relay: CapacitorRelay, may_add: np.ndarray, may_take: np.ndarray) -> Iterator[Requirement]:
    """A kvar control compares Q with its settings. A power-factor control compares Q with tan φ |P|."""
    control, bank = relay.control, relay.element
    if control.kind == "kvar":
        unit = max(abs(control.on), abs(control.off), 1.0)
        under_on = _power_at_most(relay, -1j, np.where(may_add, control.on, np.inf), unit)
        over_off = _power_at_most(relay, 1j, np.where(may_take, -control.off, np.inf), unit)
        yield Requirement(bank, [[under_on, over_off]])
        return
    first_kvar, later_kvar = control.min_kvar
    unit = max(abs(first_kvar), 1.0)
    too_little = np.where(may_add, np.where(may_take, later_kvar, first_kvar), np.inf)
    for setting, sign, applies in ((control.on, 1, may_add), (control.off, -1, may_take)):
        # sign × (Q cos φ − |P| sin φ) ≤ 0 is two half-planes: their union if sign × sin φ > 0, else their intersection.
        phi = math.copysign(math.acos(min(abs(setting), 1.0)), setting)
        directions = (sign * complex(side * math.sin(phi), -math.cos(phi)) for side in (1, -1))
        halves = [_power_at_most(relay, each, np.where(applies, 0.0, np.inf), unit) for each in directions]
        cases = [[half] for half in halves] if sign * phi > 0 else [halves]
        yield Requirement(bank, cases + ([[_power_at_most(relay, -1j, too_little, unit)]] if sign > 0 else []))


def _of_capacitor(relay: CapacitorRelay, state: FlowSolution | None) -> Iterator[Requirement]:
    """It must neither add a step, where one is left, nor take one out. A clock asks nothing of the power flow."""
    control, bank = relay.control, relay.element
    positions = np.array(bank.positions)
    may_add, may_take = positions < positions[-1], positions > 0
    if relay.voltage is not None and control.probe is not None:
        limits = [(np.where(may_add, control.on, 0.0), control.off)] if control.kind == "voltage" else []
        if control.override is not None:
            limits.append((np.where(may_take, 0.0, control.override[0]), control.override[1]))
        for low, high in limits:
            yield from _of_reading(
                bank, relay.voltage, control.probe.reading, (low, np.where(may_take, high, np.inf)), state
            )
    if relay.amps is None:
        return
    if control.kind == "current" and max(control.ct_phases) <= len(relay.amps.on_V):
        amps = relay.amps.only([phase - 1 for phase in control.ct_phases]) * (1 / control.ct_ratio)
        band = np.where(may_take, control.off, 0.0), np.where(may_add, control.on, np.inf)
        yield from _of_reading(bank, amps, control.ct_reading, band, state)
    elif control.kind in ("kvar", "pf"):
        yield from _of_power(relay, may_add, may_take)


def _requirements(problem: Problem, state: FlowSolution | None) -> list[Requirement]:
    found: list[Requirement] = []
    for relay in local_relays(problem):
        found += (
            [_of_regulator(problem, relay, state)] if isinstance(relay, RegulatorRelay) else _of_capacitor(relay, state)
        )
    return found


@cached
def requirements(problem: Problem) -> list[Requirement]:
    """What holds whenever the local controls are at rest. Every configuration has the same list, on its own grid."""
    return _requirements(problem, None)


def requirements_near(state: FlowSolution) -> list[Requirement]:
    """The same, where a reading that is no sum of squares is replaced with one that matches it at a power flow."""
    return _requirements(state.problem, state)


def nearest_conditions(state: FlowSolution) -> list[Condition]:
    """Conditions that keep the local controls at rest near a power flow: of each requirement, the nearest case."""
    cases = (each.cases[int(np.argmin(each.excesses(state)))] for each in requirements_near(state))
    return [condition for case in cases for condition in case]


def certain_conditions(problem: Problem) -> list[Condition]:
    """The conditions that hold however the local controls rest: those of the requirements with only one case."""
    return [condition for each in requirements(problem) if len(each.cases) == 1 for condition in each.cases[0]]


def rest_excess(problem: Problem, view: ControlView, condition: Condition) -> Affine:
    """How far a model is outside each finite side of a condition, with the margin, at the problem's positions."""
    low, high = condition.limits(problem.configuration.positions[condition.element])
    sides = [(limit, sign) for limit, sign in ((low, -1), (high, 1)) if np.isfinite(limit)]
    if not sides:
        return Affine.constant([])
    value = (view.squared_magnitudes(condition.quantity(problem.grid)) * condition.weights).sum()
    return Affine.stack([(value - limit) * (sign / 2) + MARGIN for limit, sign in sides])


def add_rest(program: Program, problem: Problem, view: ControlView) -> None:
    """Keep the local controls at rest at the problem's positions, as far as that leaves a model convex."""
    for condition in certain_conditions(problem):
        program.between(rest_excess(problem, view, condition), upper=0.0)
