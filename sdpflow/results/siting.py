"""The result of `site`."""

from dataclasses import replace
from typing import Literal

from sdpflow.errors import InputError
from sdpflow.io.arguments import checked
from sdpflow.results.records import Part, Verdict
from sdpflow.results.results import Result, SolveResult
from sdpflow.study.device_specs import Sop
from sdpflow.study.study import Study


class Trial(Part):
    """A study's answer in figures, from the replay of its best dispatch."""

    status: Literal["solved", "infeasible", "failed", "screened"]
    """One that was only screened has no figure but its bound."""
    feasible: bool | None = None
    objective: float | None = None
    """The objective is None without a feasible dispatch."""
    lower_bound: float | None = None
    """No dispatch costs less."""
    verdict: Verdict | None = None
    loss_kw: float | None = None
    energy_loss_kwh: float | None = None
    curtailed_kw: float | None = None
    worst_vuf: float | None = None
    v_min_pu: float | None = None
    v_max_pu: float | None = None
    sized_kva: float | None = None
    """The rating that is built, if the soft open point has a `kva_cost`."""
    would_move: list[str] = []
    """The frozen controls that would have moved, before or after the dispatch."""
    message: str = ""


class SiteRow(Trial):
    """One place at one rating."""

    buses: list[str]
    phases: str | None = None
    """None stands for all the phases that its buses have."""
    tie: str | None = None
    """The open line between the buses, if there is one."""
    kva: float
    rank: int | None = None
    """The places of one rating that were solved and are feasible are ranked from 1."""
    gain: float | None = None
    """The objective without the soft open point, less this one."""
    ruled_out: bool = False
    """This is true if a bound shows that it cannot beat the first of its rating by more than `gap_tolerance`."""


class Ranking(Part):
    """The search at one rating."""

    kva: float
    buses: list[str] | None
    objective: float | None
    """The buses and the objective are those of the best place found."""
    proven_ranks: int
    """So many leading ranks are proven: no place below one of them can beat it. With 0 there may be a better place."""
    solved: int
    screened: int
    undecided: int
    """So many other places are not ruled out."""
    screenings: int
    """So many relaxations were solved for groups of places."""


class SiteResult(Result):
    """What `site` returns: a row for each place and rating, the best first."""

    kind: Literal["site"] = "site"
    sop: Sop
    """The soft open point as it was asked for. Each row has its own buses, phases and rating."""
    rows: list[SiteRow]
    """The feasible ones by objective; then the screened ones by bound; then the rest."""
    rankings: list[Ranking]
    without: Trial
    """The study with no such soft open point."""
    domain: list[str] = []
    """One sentence for each condition that the bounds rest on."""
    best: SolveResult | None = None
    """The whole answer for the first row, with its proof."""

    @checked
    def study_for(self, row: int = 0) -> Study:
        """The study with the soft open point at one of the places.

        Parameters
        ----------
        row : int
            An index into `rows`, which gives the place and the rating. The best is 0.

        Returns
        -------
        Study

        Raises
        ------
        InputError
            If there is no such row, or the result was loaded from a file and so has no feeder.
        """
        if self._source is None:
            raise InputError(f"{self.case}: a result that was loaded from JSON has no feeder to make a study of")
        if not -len(self.rows) <= row < len(self.rows):
            raise InputError(f"{self.case}: there is no row {row}; they run from 0 to {len(self.rows) - 1}")
        chosen = self.rows[row]
        sop = self.sop.rated(chosen.kva).model_copy(update={"buses": tuple(chosen.buses), "phases": chosen.phases})
        settings = self._source.settings
        others = [other for other in settings.sop if other.name != sop.name]
        return replace(self._source, settings=settings.model_copy(update={"sop": (*others, sop)}))
