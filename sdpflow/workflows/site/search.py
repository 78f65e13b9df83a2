"""The siting at one rating: solve a short list or screen a long one, and then settle the winner's rivals."""

from dataclasses import dataclass, replace

from sdpflow.study.device_specs import Sop
from sdpflow.workflows.site.candidates import Candidate, CandidateGenerator, placed
from sdpflow.workflows.site.standings import Standings
from sdpflow.workflows.site.tasks import Solve, Worklist
from sdpflow.workflows.solve.run import RunSettings


@dataclass(frozen=True)
class Effort:
    top: int
    """How many leading places to find."""
    max_solves: int
    exhaustive: bool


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

    def solve_task(self, place: int, proof_solves: int | None = 0) -> Solve:
        """Make the task that solves one place. Reading a bound from the relaxation is free, so it is done even where no
        proof is wanted."""
        settings = replace(self.settings, prove=True) if proof_solves == 0 else self.settings
        return Solve(self.generator.study, placed(self.sop, self.candidates[place]), settings, proof_solves)

    def solve(self, places: list[int], proof_solves: int = 0, expected_after: int = 1) -> None:
        answers = self.work.run([self.solve_task(place, proof_solves) for place in places], expected_after)
        for place, solved in zip(places, answers, strict=True):
            self.standings.record(place, solved)

    def settle_rivals(self, most: int) -> None:
        """Make one solve of the moment relaxation for each rival to the first place, if that could settle the
        matter."""
        if not self.settings.prove or self.generator.study.settings.options.proof_solves == 0:
            return
        tried: set[int] = set()
        while rivals := sorted(set(self.standings.rivals().tolist()) - tried):
            if len(tried) + len(rivals) > most or not self.standings.solved.keys() >= set(rivals):
                return
            self.solve(rivals, proof_solves=1)
            tried.update(rivals)
