"""What a headline says of the feeder's own controls: that frozen ones would have moved, or that acting ones hunt."""

from collections.abc import Iterable, Iterator, Sequence

from sdpflow.errors import listing
from sdpflow.powerflow.compensation import free_elements
from sdpflow.results.records import Proof
from sdpflow.study.controls import discrete_elements, find_regulators
from sdpflow.study.problem import Problem
from sdpflow.study.study import Controls, Study

_MOST_NAMED = 8
"""A headline names so many controls of each kind. The result's `would_move` has them all."""
_MOST_STEPS = 5


def _by_kind(names: Iterable[str]) -> dict[str, list[str]]:
    """Group names of the form KIND.NAME by their kind, each once."""
    groups: dict[str, list[str]] = {}
    for kind, _, name in (each.partition(".") for each in sorted(set(names))):
        groups.setdefault(kind, []).append(name)
    return groups


def _named(groups: dict[str, list[str]]) -> str:
    return "; ".join(f"{kind}{'s' * (len(own) > 1)} {listing(own, _MOST_NAMED)}" for kind, own in groups.items())


def _held_by_tables(study: Study) -> dict[str, set[str]]:
    """The elements that a table of their own holds still, whatever `[controls]` says."""
    settings = study.settings
    regulators = [table for table in settings.regulator if table.tap is not None or table.control == "fixed"]
    capacitors = [table for table in settings.capacitor if table.steps_on is not None or table.control == "fixed"]
    return {
        "regulator": {found.name for table in regulators for found in find_regulators(study, table.name)},
        "capacitor": {table.name.removeprefix("capacitor.") for table in capacitors},
    }


def _remedies(study: Study, groups: dict[str, list[str]]) -> Iterator[str]:
    """The keys that let these kinds of control act, and the kinds that have no such key."""
    able = [kind for kind in groups if f"{kind}s" in Controls.model_fields]
    if able:
        keys = " and ".join(f'controls.{kind}s = "local"' for kind in able)
        held = _held_by_tables(study)
        tables = " and ".join(f"[[{kind}]]" for kind in able if held.get(kind, set()) & set(groups[kind]))
        yield f"To let them act, set {keys}{f', and drop the {tables} tables that hold them' if tables else ''}."
    if unable := [f"{kind}s" for kind in groups if kind not in able]:
        yield f"The controls of {' and '.join(unable)} cannot act in sdpflow."


def with_frozen_controls(summary: str, study: Study, would_move: Iterable[str], when: str = "") -> str:
    """The summary, and after it the frozen controls that would have moved, with the keys that let them act."""
    groups = _by_kind(would_move)
    if not groups:
        return summary
    warning = f"This is with the controls frozen, and some would have moved{when}: {_named(groups)}."
    return " ".join([summary, warning, *_remedies(study, groups)])


def with_hunting(summary: str, hunting: Sequence[tuple[int, str]], *, in_steps: bool) -> str:
    """The summary, and after it the controls that never rest. Each is a step, counted from 1, and a KIND.NAME."""
    if not hunting:
        return summary
    steps = list(dict.fromkeys(step for step, _ in hunting))
    more = f" and {len(steps) - _MOST_STEPS:,} more" * (len(steps) > _MOST_STEPS)
    where = f" in step {', '.join(map(str, steps[:_MOST_STEPS]))}{more}" * in_steps
    names = _named(_by_kind(name for _, name in hunting))
    return f"{summary} Controls hunt and never come to rest{where}: {names}. The figures are of a state that they pass."


def mode_notes(study: Study) -> list[str]:
    """Name the taps and capacitors that a study sets free, for a listing that shows them where they start."""
    notes = []
    for mode, meaning in (("local", "Moved by their own controls"), ("remote", "Chosen by solve")):
        if names := [f"{each.kind}.{each.name}" for each in discrete_elements(study) if each.mode == mode]:
            notes.append(f"{meaning}, and shown where they start: {_named(_by_kind(names))}.")
    return notes


def with_scope(summary: str, problem: Problem, proof: Proof) -> str:
    """A relaxation's headline, and then what its claims cover where taps or capacitors are free."""
    modes = [element.mode for element in free_elements(problem)]
    if not modes:
        return summary
    covered = ["every position of the remote taps and capacitors"] if "remote" in modes else []
    covered += ["every state in which the local controls are at rest"] if "local" in modes else []
    scope = [f"The proof covers {' and '.join(covered)}."] if proof.status != "none" else []
    verdict = "The branch-flow relaxation's verdict, bound and λ2/λ1 are those of the returned settings alone."
    return " ".join([summary, *scope, verdict])
