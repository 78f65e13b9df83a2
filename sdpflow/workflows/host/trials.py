"""Two questions about one bus: whether a plant of some size fits, and which is the largest in a range of sizes."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.evaluation import Evaluator, ProblemCache, Replay
from sdpflow.evaluation.voltage_bands import bands_assumed_off
from sdpflow.optimize.anchoring import NoMomentRelaxation, anchored, reanchored, root_box
from sdpflow.optimize.node_solver import NodeSolver
from sdpflow.study.controls import discrete_elements
from sdpflow.study.decision import Decision
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Study
from sdpflow.workflows.host.plant import Plant
from sdpflow.workflows.solve.registry import SDP
from sdpflow.workflows.solve.run import RunSettings

logger = logging.getLogger(__name__)

NOTHING_KW = 1e-6
"""A plant of this size stands for none. It must have some output, since its size is a multiple of the least."""
_ANY_KW = 1e15

Steps = tuple[int, ...]
"""Some steps of the horizon, counted from 0."""


@dataclass(frozen=True)
class Window:
    """What one solve shows of a range of sizes."""

    kw: float | None
    """The largest plant in the range that was found to fit."""
    bound: Bound
    """Its value is a lower bound on −kW, and so infinite if no plant in the range fits."""
    decision: Decision | None


class Trials:
    """The trials of one plant at one bus. Each decision that fits is kept, as the first thing to try at another
    size."""

    def __init__(self, study: Study, plant: Plant, bus: str, solver: str) -> None:
        self._study = study
        self._plant = plant
        self._bus = bus
        self._solver = solver
        self.cache = self._cache(NOTHING_KW, _ANY_KW)
        phases = self.cache.problem.demand.device_phases
        self.phases = phases.of("plant")
        self.output = plant.output(study)
        moving = any(element.mode != "fixed" for element in discrete_elements(study))
        self.chooses_topology = getattr(study.settings.switches, "choose", None) is not None
        self.network_varies = moving or self.chooses_topology
        self.has_help = self.network_varies or len(phases.dispatched) > len(self.phases) or not plant.balanced
        """Whether anything can be decided besides the plant's size."""
        self.collapse_kw = np.inf
        """The least size that was seen to have no power flow."""
        self._known: dict[Steps, Decision] = {}

    def _cache(self, least_kw: float, most_kw: float) -> ProblemCache:
        hosting = self._plant.added_to(self._study, self._bus, least_kw, most_kw)
        return ProblemCache(build_problem(hosting), figures_only=True)

    def _kw(self, steps: Steps, power: float) -> float:
        """The size of the plant whose active power sums to this, in per unit, over some steps."""
        return float(power * self._study.settings.base_kva / self.output[list(steps)].sum())

    def size_of(self, steps: Steps, decision: Decision) -> float:
        return self._kw(steps, decision.dispatch[:, self.phases].real.sum())

    def rule_out(self, steps: Steps, least_kw: float, most_kw: float) -> Bound:
        """Try to show that no plant in a range fits, by one solve of the moment relaxation and with no search.

        The bound is infinite if that succeeds. A power flow that fails is slow, so none is tried past the collapse.
        """
        evaluator = Evaluator(self._cache(least_kw, most_kw), list(steps))
        if least_kw < self.collapse_kw:
            anchor = evaluator.idle
        else:
            pairs = zip(evaluator.caches, evaluator.steps, strict=True)
            no = np.array(False)
            anchor = evaluator.judge([replace(c.flow.flat, step=s, dispatch=s.idle, converged=no) for c, s in pairs])
        try:
            folded = anchored(evaluator, anchor)
            box = root_box(folded)
            solver = NodeSolver(evaluator, self._solver, float(anchor.dispatch[:, self.phases].real.sum()))
            bound = solver.bound(reanchored(evaluator, folded, box, anchor, None), box)[0]
        except (NoMomentRelaxation, np.linalg.LinAlgError):
            return Bound()
        logger.info("From %.7g to %.7g kW: %s ruled out", least_kw, most_kw, "all" if bound.value == np.inf else "not")
        return (
            Bound(np.inf, (*bound.assumptions, *bands_assumed_off(evaluator.problem)))
            if bound.value == np.inf
            else Bound()
        )

    def largest(self, steps: Steps, least_kw: float, most_kw: float, prove: bool) -> Window:
        """Solve for the largest plant in a range."""
        evaluator = Evaluator(self._cache(least_kw, most_kw), list(steps))
        run = SDP.run(evaluator, RunSettings(self._solver, prove=prove))
        proof = run.proof
        lit = self.output[list(steps)].any()
        bound = np.inf if proof.status == "infeasible" else -np.inf
        if proof.lower_bound is not None and lit:
            bound = self._kw(steps, proof.lower_bound)
        kw = None
        if run.decision is not None and all(step.feasible for step in run.steps):
            kw = self.size_of(steps, run.decision) if lit else most_kw
        logger.info("From %.7g to %.7g kW: %s fits, and the bound is %.7g", least_kw, most_kw, kw, -bound)
        return Window(kw, Bound(bound, tuple(proof.assumptions)), run.decision)

    def resized(self, steps: Steps, kw: float, decision: Decision | None = None) -> Replay:
        """The power flow of a plant of some size, with all else as in a decision, or else idle."""
        evaluator = Evaluator(self.cache, list(steps))
        idle = np.array([step.idle for step in evaluator.steps])
        decision = decision or Decision.of_devices(idle)
        dispatch = decision.dispatch.copy()
        size = self.size_of(steps, decision) if self.output[list(steps)].any() else 0.0
        dispatch[:, self.phases] = (
            dispatch[:, self.phases] * (kw / size) if size else idle[:, self.phases] * kw / NOTHING_KW
        )
        replay = evaluator.replay(replace(decision, dispatch=dispatch))
        self.collapse_kw = self.collapse_kw if replay.converged else min(self.collapse_kw, kw)
        return replay

    def best_at(self, steps: Steps, kw: float) -> Replay:
        """A plant of some size with a decision that makes it fit, if one is found, and otherwise the nearest."""
        tried = [self.resized(steps, kw, self._known.get(steps))]
        if not tried[0].feasible and self.has_help:
            tried += [self.resized(steps, kw)] if steps in self._known else []
            if not tried[-1].feasible and (decision := self.largest(steps, kw, kw, prove=False).decision):
                tried.append(self.resized(steps, kw, decision))
        best = min(tried, key=lambda replay: (not replay.feasible, replay.excess))
        if best.feasible:
            self.remember(steps, best.decision)
        return best

    def remember(self, steps: Steps, decision: Decision) -> None:
        self._known[steps] = decision
