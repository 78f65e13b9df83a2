"""What a worker does for one task of a sweep: a solve at one point, or a bisection."""

import logging
from dataclasses import dataclass
from typing import Any

from sdpflow.io.study_file import revise
from sdpflow.results.records import ModelName
from sdpflow.results.results import Row
from sdpflow.runtime.parallel import one_thread
from sdpflow.study.study import Study
from sdpflow.workflows.compare import Comparison, failure_message
from sdpflow.workflows.solve.registry import MODELS
from sdpflow.workflows.solve.run import RunSettings
from sdpflow.workflows.sweep.plan import Interval

logger = logging.getLogger(__name__)

_HALVINGS = 12
"""So many halvings narrow the interval to 0.02 % of its width. The verdict's own tolerances blur anything finer."""

Visit = dict[str, Any]
"""The `values` of a point and its `rows`, as the journal holds them."""


@dataclass(frozen=True)
class Job:
    """Everything that a worker needs. Calling it does one task of the plan."""

    study: Study
    models: tuple[ModelName, ...]
    settings: RunSettings
    bisect: tuple[str, Interval] | None

    def failed(self, values: dict[str, Any], message: str) -> Visit:
        return {
            "values": values,
            "rows": [Row(model=m, status="failed", message=message).model_dump() for m in self.models],
        }

    def _study_at(self, values: dict[str, Any]) -> Study:
        """A bisection asks only for verdicts, so by default its proofs get one solve and no search."""
        brief = self.bisect is not None and self.study.settings.options.proof_solves is None
        brief &= self.study.settings.switches.choose is None  # one solve would not find the topology
        return revise(self.study, {"options.proof_solves": 1} | values if brief else values)

    def _visit(self, values: dict[str, Any]) -> Visit:
        """Solve one point with each model. An error there fails that point alone."""
        logger.info("Sweeping the point %s", values)
        try:
            comparison = Comparison(self._study_at(values), figures_only=True)
            comparison.run([MODELS[name] for name in self.models], self.settings)
            return {"values": values, "rows": [comparison.row(model).model_dump() for model in self.models]}
        except Exception as error:  # a failed point is a row
            logger.exception("The point %s failed", values)
            return self.failed(values, failure_message(error))

    def _bisected(self, values: dict[str, Any], key: str, interval: Interval) -> list[Visit]:
        """Visit both ends, and then the midpoints if the relaxation is exact at only one of them."""
        low = 0.0
        high = 1.0
        visits = [self._visit(values | {key: interval.at(share)}) for share in (low, high)]
        if is_exact(visits[0]) == is_exact(visits[1]):
            return visits
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            visits.append(self._visit(values | {key: interval.at(middle)}))
            if is_exact(visits[-1]) == is_exact(visits[0]):
                low = middle
            else:
                high = middle
        return visits

    def lost(self, values: dict[str, Any]) -> list[Visit]:
        """Return what stands in for the answer to a task that killed its worker."""
        unsearched = {self.bisect[0]: None} if self.bisect else {}
        return [self.failed(values | unsearched, "The worker that ran this point died.")]

    def __call__(self, values: dict[str, Any]) -> list[Visit]:
        with one_thread():
            return [self._visit(values)] if self.bisect is None else self._bisected(values, *self.bisect)


def is_exact(visit: Visit) -> bool:
    return bool(visit["rows"][0]["verdict"] == "exact")
