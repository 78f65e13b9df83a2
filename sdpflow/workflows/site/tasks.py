"""The pieces of work in a siting, and the journal that keeps each from being done twice."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdpflow.certificate.bound import Bound
from sdpflow.certificate.claims import assumptions_of
from sdpflow.errors import InputError
from sdpflow.io.journal import Journal
from sdpflow.results.records import Proof
from sdpflow.results.results import SolveResult
from sdpflow.results.siting import Trial
from sdpflow.runtime.executors import in_processes, in_this_process
from sdpflow.runtime.parallel import Progress, one_thread
from sdpflow.study.device_specs import Sop
from sdpflow.study.study import Study
from sdpflow.workflows.compare import failure_message
from sdpflow.workflows.site.candidates import with_sop
from sdpflow.workflows.site.pool import Screening, pool
from sdpflow.workflows.solve.horizon import would_move
from sdpflow.workflows.solve.registry import SDP
from sdpflow.workflows.solve.run import RunSettings
from sdpflow.workflows.solve.stored import solve

logger = logging.getLogger(__name__)

Entry = dict[str, Any]
"""A task's answer, as the journal holds it."""
_FIGURES = {"status", "feasible", "verdict", "loss_kw", "energy_loss_kwh", "curtailed_kw", "worst_vuf"}
_FIGURES |= {"v_min_pu", "v_max_pu"}


@dataclass(frozen=True)
class Solved:
    trial: Trial
    bound: Bound
    """This holds for the true problem with the soft open point at this place."""
    result: SolveResult | None
    relaxation_gap: float = np.inf
    """How far the branch-flow SDP lies under the dispatch, relative."""

    @property
    def objective(self) -> float:
        return np.inf if self.trial.objective is None else self.trial.objective


@dataclass(frozen=True, eq=False)
class Solve:
    """The study with the soft open point at one place, or with none."""

    bare: Study
    sop: Sop | None
    settings: RunSettings
    proof_solves: int | None
    """With 0 solves, the only bound is the relaxation's own. None stands for the study's budget, and keeps the
    result."""

    @property
    def identity(self) -> str:
        cutoff = (float(self.settings.cutoff),) if self.settings.cutoff < np.inf else ()
        return repr((self.sop and self.sop.model_dump(), self.proof_solves, self.settings.prove, *cutoff))

    def _study(self) -> Study:
        study = self.bare if self.sop is None else with_sop(self.bare, self.sop)
        if self.proof_solves is None:
            return study
        options = study.settings.options.model_copy(update={"proof_solves": self.proof_solves})
        return replace(study, settings=study.settings.model_copy(update={"options": options}))

    def run(self) -> Entry:
        """Solve the study with the soft open point at this place, and return the journal entry."""
        logger.info("Solving %s", f"the place {self.sop.buses}" if self.sop else "without the soft open point")
        is_kept = self.proof_solves is None and self.settings.cutoff == np.inf
        result = solve(self._study(), SDP.name, replace(self.settings, marginals=is_kept))
        proof = result.proof
        return {
            "trial": result.model_dump(include=_FIGURES)
            | {
                "objective": result.true_objective if result.feasible else None,
                "lower_bound": proof.lower_bound,
                "sized_kva": next(
                    (size.kva for size in result.sizes if self.sop and size.device == self.sop.name), None
                ),
                "would_move": would_move([result]),
                "message": "" if result.feasible else result.summary,
            },
            "infeasible": proof.status == "infeasible",
            "assumptions": [assumption.model_dump() for assumption in proof.assumptions],
            "gap": 0.0 if result.status == "infeasible" else result.gap,
            "result": result.to_dict() if is_kept else None,
        }

    def read(self, entry: Entry) -> Solved:
        """Read a solved place from its journal entry."""
        if "failure" in entry:
            return Solved(Trial(status="failed", message=entry["failure"]), Bound(), None)
        trial = Trial(**entry["trial"])
        value = np.inf if entry["infeasible"] else -np.inf if trial.lower_bound is None else trial.lower_bound
        proof = Proof(domain=entry.get("domain", []), assumptions=entry.get("assumptions", []))
        bound = Bound(value, assumptions_of(proof))
        result = None
        if entry["result"] is not None:
            result = SolveResult.model_validate(entry["result"])
            result._source = self._study()
        return Solved(trial, bound, result, np.inf if entry["gap"] is None else entry["gap"])


@dataclass(frozen=True, eq=False)
class Screen:
    """One relaxation for a group of places."""

    bare: Study
    sop: Sop
    buses: tuple[str, ...]
    """These are the buses of all the candidates, not only of the group."""
    members: np.ndarray
    solver: str

    @property
    def identity(self) -> str:
        return repr((self.sop.model_dump(), self.buses, self.members.tolist()))

    def run(self) -> Entry:
        """Solve the screening, and return its journal entry. JSON has no infinity, so the two figures are text."""
        logger.info("Screening a group of %d places", len(self.members))
        found = pool(self.bare, self.sop, self.buses).screen(self.members, self.solver)
        entry: Entry = {"bound": repr(float(found.bound)), "intercept": repr(float(found.intercept))}
        entry["rigorous"] = found.rigorous
        if found.prices is not None and found.use is not None:
            entry |= {"p": found.prices.real.tolist(), "q": found.prices.imag.tolist(), "use": found.use.tolist()}
        return entry

    def read(self, entry: Entry) -> Screening:
        """Read a screening from its journal entry. Release 0.2.0 did not note whether a bound was rigorous, so its
        bounds are taken not to be."""
        rigorous = entry.get("rigorous", "failure" in entry)
        if "use" not in entry:
            return Screening(float(entry.get("bound", -np.inf)), rigorous=rigorous)
        prices = np.array(entry["p"]) + 1j * np.array(entry["q"])
        return Screening(float(entry["bound"]), float(entry["intercept"]), prices, np.array(entry["use"]), rigorous)


def _run(task: Solve | Screen) -> Entry:
    """A place that fails is a row. A study that is refused even without the soft open point is bad input."""
    try:
        with one_thread():
            return task.run()
    except Exception as error:
        if isinstance(error, InputError) and task.sop is None:
            raise
        logger.exception("A task of the siting failed")
        return {"failure": failure_message(error)}


class Worklist:
    """Runs tasks, or finds their answers in the journal. A resumed search retraces its steps from those."""

    def __init__(self, journal: Journal, jobs: int, progress: Progress | None) -> None:
        self._journal = journal
        self._jobs = jobs
        self._report = progress or (lambda done, total: None)
        self.done = 0

    def run(self, tasks: Sequence[Solve | Screen], expected_after: int = 1) -> list[Any]:
        """The answers, in order. `expected_after` is a guess at how many tasks will follow, for the progress."""
        keys = [hashlib.sha256(task.identity.encode()).hexdigest()[:24] for task in tasks]
        waiting = [(number, task) for number, task in enumerate(tasks) if keys[number] not in self._journal.entries]
        total = self.done + len(tasks) + expected_after
        self.done += len(tasks) - len(waiting)
        self._report(self.done, total)
        jobs = min(self._jobs, len(waiting))
        finished = in_processes(_run, iter(waiting), jobs) if jobs > 1 else in_this_process(_run, iter(waiting))
        for (number, _), entry in finished:
            self._journal.add(keys[number], entry or {"failure": "The worker that ran this place died."})
            self.done += 1
            self._report(self.done, total)
        return [task.read(self._journal.entries[key]) for task, key in zip(tasks, keys, strict=True)]
