"""The first screen of a solve: the claim, what to set, before and after, what binds, and the branch-flow verdict."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sdpflow.report.content import answer, operation
from sdpflow.report.page import Page, Table
from sdpflow.report.settings import moving_kinds, setting_rows
from sdpflow.report.study_keys import device_kind, has_control, ratio_tolerance, sets_limits, step_hours
from sdpflow.report.text import cell, counted
from sdpflow.results.records import Injection, Operation
from sdpflow.results.results import Answer, SolveResult
from sdpflow.runtime.stored_steps import outlines
from sdpflow.wording.assumptions import concerns_relaxation

_MOST_LISTED = 16
"""A sentence lists so many settings of one kind."""
_WORST_LINES = 3
_MOST_BASES = 4
_SETTING_LABELS = {"regulator": "Taps", "capacitor": "Capacitor steps"}


def _joined(entries: Sequence[str], most: int = _MOST_LISTED) -> str:
    return ", ".join(entries[:most]) + f" and {len(entries) - most:,} more" * (len(entries) > most)


def _positions(result: SolveResult, kind: str) -> list[str]:
    """Word the position of each tap or capacitor, or its range over a horizon. Those that move come first."""
    moving, resting = [], []
    steps = [step for step in outlines(result.steps) if step.loss_kw is not None]
    for row in setting_rows(result, [kind]):
        name = row["name"]
        positions = [(step.taps if kind == "regulator" else step.capacitors)[name] for step in steps]
        was = row.get("before_position")
        if len(set(positions)) > 1:
            moving.append(f"{name} = {min(positions)} to {max(positions)}")
        elif not steps and was not in (None, row["position"]):
            moving.append(f"{name} = {row['position']} (was {was})")
        else:
            resting.append(f"{name} = {row['position']}")
    return moving + resting


def _settings(result: SolveResult) -> Table:
    """List the taps, capacitors, switches and sizes, with a sentence for each kind."""
    kinds = moving_kinds(result) if result.loss_kw is not None else []
    entries = {label: _positions(result, kind) for kind, label in _SETTING_LABELS.items() if kind in kinds}
    if "line" in kinds:
        entries["Open lines"] = sorted(result.open, key=result.open_before.__contains__)
        entries["Lines to close"] = [name for name in result.open_before if name not in result.open]
    entries["Sizes"] = [
        f"{size.device} = {size.kva:,.2f} kVA a phase" + ("" if size.kwh is None else f" and {size.kwh:,.2f} kWh")
        for size in result.sizes
    ]
    return Table("Settings", [], [[label, _joined(some)] for label, some in entries.items() if some])


def _controlled(result: SolveResult, point: Answer) -> list[Injection]:
    """Return the injections that are not fixed. Soft open points and storage lead, and then whatever moves most."""
    before = point.before.dispatch if point.before else []
    idle = {(row.device, row.bus, row.phase): complex(row.p_kw, row.q_kvar) for row in before}
    moved: Counter[str] = Counter()
    for row in point.dispatch:
        moved[row.device] += round(abs(complex(row.p_kw, row.q_kvar) - idle.get((row.device, row.bus, row.phase), 0)))
    ranks = {name: (device_kind(result, name) not in ("sop", "ess"), -kva) for name, kva in moved.items()}
    rows = [row for row in point.dispatch if not has_control(result, row.device, "fixed")]
    return sorted(rows, key=lambda row: ranks[row.device])


def _dispatch_ranges(result: SolveResult) -> Table:
    """Tabulate the least and the most that each converter injects over a horizon."""
    powers: dict[tuple[str, str], list[complex]] = {(row.device, row.bus): [] for row in _controlled(result, result)}
    for step in outlines(result.steps, "dispatch"):
        totals: dict[tuple[str, str], complex] = defaultdict(complex)
        for row in step.dispatch:
            totals[row.device, row.bus] += complex(row.p_kw, row.q_kvar)
        for converter in powers.keys() & totals.keys():
            powers[converter].append(totals[converter])
    rows = [
        [*converter, *(cell(float(end(part(s))), ".2f") for part in (np.real, np.imag) for end in (np.min, np.max))]
        for converter, s in powers.items()
        if s
    ]
    header = ["Device", "Bus", "Least kW", "Most kW", "Least kvar", "Most kvar"]
    caption = "Injections of all phases together. Each step's are in dispatch.csv of --out."
    title = f"Dispatch over {counted(len(result.steps), 'step')}"
    return Table(title, header, rows, labels=2, brief=30, least=2, caption=caption)


def _dispatches(result: SolveResult) -> Iterator[Table]:
    for closing in result.closings:
        yield operation.dispatch(f'Dispatch before closing "{closing.name}"', _controlled(result, closing))
    if len(result.steps) > 1:
        yield _dispatch_ranges(result)
    elif not result.closings:
        yield operation.dispatch("Dispatch", _controlled(result, result))


def _before_and_after(result: SolveResult) -> Table:
    """Tabulate the main figures of the AC power flow. The caption has the voltage bases, which the limits rest on."""
    states = {"Before": result.before, "After": result, "Nearest": result.nearest}
    known: dict[str, Operation] = {name: each for name, each in states.items() if each and each.loss_kw is not None}
    hours = len(result.steps) * step_hours(result) if result.steps else None
    bases = [f"{1e3 * base.kv_ln:.1f} V" for base in result.voltage_bases]
    sentences = [f"1 pu to ground: {_joined(bases, _MOST_BASES)}."] if bases else []
    sentences += [] if sets_limits(result) else [answer.NO_LIMITS]
    title = "In the AC power flow" + f", over {counted(len(result.steps), 'step')}" * bool(result.steps)
    title += f', before closing "{result.closings[0].name}"' if result.closings else ""
    return operation.main_figures(title, known, hours, " ".join(sentences))


def _verdict(result: SolveResult) -> Table:
    """List the branch-flow relaxation's verdict and the lines that are furthest from rank one."""
    rows = []
    counts = Counter(step.verdict for step in outlines(result.steps) if step.verdict)
    if len(counts) > 1:
        rows.append(["Verdict", ", ".join(f"{word} in {counted(count, 'step')}" for word, count in counts.items())])
    elif result.verdict:
        rows.append(["Verdict", result.verdict])
    if result.lines:
        tolerance = ratio_tolerance(result)
        above = sum(line.ratio > tolerance for line in result.lines)
        worst = sorted(result.lines, key=lambda line: -line.ratio)[:_WORST_LINES]
        ratios = ", ".join(f"{line.ratio:.2e} on {line.name}" for line in worst)
        rows.append(["Worst λ2/λ1", f"{ratios}; {above or 'none'} of {len(result.lines):,} lines above {tolerance:g}"])
    return Table("The branch-flow relaxation", [], rows)


