"""The rows of a siting, and what may be said of them."""

import numpy as np

from sdpflow.errors import counted
from sdpflow.results.records import Status, finite
from sdpflow.results.siting import Ranking, SiteRow, Trial
from sdpflow.workflows.site.search import Siting

_SCREENED = Trial(status="screened")
_SCREENED_OUT = Trial(status="screened", feasible=False, message="The screening shows that it cannot meet the limits.")


def rows(search: Siting, without: Trial) -> list[SiteRow]:
    """Make a row for each place of one search."""
    standings = search.standings
    ranks = {place: rank for rank, place in enumerate(standings.ranked, start=1)}
    rivals = set(standings.rivals().tolist())
    found = []
    for place, (candidate, bound) in enumerate(zip(search.candidates, standings.bounds, strict=True)):
        unsolved = _SCREENED_OUT if bound == np.inf else _SCREENED
        trial = standings.solved[place].trial if place in standings.solved else unsolved
        gain = None if trial.objective is None or without.objective is None else without.objective - trial.objective
        found.append(
            SiteRow(
                **dict(trial) | {"lower_bound": finite(bound)},
                buses=list(candidate.buses),
                phases=candidate.phases,
                tie=candidate.tie,
                kva=search.sop.kva,
                rank=ranks.get(place),
                gain=gain,
                ruled_out=ranks.get(place) != 1 and place not in rivals,
            )
        )
    return found


def best_first(row: SiteRow) -> tuple[int, float]:
    if row.objective is not None:
        return 0, row.objective
    may_be_feasible = row.status == "screened" and row.feasible is None
    return 1 if may_be_feasible else 2, -np.inf if row.lower_bound is None else row.lower_bound


def ranking(search: Siting) -> Ranking:
    """Summarise one search: its best place, and how much of the ranking is proven."""
    standings = search.standings
    first = next(iter(standings.ranked), None)
    return Ranking(
        kva=search.sop.kva,
        buses=None if first is None else list(search.candidates[first].buses),
        objective=None if first is None else standings.solved[first].objective,
        proven_ranks=standings.proven_ranks,
        solved=len(standings.solved),
        screened=len(search.candidates) - len(standings.solved),
        undecided=len(standings.rivals()),
        screenings=standings.screenings,
    )


def status(rankings: list[Ranking]) -> Status:
    if any(each.buses for each in rankings):
        return "solved"
    return "failed" if any(each.undecided for each in rankings) else "infeasible"


def _against(objective: float, without: Trial, tolerance: float) -> str:
    """Compare an objective with that without the soft open point, as a clause."""
    if without.objective is None:
        return "no feasible dispatch was found without it"
    gain = without.objective - objective
    if gain <= tolerance * abs(without.objective):
        return f"that is no better than the {without.objective:.7g} without it"
    share = f"{100 * gain / without.objective:.3g} % " if without.objective > 0 else ""
    return f"that is {share}below the {without.objective:.7g} without it"


def _outcome(each: Ranking, without: Trial, tolerance: float) -> str:
    """Say which place is the best at one rating, and how sure that is."""
    places = counted(each.solved + each.screened, "place")
    if each.buses is None or each.objective is None:
        if each.undecided:
            return f"No feasible dispatch was found at any of {places}, but {each.undecided:,} are not ruled out."
        return f"Infeasible: the limits cannot be met at any of {places}."
    where = " and ".join(f'"{bus}"' for bus in each.buses)
    figures = f"{'bus' if len(each.buses) == 1 else 'buses'} {where}, with objective {each.objective:.7g}"
    found = f"{figures}; {_against(each.objective, without, tolerance)}."
    if each.undecided:
        return f"The best found of {places} is {found} No bound rules out {each.undecided:,} of the others."
    return f"The best of {places} is {found}"


def summary(rankings: list[Ranking], without: Trial, tolerance: float, *, conditional: bool) -> str:
    """Word the headline of a siting."""
    sentences = []
    for each in rankings:
        outcome = _outcome(each, without, tolerance)
        sentences.append(outcome if len(rankings) == 1 else f"At {each.kva:g} kVA, {outcome[0].lower()}{outcome[1:]}")
    if screened := sum(each.screened for each in rankings):
        solved = sum(each.solved for each in rankings)
        sentences.append(f"Solved: {solved:,}. Only screened: {screened:,}.")
    if conditional:
        sentences.append("The bounds rest on the conditions in the notes.")
    return " ".join(sentences)


def notes(search: Siting) -> list[str]:
    """Write the notes on one search, such as on places that no bound rules out."""
    standings = search.standings
    found = []
    if standings.disproved:
        found.append(
            "A feasible dispatch lies below the screening's bound, so all the screening's bounds are withdrawn."
        )
    elif not standings.screen_bounds and search.has_free_positions:
        found.append(
            "The screening holds the taps and capacitors, so it only orders the places. Each place chooses its own, "
            "and only its own proof rules it out."
        )
    elif not standings.screen_bounds:
        found.append(
            "With angle terms, a loop on an ungrounded section, or an idle or quadratic loss in the soft open point, "
            "the screening guides but bounds nothing."
        )
    if not standings.solved.keys() >= set(standings.rivals().tolist()):
        found.append(
            "Some places that were only screened may be better. Raise --max-solves, or solve all with --exhaustive; "
            "with the same --out, nothing is solved twice."
        )
    return found
