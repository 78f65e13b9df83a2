"""One relaxation that covers a whole group of candidates, and prices every other.

The feeder gets a free converter on each phase of each candidate's bus. Its injection s is equated to σ, that of a soft
open point which may be divided among the group, with a share z of it at each candidate:

    s = σ,    |σ| ≤ t ≤ rating × Σ z over the candidates that use this converter,    Σ (Re σ + A t) = 0 on each link,
    z ≥ 0,    Σ z = 1.

Any one candidate is a case of that, so the optimum bounds them all. The multipliers y of s = σ are nodal prices. By
duality, whatever is injected and wherever,

    objective ≥ intercept + Σ Re(conj(y) σ) + the converters' weighted loss.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar

import numpy as np

from sdpflow.conic import solvers
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.program import Program
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.exactness.assumptions import MODEL_ALLOWANCE, of_the_model
from sdpflow.exactness.solution import branch_flow_model, port_ranges
from sdpflow.formulations.branch_flow.model import SdpModel
from sdpflow.formulations.branch_flow.network import sdp_network
from sdpflow.formulations.relaxation import solver_options
from sdpflow.network.sparse import assemble
from sdpflow.powerflow.compensation import free_elements
from sdpflow.results.assumption import Assumption, each_once, kinds_of
from sdpflow.study.controls import discrete_elements
from sdpflow.study.device_specs import Der, Sop
from sdpflow.study.problem import build_problem
from sdpflow.study.study import CapacitorSetting, Controls, RegulatorSetting, Study
from sdpflow.workflows.solve.held import good_configurations
from sdpflow.workflows.solve.steps import groups

_Table = TypeVar("_Table", Controls, RegulatorSetting, CapacitorSetting)

NO_CONVERTER = -1
"""This pads the converters of a candidate that has fewer than the others."""
_ROUNDING_ALLOWANCE = 1e-7
"""Every bound is lowered by this share of itself, for rounding in the model's coefficients."""


@dataclass(frozen=True)
class Screening:
    """What one solve says. Without prices it says nothing of candidates outside its group."""

    bound: float
    """This holds for every candidate of the group. It is ∞ if none can meet the limits, and −∞ if the solver failed."""
    intercept: float = -np.inf
    prices: np.ndarray | None = None
    """(steps, converters)"""
    use: np.ndarray | None = None
    """(converters,): the apparent power that the divided soft open point puts through each, over all steps."""
    rigorous: bool = True
    """Whether the bound and the prices hold with no guess at the size of the program's variables."""


@dataclass(frozen=True)
class _Coupling:
    """Where one step's coupling equations lie in the program."""

    rows: slice
    through: Affine


def _with_free_converters(bare: Study, sop: Sop, buses: tuple[str, ...]) -> Study:
    """Load laws are held in their envelopes, since tangents give no bound."""
    settings = bare.settings
    free = [
        Der(name=f"{sop.name} (candidate {k})", bus=bus, kva=sop.kva, phases=sop.phases, connection=sop.connection)
        for k, bus in enumerate(buses)
    ]
    options = settings.options.model_copy(update={"load_laws": "envelope"})
    return replace(bare, settings=settings.model_copy(update={"der": (*settings.der, *free), "options": options}))


def _without_local_controls(study: Study) -> Study:
    """Return the study with each local tap or capacitor made remote, so that no model asks it to be at rest."""

    def remote(table: _Table, *keys: str) -> _Table:
        return table.model_copy(update={key: "remote" for key in keys if getattr(table, key) == "local"})

    settings = study.settings
    changes = {
        "controls": settings.controls and remote(settings.controls, "regulators", "capacitors"),
        "regulator": tuple(remote(table, "control") for table in settings.regulator),
        "capacitor": tuple(remote(table, "control") for table in settings.capacitor),
    }
    return replace(study, settings=settings.model_copy(update=changes))