def _tables(result: SolveResult) -> Iterator[Table]:
    yield _settings(result)
    yield from _dispatches(result)
    if result.closings:
        yield answer.closings(result)
    yield _before_and_after(result)
    yield answer.broken_limits(result)
    if result.marginal and result.marginal.limits:
        yield answer.binding_limits(result.marginal)
    elif result.marginal and result.feasible:
        yield Table("", [], [["Binding limits", "none"]])
    yield _verdict(result)


def _spare_notes(result: SolveResult, notes: list[str], *, is_proven: bool) -> list[str]:
    """List the notes that may give way where there is no room, in the order in which they do.

    Those on how the input was read go first. The others go only beside a proof, which states its own conditions. A
    result's first note and its feeder's always stay, since that is where a failed check or certificate is reported.
    """
    study = result._source
    of_feeder = study.feeder.notes if study else ()
    on_reading = [note for note in reversed(notes) if note in of_feeder or (study and note in study.notes)]
    spare = dict.fromkeys(on_reading + notes * is_proven)
    return [note for note in spare if note not in (*notes[:1], *of_feeder[:1])]


def first_screen(result: SolveResult, page: Page) -> Page:
    """Cut a solve's whole page down to its first screen.

    Every condition of the claim stays. Where a proof makes the claim, the notes on the relaxation's own bound go.
    """
    proof = result.proof
    is_proven = proof.status == "infeasible" or (proof.status != "none" and result.status == "solved")
    notes = [note for note in page.notes if not (is_proven and concerns_relaxation(note))]
    remarks = [*(sentence for sentence in proof.domain if sentence not in result.summary), *page.remarks]
    if result.certificate is not None:
        remarks.append(f"The certificate is {result.certificate.file}, with the SHA-256 {result.certificate.sha256}")
    return replace(
        page,
        tables=[table for table in _tables(result) if table.rows],
        remarks=remarks,
        notes=notes,
        spare_notes=_spare_notes(result, notes, is_proven=is_proven),
        hidden_notes=len(page.notes) - len(notes),
        is_abridged=True,
    )
