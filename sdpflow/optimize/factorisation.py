"""The proof by one factorisation: a bound from the multipliers of a local optimum, with no semidefinite program.

The Lagrangian of `moment/lagrangian.py` falls into a Hermitian form for each step, and a linear function of the
devices' own variables. A Cholesky factorisation gives the minimum of each form, and one small cone program that of the
devices under all their constraints. The sum bounds the true problem over the moment relaxation's domain.

If a gap is left, the points with L ≤ the incumbent's objective lie in an ellipsoid. That narrows the range of every
port's voltage at once, and the narrower ranges give stronger cuts.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.conic import memory
from sdpflow.conic.affine import Affine, Cost
from sdpflow.conic.backends import clarabel
from sdpflow.conic.convex_form import Minimum, Subspace
from sdpflow.conic.program import Program
from sdpflow.conic.solution import Solution, SolverOptions, assess
from sdpflow.evaluation import Evaluator, Replay
from sdpflow.formulations import objective
from sdpflow.formulations.devices import Devices, add_devices, add_storage
from sdpflow.formulations.moment.cuts import Form, Lifted, PlacedCuts
from sdpflow.formulations.moment.device_cuts import add_square, power_ceilings
from sdpflow.formulations.moment.lagrangian import (
    LagrangianStep,
    LocalMultipliers,
    RelaxedMultipliers,
    under_cost,
)
from sdpflow.formulations.moment.modes import PortModes
from sdpflow.formulations.moment.network import Anchor, PortNetwork, free_ports
from sdpflow.formulations.moment.port_terms import ConvexStep, CutWeights, PortTerms, made_convex
from sdpflow.formulations.moment.products import HermitianForm, ProductView
from sdpflow.formulations.moment.region import domain
from sdpflow.formulations.view import Context
from sdpflow.optimize.anchoring import domain_assumptions, flat_voltages
from sdpflow.optimize.box import Box
from sdpflow.optimize.local_multipliers import local_multipliers
from sdpflow.optimize.local_search import last_proposal
from sdpflow.optimize.marginal import proposal_at
from sdpflow.optimize.proposals import Proposal
from sdpflow.powerflow.solution import FlowSolution

logger = logging.getLogger(__name__)

_STIFFNESSES = (0.3, 1.0, 0.05)
_TIGHT = [CutWeights(stiffness, spending=1e-9) for stiffness in _STIFFNESSES]
"""These weights of the cuts are tried first, since they barely lower the bound. The first serves most studies."""
_SPENDING = [CutWeights(0.3, spending) for spending in (2e-5, 1e-3, 5e-3, 3e-2)]
"""These serve where some current of the devices costs the network nothing, as one that circles a delta does."""
_UNANCHORED = [CutWeights(1.0, 3e-2, 0.3), CutWeights(1.0, 0.3, 0.6), CutWeights(2.0, 3.0, 1.0)]
"""These make L convex where the others fail. They leave a wide gap, but their ellipsoid can narrow the ranges."""
_ROUNDING = 1e-8
"""A bound is lowered by this share of the cost's size, for rounding in the forms' coefficients."""
_LARGEST_ERROR = 1e-7
"""The folded circuit must give the power flow's own voltages at the ports to within this, in per unit."""
_MOST_ROUNDS = 12
_PROGRESS = 0.9
"""Tightening goes on while a round leaves less than this share of the gap, and of the ranges' widths."""
_RANGE_MARGIN = 1e-3
"""A tightened range is widened by this share of the ellipsoid's radius, for rounding in the inverse."""
_LEAST_RADIUS = 1e-4
"""No tightened range is narrower than this on either side, in per unit, since the cuts divide by its width."""
_TOO_WIDE = 0.5
"""An ellipsoid is not used if its radius at half the ports is above this, in per unit. It would narrow too little."""
_REST_ROUNDS = 3
"""The local rest of `modes.py` and the ranges narrow each other so many times, after which they hardly move."""
_DEVICE_OPTIONS = SolverOptions(tolerance=1e-9)

AnyMultipliers = LocalMultipliers | RelaxedMultipliers


@dataclass(frozen=True)
class DeviceStep:
    """One step's devices in the cone program, with the variable M for |s|² and the cuts above it."""

    devices: Devices
    lifted: Lifted
    ceilings: PlacedCuts

    def own_part(self, form: Form) -> Affine:
        """The terms of a form that are in the devices' own variables."""
        return Form({name: weight for name, weight in form.weights.items() if name in self.lifted}).at(self.lifted)


@dataclass(frozen=True)
class Factorised:
    """A bound over some ranges, with all that a certificate needs of it."""

    value: float
    steps: list[ConvexStep]
    ellipsoids: list[tuple[np.ndarray, np.ndarray]]
    """For each step, every free port's centre ū and spread v, such that  L ≥ value + |u − rest − ū|² / v.

    The rest is the port's local one, which `modes.py` defines. The list is empty unless the ranges are to be narrowed.
    """
    solution: Solution | None
    """The solution of the devices' program, whose cost is divided by the size of the objective."""


