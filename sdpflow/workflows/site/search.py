"""The siting at one rating: solve a short list or screen a long one, and then settle the winner's rivals."""

from dataclasses import dataclass, replace

import numpy as np

from sdpflow.study.controls import discrete_elements
from sdpflow.study.device_specs import Sop
from sdpflow.study.study import Study
from sdpflow.workflows.site.candidates import Candidate, CandidateGenerator, placed
from sdpflow.workflows.site.standings import Standings
from sdpflow.workflows.site.tasks import Solve, Worklist
from sdpflow.workflows.solve.run import RunSettings

_ROUND = 4
"""So many proofs share a cut-off, whatever the number of processes, so that the result does not depend on it."""


@dataclass(frozen=True)
class Effort:
    top: int
    """How many leading places to find."""
    max_solves: int
    exhaustive: bool


def has_free_positions(study: Study) -> bool:
    """Whether any tap or capacitor is free. Then only a place's own proof bounds it."""
    return any(element.mode != "fixed" for element in discrete_elements(study))


class Siting:
    """Places are known by their number in `candidates`."""

    def __init__(
        self,
        generator: CandidateGenerator,
        sop: Sop,
        candidates: list[Candidate],
        settings: RunSettings,
        work: Worklist,
        standings: Standings,
    ) -> None:
        """`sop` has the rating of this siting."""
        self.generator = generator
        self.sop = sop
        self.candidates = candidates
        self.settings = settings
        self.work = work
        self.standings = standings
        self.has_free_positions = has_free_positions(generator.study)

    def solve_task(self, place: int, proof_solves: int | None = 0, cutoff: float = np.inf) -> Solve:
        """Make the task that solves one place. Reading a bound from the relaxation is free, so it is done even where no
        proof is wanted."""
        settings = replace(self.settings, prove=True) if proof_solves == 0 else replace(self.settings, cutoff=cutoff)
        return Solve(self.generator.study, placed(self.sop, self.candidates[place]), settings, proof_solves)

    def solve(self, places: list[int], proof_solves: int = 0, expected_after: int = 1) -> None:
        answers = self.work.run([self.solve_task(place, proof_solves) for place in places], expected_after)
        for place, solved in zip(places, answers, strict=True):
            self.standings.record(place, solved)

    def _prove_each(self) -> None:
        """Give each solved place the study's own proof, which stops once the place cannot be a leading one.

        A proof may find better positions and so change the order. The best places go first, to lower the cut-off.
        """
        standings = self.standings
        waiting = sorted(standings.solved, key=lambda place: standings.solved[place].objective)
        if len(waiting) < len(
            self.candidates
        ):  # the unsolved places stay rivals, so only the leaders are worth a proof
            waiting = waiting[: standings.top]
        while waiting:
            places, waiting = waiting[:_ROUND], waiting[_ROUND:]
            last_leader = standings.pool.cutoff
            leaders = standings.ranked[: standings.top]
            tasks = [self.solve_task(place, None, np.inf if place in leaders else last_leader) for place in places]
            for place, solved in zip(places, self.work.run(tasks, len(waiting) + 1), strict=True):
                standings.record(place, solved)

    def settle_rivals(self, most: int) -> None:
        """Make one solve of the moment relaxation for each rival to the first place, if that could settle the
        matter."""
        if not self.settings.prove or self.generator.study.settings.options.proof_solves == 0:
            return
        if self.has_free_positions:
            self._prove_each()
            return
        tried: set[int] = set()
        while rivals := sorted(set(self.standings.rivals().tolist()) - tried):
            if len(tried) + len(rivals) > most or not self.standings.solved.keys() >= set(rivals):
                return
            self.solve(rivals, proof_solves=1)
            tried.update(rivals)
