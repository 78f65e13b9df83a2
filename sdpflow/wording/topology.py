"""What a result says of the topology that `solve` has chosen."""

from collections.abc import Sequence

from sdpflow.errors import counted, listing
from sdpflow.evaluation.gap import GapScale
from sdpflow.evaluation.violations import broken, missed
from sdpflow.results.records import Proof
from sdpflow.results.results import SolveStep
from sdpflow.study.decision import Configuration
from sdpflow.wording.headline import claim

_MOST_NAMES = 8


def _switching(configuration: Configuration) -> str:
    changes = {"opens": configuration.opened, "closes": configuration.closed}
    parts = [f"{verb} {listing(sorted(names), _MOST_NAMES)}" for verb, names in changes.items() if names]
    return f"The topology {', and '.join(parts)}." if parts else "The topology is the feeder's own."


def _failure(steps: Sequence[SolveStep], proof: Proof) -> list[str]:
    """Say that no topology has a feasible dispatch, or that none was found, and how near the best one comes."""
    breaches = [breach for step in steps for breach in step.violations]
    worst = max(breaches, key=lambda breach: breach.excess, default=None)
    nearest = [] if worst is None else [f"The nearest that was found {broken(worst)}. It misses {missed(breaches)}."]
    if proof.status == "infeasible":
        return [
            "Infeasible: no dispatch can meet the limits in any radial topology, and a certificate proves it.",
            *nearest,
        ]
    bound = [] if proof.lower_bound is None else [claim(proof, None)]
    return [
        "No radial topology with a feasible dispatch was found, and it is not proven that there is none.",
        *nearest,
        *bound,
    ]


def topology_headline(
    steps: Sequence[SolveStep], configuration: Configuration, switches: int, proof: Proof, scale: GapScale
) -> str:
    """Say what is proven, which lines are switched, and what the proof covers."""
    if not all(step.feasible for step in steps):
        return " ".join([*_failure(steps, proof), *proof.domain])
    objective = sum(step.true_objective or 0.0 for step in steps)
    sentences = [f"Feasible: the dispatch has objective {objective:.7g}.", _switching(configuration)]
    if proof.status != "none":
        sentences[0] = claim(proof, objective, scale)
        covered = f"every radial topology of {switches} switches" if switches else "the only radial topology"
        sentences.append(f"The proof covers {covered}.")
    verdicts = [step.verdict for step in steps if step.verdict]
    if len(set(verdicts)) == 1:
        sentences.append(f"In this topology the branch-flow relaxation is {verdicts[0]}.")
    elif verdicts:
        exact = counted(verdicts.count("exact"), "step")
        sentences.append(f"In this topology the branch-flow relaxation is exact in {exact} of {len(steps)}.")
    return " ".join([*sentences, *proof.domain])


def borrowed_note(configuration: Configuration) -> str:
    """Say where a model with no proof of its own gets its topology."""
    return f"A model with no proof chooses no switches, and takes the SDP's topology. {_switching(configuration)}"
