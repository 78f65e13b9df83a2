"""Taps and capacitors in a linear model: what their moves do, and that their own controls rest.

The model is built with the elements at some positions. If element k moves by xₖ positions, then to first order

    V = V* + dV y + Σ xₖ ΔVₖ,        I = I* + dI y + Σ xₖ ΔIₖ,

where ΔVₖ and ΔIₖ are what the same model predicts for one position of that element. They hold the loads' answer too.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from sdpflow.conic.affine import Affine
from sdpflow.conic.program import Program
from sdpflow.formulations.blocks.twoports import NEUTRAL
from sdpflow.formulations.linear.linearisation import Linearisation
from sdpflow.formulations.linear.phasors import PhasorView
from sdpflow.formulations.rest import MARGIN, Condition, nearest_conditions
from sdpflow.powerflow.solution import FlowSolution
from sdpflow.study.demand import Step

_FAR_FROM_REFERENCE = 0.5
"""A phasor whose reference is under this share of it, as a current with no load is, gets its tangent elsewhere."""


def predicted_flow(model: Linearisation, step: Step, dispatch: np.ndarray) -> FlowSolution:
    """Return the linear power flow, with each phase's voltage the root of its E at its angle θ."""
    reference = model.reference
    y = model.power_flow(step, dispatch)
    is_phase = np.abs(reference.V) >= NEUTRAL
    dV = model.dV @ y
    xi = dV / np.where(is_phase, reference.V, 1.0)
    polar = reference.V * np.sqrt(np.maximum(1 + 2 * xi.real, 0.0)) * np.exp(1j * xi.imag)
    V = np.where(is_phase, polar, reference.V + dV)
    return replace(reference, step=step, V=V, I=reference.I + model.dI @ y, dispatch=dispatch)


def _voltage_change(reference: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Return the dV for which a model about `reference` predicts the voltages V. It undoes `predicted_flow`."""
    is_phase = np.abs(reference) >= NEUTRAL
    ratio = V / np.where(is_phase, reference, 1.0)
    xi = (np.abs(ratio) ** 2 - 1) / 2 + 1j * np.angle(ratio)
    return np.where(is_phase, reference * xi, V - reference)


def _series_loss(state: FlowSolution) -> float:
    return float((state.I.conj() @ (state.problem.grid.Z_lossy @ state.I)).real)


@dataclass(frozen=True)
class Responses:
    """Column k of each matrix is the change for one position of element k."""

    dV: np.ndarray
    dI: np.ndarray
    source_currents: np.ndarray
    """These leave out the change in the loss, as LinDist3Flow's own do."""

    @classmethod
    def between(
        cls, model: Linearisation, here: FlowSolution, others: list[FlowSolution], moves: np.ndarray
    ) -> "Responses":
        """`others[k]` is the flow `here` with element k moved by `moves[k]` positions."""
        V0 = model.reference.V
        dV = np.array([_voltage_change(V0, other.V) - _voltage_change(V0, here.V) for other in others]).T
        dI = np.array([other.I - here.I for other in others]).T
        sources = dI[: model.sources]
        if here.iterations:  # an AC power flow's sources also supply the loss
            emf = here.problem.grid.emf
            lost = np.array([_series_loss(other) - _series_loss(here) for other in others])
            sources = sources - np.outer(emf / (np.abs(emf) ** 2).sum(), lost)
        return cls(*(np.nan_to_num(change) / moves for change in (dV, dI, sources)))

    def moved(self, view: PhasorView, x: Affine) -> PhasorView:
        """Return the view in which the elements have moved by x positions."""
        return replace(
            view,
            dV=view.dV + x.mapped(sp.csr_array(self.dV)),
            dI=view.dI + x.mapped(sp.csr_array(self.dI)),
            source_currents=view.source_currents + x.mapped(sp.csr_array(self.source_currents)),
        )


@dataclass(frozen=True)
class Reading:
    """A condition under which a local control rests, and its sum of squares as a linear model sees it."""

    condition: Condition
    value: Affine

    def limits(self, first: int, last: int) -> tuple[float, float]:
        """Return the range that holds the value at every position from `first` to `last`, less the margin."""
        low, high = self.condition.limits(np.arange(first, last + 1))
        return low.min() + 2 * MARGIN, high.max() - 2 * MARGIN

    def hold(self, program: Program, first: int, last: int) -> None:
        """Require what every position from `first` to `last` requires."""
        low, high = self.limits(first, last)
        if np.isfinite([low, high]).any():
            program.between(self.value, low, high)


def readings(view: PhasorView, near: FlowSolution) -> list[Reading]:
    """Return what keeps the local controls at rest. One that can rest in several ways takes the nearest to `near`."""
    reference = view.reference
    found = []
    for condition in nearest_conditions(near):
        quantity = condition.quantity(reference.problem.grid)
        at_reference = quantity.phasors(reference.V, reference.I)
        at_near = quantity.phasors(near.V, near.I)
        touching = np.where(np.abs(at_reference) < _FAR_FROM_REFERENCE * np.abs(at_near), at_near, at_reference)
        phasors = quantity.affine_phasors(view.dV + reference.V, view.dI + reference.I)
        tangents = (phasors * (2 * touching.conj())).real - np.abs(touching) ** 2
        found.append(Reading(condition, (tangents * condition.weights).sum()))
    return found


def add_rest(program: Program, view: PhasorView, near: FlowSolution) -> None:
    """Keep the local controls at rest at the positions that the model is built on."""
    for reading in readings(view, near):
        position = near.problem.configuration.positions[reading.condition.element]
        reading.hold(program, position, position)