class Pool:
    """The relaxation of a study with a free converter on each phase of some buses.

    Free taps and capacitors are held where they are best with no soft open point. It then only estimates.
    """

    def __init__(self, bare: Study, sop: Sop, buses: tuple[str, ...]) -> None:
        study = _with_free_converters(bare, sop, buses)
        if any(element.mode == "local" for element in discrete_elements(bare)):
            study = _without_local_controls(study)
        self.sop = sop
        self.problem = problem = build_problem(study)
        self.rating = sop.kva / problem.grid.base_kva
        self.loss_weight = problem.weights.get("loss", 0.0)
        self._least_capital = problem.weights.get("capital", 0.0) * (sop.kva_cost or 0.0) * (sop.kva_min or 0.0)
        free = {der.name for der in study.settings.der[len(bare.settings.der) :]}
        rows = problem.demand.device_phases.rows
        self._device_phases = np.flatnonzero([row.device in free for row in rows])
        self.converter = {(rows[index].bus, rows[index].phase): k for k, index in enumerate(self._device_phases)}
        """The number of each converter, by bus and phase."""

        cache = ProblemCache(problem)
        without_sop = ProblemCache(build_problem(bare)) if free_elements(problem) else None
        self._allowance = MODEL_ALLOWANCE if sdp_network(cache.flow).approximations else _ROUNDING_ALLOWANCE
        self._models: list[SdpModel] = []
        assumed: list[Assumption] = []
        for steps in groups(problem):
            evaluator = Evaluator(cache, steps)
            if without_sop is not None:
                evaluator = evaluator.at(good_configurations(Evaluator(without_sop, steps)))
            ranges, enclosed = port_ranges(evaluator)
            self._models.append(branch_flow_model(evaluator, ranges))
            assumed += of_the_model(evaluator, enclosed)
        self.assumptions = each_once(assumed)
        """What the bounds rest on."""
        self.gives_bounds = not {"angle_stand_in", "ungrounded_loop", "held_positions"} & kinds_of(assumed)
        self.gives_bounds &= not (sop.idle_loss or sop.quadratic_loss)
        """If not, the figures are only estimates of the true objective."""

    def _couple(self, program: Program, power: Affine, members: np.ndarray, z: Affine) -> _Coupling:
        """One step's divided soft open point. `members` is (candidates, links, converters on a link)."""
        candidate, link, _ = np.nonzero(members != NO_CONVERTER)
        used, first, column = np.unique(members[members != NO_CONVERTER], return_index=True, return_inverse=True)
        share = z.mapped(assemble(column, candidate, 1.0, (len(used), len(members))))
        t, sigma = program.disc(len(used))
        program.between(t - share, upper=0.0)
        if self.sop.q_min_kvar is not None:
            program.between(sigma.imag - share * (self.sop.q_min_kvar / self.sop.kva), lower=0.0)
        if self.sop.q_max_kvar is not None:
            program.between(sigma.imag - share * (self.sop.q_max_kvar / self.sop.kva), upper=0.0)
        links = np.unique(link[first], return_inverse=True)[1]
        program.equal((sigma.real + t * self.sop.loss_coefficient).scattered(links, links.max() + 1))

        count = len(self.converter)
        rows = program.equal(power[self._device_phases] * (1 / self.rating) - sigma.scattered(used, count))
        return _Coupling(rows, (t * self.rating).scattered(used, count))

    def _screen_steps(self, model: SdpModel, members: np.ndarray, solver: str) -> Screening:
        """Σ z = 1 is the only added row with a constant, so the bound less its multiplier is the network's own part."""
        program = model.program.copy()
        z = Affine.variables(program.declare("nonneg", len(members), trace=1.0)[:, 0])
        whole = program.equal(z.sum() - 1.0)
        couplings = [self._couple(program, step.devices.power, members, z) for step in model.steps]
        weighted = [each.through * step.step.weight for each, step in zip(couplings, model.steps, strict=True)]
        loss = Affine.stack(weighted) * (self.sop.loss_coefficient * self.loss_weight)
        solution = solvers.solve(program, model.cost + Cost(loss), solver, solver_options(self.problem.options))
        if not solution.rigorous and solution.answer.outcome != "solved":  # there is no solution to guess a size from
            return Screening(-np.inf)
        if not np.isfinite(solution.bound):
            return Screening(solution.bound)
        bound = solution.bound - self._allowance * abs(solution.bound)
        if solution.answer.outcome != "solved":
            return Screening(bound)
        real, imaginary = np.split(np.array([solution.y[each.rows] for each in couplings]), 2, axis=1)
        use = np.sum([each.through.value(solution.x) for each in couplings], axis=0)
        prices = (real + 1j * imaginary) / self.rating
        return Screening(bound, bound - solution.y[whole].item(), prices, use, solution.rigorous)

    def screen(self, members: np.ndarray, solver: str) -> Screening:
        """Steps that no storage couples are solved apart. A bound holds however a solver stops, so one is enough."""
        parts = []
        for model in self._models:
            parts.append(self._screen_steps(model, members, "native" if solver.lower() == "auto" else solver))
            if parts[-1].bound == np.inf:
                return parts[-1]
        bound = self._least_capital + sum(part.bound for part in parts)
        prices = [part.prices for part in parts if part.prices is not None]
        rigorous = all(part.rigorous for part in parts)
        if len(prices) < len(parts):
            return Screening(bound, rigorous=rigorous)
        use = np.sum([part.use for part in parts if part.use is not None], axis=0)
        intercept = self._least_capital + sum(part.intercept for part in parts)
        return Screening(bound, intercept, np.concatenate(prices), use, rigorous)


@lru_cache(maxsize=1)
def pool(bare: Study, sop: Sop, buses: tuple[str, ...]) -> Pool:
    """The last one is kept, since a search asks for the same one many times."""
    return Pool(bare, sop, buses)
