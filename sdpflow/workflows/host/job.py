"""What a worker does for one bus: find its capacity, and say what stops it."""

import logging
from dataclasses import dataclass
from typing import Any

from sdpflow.evaluation import Evaluator, Replay
from sdpflow.evaluation.describe import Describer
from sdpflow.results.assumption import each_once
from sdpflow.results.hosting import HostRow
from sdpflow.runtime.parallel import one_thread
from sdpflow.study.study import Study
from sdpflow.workflows.compare import failure_message
from sdpflow.workflows.host.capacity import first_break, largest_plant
from sdpflow.workflows.host.plant import Plant
from sdpflow.workflows.host.trials import NOTHING_KW, Steps, Trials

logger = logging.getLogger(__name__)

_LARGER = (1.001, 1.01, 1.1)
"""The first of these multiples of the capacity that breaks a limit shows what stops the plant."""
_SETTINGS = ("dispatch", "taps", "capacitors", "open", "would_move")


def _fault(replay: Replay) -> tuple[int, dict[str, Any]]:
    """The step of a replay that has the worst violation, counted from 0, and that violation's limit, element and
    phase."""
    if not replay.converged:
        return [bool(state.converged) for state in replay.states].index(False), {"limit": "collapse"}
    breaches = [(k, breach) for k, some in enumerate(replay.violations) for breach in some]
    k, worst = max(breaches, key=lambda each: each[1].excess)
    return k, worst.model_dump(include={"limit", "element", "phase"})


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs. Calling it with a bus gives that bus's row, as the journal holds it."""

    study: Study
    plant: Plant
    groups: list[Steps]
    """The steps that must be solved together."""
    solver: str
    prove: bool

    def _at_the_limit(self, trials: Trials, steps: Steps, kw: float) -> dict[str, Any]:
        """What a slightly larger plant breaks, and the decision under which this one fits."""
        fitting = trials.best_at(steps, kw or NOTHING_KW)
        larger = (trials.resized(steps, kw * factor, fitting.decision) for factor in _LARGER)
        broken = next((replay for replay in larger if not replay.feasible), None) if kw else fitting
        k, fault = (0, {}) if broken is None or broken.feasible else _fault(broken)
        if fault and self.study.settings.horizon:
            fault["step"] = steps[k] + 1
        operation = Describer(Evaluator(trials.cache, list(steps))).operation(fitting, k)
        return fault | {key: operation[key] for key in _SETTINGS if key in operation}

    def _row(self, bus: str) -> HostRow:
        trials = Trials(self.study, self.plant, bus, self.solver)
        found, steps = largest_plant(trials, self.groups, self.prove)
        fields = self._at_the_limit(trials, steps, found.kw)
        if found.kw and (smaller := first_break(trials, self.groups, found.kw)):
            kw, replay = smaller
            fault = _fault(replay)[1]
            fields |= {"breaks_kw": kw, "breaks_limit": fault["limit"], "breaks_element": fault.get("element")}
        is_ruled_out = found.bound_kw is not None and found.bound_kw <= NOTHING_KW and found.covers_kw is None
        return HostRow(
            bus=bus,
            status="solved" if found.kw else "infeasible" if is_ruled_out else "failed",
            phases=[trials.cache.problem.demand.device_phases.rows[k].phase for k in trials.phases],
            kw=found.kw,
            bound_kw=found.bound_kw,
            covers_kw=found.covers_kw,
            assumptions=list(each_once(found.assumptions)) if found.bound_kw is not None else [],
            **fields,
        )

    def __call__(self, bus: str) -> dict[str, Any]:
        logger.info("Hosting at bus %s", bus)
        try:
            with one_thread():
                return self._row(bus).model_dump(mode="json")
        except Exception as error:  # a bus that fails is a row
            logger.exception("Bus %s failed", bus)
            return failed(bus, failure_message(error))


def failed(bus: str, message: str) -> dict[str, Any]:
    return HostRow(bus=bus, status="failed", message=message).model_dump(mode="json")
