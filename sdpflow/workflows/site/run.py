"""Rank places for a soft open point: list them, search each rating, and solve the winner in full."""

from pathlib import Path
from typing import Any

from sdpflow._version import __version__
from sdpflow.conic.solvers import check_solver
from sdpflow.errors import InputError, counted
from sdpflow.evaluation import Evaluator, ProblemCache
from sdpflow.evaluation.gap import GapScale
from sdpflow.evaluation.voltage_bands import bands_assumed_off
from sdpflow.io.journal import open_journal
from sdpflow.results.assumption import Assumption, each_once
from sdpflow.results.provenance import header, topology
from sdpflow.results.results import SolveResult
from sdpflow.results.siting import SiteResult, Trial
from sdpflow.runtime.fingerprint import study_fingerprint
from sdpflow.runtime.parallel import Progress, check_jobs
from sdpflow.study.input_warnings import IDLE_CAPITAL
from sdpflow.study.problem import build_problem
from sdpflow.study.study import Study
from sdpflow.wording.assumptions import worded
from sdpflow.wording.controls import with_frozen_controls
from sdpflow.workflows.site import summary
from sdpflow.workflows.site.candidates import Candidate, CandidateGenerator, Places, chosen_sop, without
from sdpflow.workflows.site.screening import Screener
from sdpflow.workflows.site.search import Effort, Siting, has_free_positions
from sdpflow.workflows.site.standings import Standings
from sdpflow.workflows.site.tasks import Solve, Worklist
from sdpflow.workflows.solve.run import RunSettings

_CONDITIONS_SHOWN = 5
_SHORT_LIST = 20
"""So many places are all solved: screening them would take about as long."""


def _check(effort: Effort) -> None:
    for key, value in (("top", effort.top), ("max_solves", effort.max_solves)):
        if not isinstance(value, int) or value < 1:
            raise InputError(f"site: {key}: should be a whole number above 0, but is {value!r}")


def _how_to_resume(done: int, out: Path | None) -> str:
    stopped = f"The siting stopped after {counted(done, 'solve')}"
    if out is None:
        return f"{stopped}. Give --out a folder to keep finished ones, so that the same command can resume."
    return f"{stopped}, which are kept in {out}. Run the same command again to resume."


def _solve_the_winner(searches: list[Siting], work: Worklist) -> SolveResult | None:
    """Solve the best place with the whole proof, which may find it a better dispatch."""
    firsts = [(search, place) for search in searches for place in search.standings.ranked[:1]]
    if not firsts:
        return None
    search, place = min(firsts, key=lambda first: first[0].standings.solved[first[1]].objective)
    (solved,) = work.run([search.solve_task(place, None)], expected_after=0)
    search.standings.record(place, solved)
    return solved.result


def _search_all(
    generator: CandidateGenerator,
    candidates: list[Candidate],
    ratings: list[float],
    effort: Effort,
    settings: RunSettings,
    work: Worklist,
    scale: GapScale,
) -> tuple[Trial, list[Siting]]:
    """The answer without the soft open point, and the search at each rating."""
    needs_proof = settings.proving and has_free_positions(generator.study)  # it may find better positions
    (baseline,) = work.run([Solve(generator.study, None, RunSettings(settings.solver), None if needs_proof else 0)])
    few = max(_SHORT_LIST, effort.top, effort.max_solves if has_free_positions(generator.study) else 0)
    searches = []
    for kva in ratings:
        sop = generator.sop.rated(kva)
        search = Siting(generator, sop, candidates, settings, work, Standings(len(candidates), scale, effort.top))
        if effort.exhaustive or len(candidates) <= few:
            search.solve(list(range(len(candidates))))
        else:
            Screener(search, effort).run()
        search.settle_rivals(effort.max_solves)
        searches.append(search)
    return baseline.trial, searches


def _result(
    study: Study,
    generator: CandidateGenerator,
    baseline: Trial,
    searches: list[Siting],
    best: SolveResult | None,
    notes: list[str],
    assumed: tuple[Assumption, ...],
) -> SiteResult:
    """Make the result of the searches at all the ratings."""
    rankings = [summary.ranking(search) for search in searches]
    rows = sorted((row for search in searches for row in summary.rows(search, baseline)), key=summary.best_first)
    domain = worded(each_once(*(search.standings.assumptions for search in searches), assumed))
    notes = [*notes, *(note for search in searches for note in summary.notes(search)), *domain[:_CONDITIONS_SHOWN]]
    if len(domain) > _CONDITIONS_SHOWN:
        notes.append(f"The JSON's domain has all {len(domain)} conditions; some belong to single places.")
    verdict = summary.summary(rankings, baseline, study.settings.options.gap_tolerance, conditional=bool(domain))
    moving = [name for trial in (baseline, *rows) for name in trial.would_move]
    result = SiteResult(
        **header(study),
        status=summary.status(rankings),
        summary=with_frozen_controls(verdict, study, moving),
        notes=list(dict.fromkeys(notes)),
        topology=topology(generator.grid.feeder),
        sop=generator.sop,
        rows=rows,
        rankings=rankings,
        without=baseline,
        domain=domain,
        best=best,
    )
    result._source = study
    return result


def site(
    study: Study,
    name: str | None,
    changes: dict[str, Any],
    ratings: list[float],
    places: Places,
    effort: Effort,
    settings: RunSettings,
    jobs: int,
    out: Path | None,
    progress: Progress | None,
) -> SiteResult:
    """Rank the places for a soft open point, at each rating. `changes` are keys of the soft open point's table, and
    `ratings` take the place of its own.

    With a `kva_cost`, each of the `ratings` is built and paid for. Without any, every place is sized up to `kva`.
    """
    check_solver(settings.solver)
    check_jobs(jobs)
    _check(effort)
    if study.settings.switches.choose:
        raise InputError(f'{study.name}: switches.choose: site ranks places in one topology; sweep "sop.buses" instead')
    sop, notes = chosen_sop(study, name, changes | ({"kva": ratings[0]} if ratings else {}))
    if ratings and sop.kva_cost is not None:
        sop = sop.model_copy(update={"kva_min": sop.kva})
    bare = without(study, sop)
    problem = build_problem(bare)
    generator = CandidateGenerator(bare, problem.grid, sop)
    candidates = generator.candidates(places)
    notes += [*generator.notes, *(note for note in problem.notes if sop.kva_cost is None or note != IDLE_CAPITAL)]
    if len(study.settings.switches.sequence) > 1:
        notes.append("Places are ranked for the first closing of the sequence only.")

    scale = Evaluator(ProblemCache(problem), list(range(study.steps))).gap_scale
    with open_journal(out, study_fingerprint(bare) | {"solver": settings.solver}, "siting") as journal:
        work = Worklist(journal, jobs, progress)
        try:
            baseline, searches = _search_all(generator, candidates, ratings or [sop.kva], effort, settings, work, scale)
            best = _solve_the_winner(searches, work)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(_how_to_resume(work.done, out))
            raise
    if progress is not None:
        progress(work.done, work.done)
    if journal.release != __version__:
        notes.append(f"The siting was begun with sdpflow {journal.release}, and the solves from then are kept.")
    return _result(study, generator, baseline, searches, best, notes, bands_assumed_off(problem))