def step_at(evaluator: Evaluator, state: FlowSolution) -> LagrangianStep:
    anchor = Anchor(state.V, state.dispatch)
    step = replace(state.step, operations=0)
    network = PortNetwork(state.problem, step, free_ports(state.problem, step, anchor))
    flat = flat_voltages(evaluator, state)
    return LagrangianStep(network, anchor, flat, domain(network, flat, anchor, np.zeros((0, 2), int)))


def _add_step(program: Program, step: LagrangianStep) -> DeviceStep:
    network, region = step.network, step.domain.region
    devices = add_devices(program, network.problem.demand.device_phases, network.step.idle)
    t, p, q = map(Affine.variables, devices.variables.T)
    lifted: Lifted = {"p": p, "q": q, "t": t, "M": add_square(program, t)[0]}
    return DeviceStep(devices, lifted, PlacedCuts(program, power_ceilings(region.p, region.q), lifted))


class Factorisation:
    """The Lagrangian at one feasible decision, with its taps, capacitors and switches held where they are."""

    def __init__(self, evaluator: Evaluator, best: Replay, steps: list[LagrangianStep]) -> None:
        self._evaluator = evaluator
        self._best = best
        self.steps = steps
        self.multipliers: list[LocalMultipliers] = []
        self.objective = best.objective
        self.cost_size = evaluator.gap_scale.size(best.objective)
        self.program = Program()
        self.device_steps = [_add_step(self.program, step) for step in steps]
        add_storage(self.program, evaluator.problem, [each.devices for each in self.device_steps])
        self.over_domain: Factorised | None = None
        """The bound before any tightening, which is the one that a certificate can state."""
        self.ranges = [step.domain.region.m for step in steps]
        """Each step's ranges of the ports' voltages. What tightening has cut off costs more than the incumbent."""
        self._modes: dict[int, PortModes] = {}

    @property
    def mean_width(self) -> float:
        """The mean width of the free ports' ranges, in per unit."""
        pairs = zip(self.steps, self.ranges, strict=True)
        return float(np.mean([np.diff(m[step.network.ports.port]).mean() for step, m in pairs]))

    def covers(self, box: Box) -> bool:
        """Whether the ranges hold all the free ports' voltages that a box allows, so that the bounds apply to it.

        The domain depends on the decision, so it may differ from that of a search which began at another one.
        """
        for k, (step, m) in enumerate(zip(self.steps, self.ranges, strict=True)):
            free = step.network.ports.port
            (least, most), (low, high) = m[free].T, box.of("m", k)[free].T
            if (low < least).any() or (high > most).any():
                return False
        return True

    def terms(self, k: int) -> tuple[ProductView, dict[str, Cost]]:
        """Step k's objective terms, in the products of a new view."""
        step, own = self.steps[k], self.device_steps[k]
        network = step.network
        view = ProductView(network.problem, network.step, step.origin, own.lifted, self.program.size)
        return view, objective.terms(Context(network.problem, network.step, step.flat, view, own.devices))

    def _cost_and_limits(self, k: int, multipliers: AnyMultipliers) -> tuple[HermitianForm, Affine]:
        view, terms = self.terms(k)
        cost = under_cost(objective.weighted(view.problem, terms), view, multipliers.moduli)
        excesses = [limit.excess(view) for limit in multipliers.limits]
        return view.split(Affine.stack([cost, *excesses]), self.steps[k].size)

    def _least_of_devices(self, cost: Affine) -> tuple[float, Solution | None]:
        if not self.program.size:
            return float(cost.const.sum()), None
        form = self.program.standard_form(Cost(cost * (1 / self.cost_size)))
        solution = assess("clarabel", clarabel.solve_lean_first(form, _DEVICE_OPTIONS, "qdldl"), form)
        holds = solution.rigorous and solution.answer.outcome == "solved"
        return (solution.bound * self.cost_size if holds else -np.inf), solution

    def _ellipsoid(self, k: int, subspace: Subspace, minimum: Minimum) -> tuple[np.ndarray, np.ndarray]:
        if k not in self._modes:
            self._modes[k] = PortModes(subspace)
        U = self._modes[k].shapes
        centre = U @ (U.conj().T @ minimum.at[self.steps[k].port_entries])
        spread = ((U @ minimum.spread(U)) * U.conj()).real.sum(axis=1)
        return self.steps[k].u_origin + centre, spread

    def over(
        self, multipliers: Sequence[AnyMultipliers], trials: list[CutWeights], to_tighten: bool
    ) -> Factorised | None:
        """The bound over the present ranges of the ports' voltages; None if no weights make some step convex."""
        convex, ellipsoids, of_devices = [], [], []
        for k, (step, m, own) in enumerate(zip(self.steps, self.ranges, multipliers, strict=True)):
            terms = PortTerms(step, m)
            if terms.laws.on_corner.any():
                return None
            rest, own_cost = self._cost_and_limits(k, own)
            subspace = step.subspace()
            found = made_convex(subspace, rest, terms, own, trials, self.cost_size / len(self.steps))
            if found is None:
                return None
            convex.append(found[0])
            ellipsoids += [self._ellipsoid(k, subspace, found[1])] if to_tighten else []
            of_devices += [own_cost, self.device_steps[k].own_part(found[0].devices)]
        least, solution = self._least_of_devices(Affine.stack(of_devices))
        value = least + sum(each.value for each in convex) - _ROUNDING * self.cost_size
        logger.info("The factorisation's bound is %.9g, with %s", value, convex[0].weights)
        return Factorised(value, convex, ellipsoids, solution) if np.isfinite(value) else None

    def _narrow(self, found: Factorised) -> bool:
        """Cut the ranges down to those of the points that cost no more than the incumbent.

        Narrower ranges bound the local rest better, which narrows them again. Returns whether they shrank enough.
        """
        before = self.mean_width
        for k, (step, (centre, spread)) in enumerate(zip(self.steps, found.ellipsoids, strict=True)):
            of_modes = np.sqrt(max(self.objective - found.value, 0.0) * spread) * (1 + _RANGE_MARGIN) + _LEAST_RADIUS
            port, modes = step.network.ports.port, self._modes[k]
            if np.median(of_modes) > _TOO_WIDE:
                continue
            for _ in range(_REST_ROUNDS if modes.has_rest else 1):
                m = self.ranges[k]
                radius = of_modes + (modes.most_rest(PortTerms(step, m).most_xi()) if modes.has_rest else 0.0)
                inside = np.clip(np.abs(step.u_anchor), *m[port].T)
                low, high = m.T.copy()
                np.maximum.at(low, port, np.minimum(np.abs(centre) - radius, inside - _LEAST_RADIUS))
                np.minimum.at(high, port, np.maximum(np.abs(centre) + radius, inside + _LEAST_RADIUS))
                self.ranges[k] = np.stack([low, high], axis=1)
        logger.info("The voltages' ranges are %.3g pu wide on average", self.mean_width)
        return self.mean_width < _PROGRESS * before

    def _proven(self, value: float) -> Bound:
        return Bound(value, tuple(domain_assumptions(self.steps)))

    @property
    def beyond_ranges(self) -> Bound:
        """The bound on the part of the domain that tightening has cut off."""
        return self._proven(self.objective)

    def _take(self, proposal: Proposal | None, trials: list[CutWeights]) -> None:
        """Take a proposal's multipliers, and bound the whole domain with them."""
        if proposal is not None:
            pairs = zip(proposal.steps, self.steps, strict=True)
            self.multipliers = [local_multipliers(proposal, *pair) for pair in pairs]
            self.over_domain = self.over(self.multipliers, trials, False)

    def bound(self, goal: float = np.inf) -> Bound:
        """The bound over the whole domain, if the anchored cuts make every step convex.

        The local search's last multipliers cost nothing, but are a step old. New ones are found if they miss the goal.
        """
        self._take(last_proposal(self._best), _TIGHT)
        if self.over_domain is None or self.over_domain.value < goal:
            self._take(proposal_at(self._evaluator, self._best), _TIGHT + _SPENDING)
        return Bound() if self.over_domain is None else self._proven(self.over_domain.value)

    def tightened(self, goal: float, relaxed: list[RelaxedMultipliers] | None = None) -> Bound:
        """Narrow all the ranges and bound again, until the bound reaches a goal or stops rising.

        The multipliers are the local optimum's, unless `relaxed` gives others. What is cut off costs more than the
        incumbent, so the bound on the whole domain is no higher than that.
        """
        multipliers = relaxed or self.multipliers
        value = -np.inf
        first = None if self.over_domain is None else self.over_domain.steps[0].weights
        trials = _UNANCHORED if first is None else [first, *_SPENDING]
        for _ in range(_MOST_ROUNDS):
            if not multipliers or (found := self.over(multipliers, trials, True)) is None:
                break
            if self.over_domain is None and value == -np.inf and not relaxed:
                self.over_domain = found
            has_stalled = self.objective - found.value > _PROGRESS * (self.objective - value)
            value = max(value, min(found.value, self.objective))
            if value >= goal or has_stalled or not self._narrow(found):
                break
            trials = _TIGHT + _SPENDING + _UNANCHORED
        return self._proven(value)


def factorisation(evaluator: Evaluator, best: Replay) -> Factorisation | None:
    """The Lagrangian at a decision, or None if it is not feasible or the study has a part with no Hermitian form.

    Those parts are an angle term, an inverter whose phases share one reading, and a user's own additions.
    """
    has_angles = evaluator.problem.weights.keys() & set(objective.ANGLE_TERMS)
    if not best.feasible or has_angles or evaluator.additions is not None or evaluator.is_detached:
        return None
    memory.hand_back(sum(len(state.V) for state in best.states))
    steps = [step_at(evaluator, state) for state in best.states]
    if any(step.network.ports.units or not len(step.network.ports.port) for step in steps):
        return None
    try:
        if not all(np.abs(step.u_origin - step.u_anchor).max() <= _LARGEST_ERROR for step in steps):
            return None
    except RuntimeError:  # the folded circuit is singular
        return None
    return Factorisation(evaluator, best, steps)
