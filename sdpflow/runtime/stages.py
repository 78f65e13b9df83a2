"""The progress of coupled steps, which make one long run: its stages, and the solver's iterations within them."""

from sdpflow.conic.progress import Listener
from sdpflow.runtime.parallel import Progress

_USUAL_ITERATIONS = 25
_LEAST_AHEAD = 2
"""At least two units are always left: the one under way, and the check that ends every run."""
_STAGES = {
    "build_s": "building",
    "solve_s": "relaxation",
    "check_s": "checking",
    "recover_s": "recovery",
    "prove_s": "proof",
}
"""Each of the stopwatch's keys is shown by this name."""


class StageCounter(Listener):
    """A listener that turns stages and iterations into progress. Each stage and each iteration counts as one unit of
    work. The total is a guess, which is revised as it goes.

    A `progress` that has a method `describe` is also told in words where the run is.
    """

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._describe = getattr(progress, "describe", lambda text: None)
        self._stage = ""
        self._done = 0
        self._solves_left = 0

    def _advance(self, text: str, ahead: int) -> None:
        self._describe(text)
        self._progress(self._done, self._done + max(ahead, _LEAST_AHEAD) + self._solves_left * _USUAL_ITERATIONS)
        self._done += 1

    def stage(self, name: str) -> None:
        self._stage = _STAGES.get(name, name)
        self._solves_left = 0
        self._advance(self._stage, 0 if name == "check_s" else _USUAL_ITERATIONS)

    def iteration(self, number: int, error: float) -> None:
        self._advance(f"{self._stage}, iteration {number}, error {error:.0e}", _USUAL_ITERATIONS - number)

    def status(self, text: str) -> None:
        """Hear in words how far the proof's search is."""
        self._stage = f"{_STAGES['prove_s']}, {text}"

    def solves(self, done: int, total: int) -> None:
        """Hear how much of its budget the search has spent."""
        self._solves_left = max(total - done - 1, 0)

    def finish(self) -> None:
        self._describe("")
        self._progress(self._done, self._done)
