"""How much of a broken limit can be put down to the rounding of a dispatch's figures.

A good dispatch sits on its limits, so rounding pushes it over about half of them. A limit counts as broken only if
its excess is more than the rounding of every p and q by half a unit in the last place could cause.
"""

from dataclasses import replace

import numpy as np

from sdpflow.evaluation import Evaluator
from sdpflow.evaluation.at_rest import CONTROL
from sdpflow.formulations.checks import Check
from sdpflow.formulations.limits import excess_unit
from sdpflow.powerflow.solution import FlowSolution

_DECIMALS = np.arange(1, 10)
"""The decimal places, in kW, that are recognised. Whole numbers count as having one: they may well be exact."""
_SIGNIFICANT = np.arange(4, 10)
"""Likewise for a table that is written to so many significant digits."""
_NOISE = 1e-13
"""The relative error of a decimal fraction in binary, with room for a division or two."""


def _are_multiples(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Whether all the values are whole multiples of the units in each row of `unit`."""
    counts = values / unit
    return np.asarray((np.abs(counts - np.round(counts)) <= _NOISE * np.abs(counts)).all(axis=-1))


def last_place(kva: np.ndarray) -> float:
    """The unit, in kW, that a dispatch's figures appear to be rounded to: at most 0.1, and 0 if they are not."""
    values = np.concatenate([kva.real.ravel(), kva.imag.ravel()])
    values = values[np.isfinite(values) & (values != 0)]
    if not len(values):
        return 0.0
    decimal = 10.0 ** -_DECIMALS[:, None]
    significant = 10.0 ** (np.floor(np.log10(np.abs(values))) + 1 - _SIGNIFICANT[:, None])
    units = [
        *decimal[_are_multiples(values, decimal), 0],
        *significant[_are_multiples(values, significant)].max(axis=1),
    ]
    return float(min(max(units, default=0.0), decimal[0, 0]))


class Allowances:
    """The most that each check's excess can change when every p and q moves by one per unit."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        device_phases = evaluator.problem.demand.device_phases
        self._given = np.setdiff1d(np.arange(len(device_phases)), evaluator.problem.demand.volt_var)
        drain = 1 + np.sqrt(2) * (device_phases.loss + 2 * device_phases.quadratic_loss)  # the slope of p + loss
        drain /= device_phases.efficiency[:, 1]
        self._link_drain = float(np.bincount(device_phases.link, drain).max(initial=0.0))
        self._network: dict[int, dict[str | None, np.ndarray]] = {}

    def _of_network(self, k: int, state: FlowSolution) -> dict[str | None, np.ndarray]:
        """Estimate, to first order, how far rounding can move each limit's quantity. A phasor's whole movement stands
        for that of its magnitude."""
        cache = self._evaluator.caches[k]
        dV, dI = cache.flow.sensitivity(state, self._given)
        found = {}
        for band in cache.limits:
            quantity = band.quantity
            moves = np.abs(quantity.phasors(dV, dI)).sum(axis=1)
            found[band.lower_name] = found[band.upper_name] = quantity.largest(moves / excess_unit(band))
        return found

    def _of(self, limit: str, k: int, state: FlowSolution) -> np.ndarray | float:
        """Return how far one unit of rounding can move the quantity of a limit in step k."""
        if any(limit in (band.lower_name, band.upper_name) for band in self._evaluator.cache.limits):
            if k not in self._network:  # the sensitivities of one dispatch serve for the others
                self._network[k] = self._of_network(k, state)
            return self._network[k][limit]
        if limit.startswith("soc_"):
            return self._link_drain * self._evaluator.problem.study.step_hours * (k + 1)
        return {"dc_balance": self._link_drain, "kva": np.sqrt(2), "balanced": np.sqrt(8), "shared": np.sqrt(8)}.get(
            limit, 1.0
        )

    def forgiving(self, check: Check, k: int, state: FlowSolution, unit_kw: float) -> Check:
        """The check of step k, with no excess where rounding to `unit_kw` explains it."""
        if check.limit == CONTROL:  # a control that is about to move does so, however little it strays
            return check
        problem = self._evaluator.problem
        allowed = self._of(check.limit, k, state) * unit_kw / 2 / problem.grid.base_kva
        explained = check.excess <= allowed + problem.options.limit_tolerance
        return replace(check, excess=np.where(explained, 0.0, check.excess))
