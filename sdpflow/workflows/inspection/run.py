"""`inspect`. It places no device and solves nothing, so it works on a study that other commands refuse."""

from fnmatch import fnmatchcase
from typing import Any

from sdpflow.errors import InputError, counted, listing, suggestion
from sdpflow.network.feeder import Feeder
from sdpflow.network.open_ties import dummy_notes, open_ties
from sdpflow.results.inspection import InspectResult
from sdpflow.results.provenance import header, topology
from sdpflow.study.input_warnings import input_warnings
from sdpflow.study.study import Study
from sdpflow.study.switching import operated
from sdpflow.wording.controls import mode_notes
from sdpflow.workflows.inspection import entries
from sdpflow.workflows.inspection.buses import bus_entries

Lists = dict[str, list[Any]]

_SINGULAR = {
    "buses": "bus",
    "sources": "source",
    "lines": "line",
    "open_ties": "open tie",
    "transformers": "transformer",
    "regulators": "regulator",
    "shunts": "shunt",
    "loads": "load",
    "generators": "generator",
}


def _lists(feeder: Feeder) -> Lists:
    """Describe the feeder's elements, in one list for each kind."""
    bases = {bus.name: bus.kv_ln for bus in feeder.buses}
    lines = list(map(entries.line_entry, feeder.lines))
    return {
        "buses": bus_entries(feeder, bases),
        "sources": entries.source_entries(feeder, bases),
        "lines": lines,
        "open_ties": [line for line in lines if line.open],
        "transformers": list(map(entries.transformer_entry, feeder.transformers)),
        "regulators": entries.regulator_entries(feeder),
        "shunts": [entries.shunt_entry(shunt, bases[shunt.bus]) for shunt in feeder.shunts],
        "loads": list(map(entries.power_entry, feeder.loads)),
        "generators": list(map(entries.power_entry, feeder.generators)),
    }


def _matches(name: str, text: str) -> bool:
    return text in name or fnmatchcase(name, text)


def _search(lists: Lists, text: str) -> Lists:
    """Keep what has a matching name, with or without its class, and whatever is connected to a matching bus."""
    found: Lists = {}
    for kind, items in lists.items():
        prefix = "line." if kind == "open_ties" else f"{_SINGULAR[kind]}."
        pattern = text.removeprefix(prefix)
        named = sorted((item for item in items if _matches(item.name, pattern)), key=lambda item: item.name != pattern)
        if kind == "buses":
            buses = {bus.name for bus in named}
            found[kind] = named
            continue
        attached = [item for item in items if buses & set(getattr(item, "buses", None) or [item.bus])]
        found[kind] = list({item.name: item for item in (*named, *attached)}.values())
    return found


def _counts(lists: Lists) -> str:
    *others, last = [
        counted(len(items), _SINGULAR[kind], kind.replace("_", " ")) for kind, items in lists.items() if items
    ]
    return f"{', '.join(others)} and {last}" if others else last


def _summary(feeder: Feeder, lists: Lists) -> str:
    text = f"{feeder.name} has {_counts(lists)}. Its loads draw {sum(load.kw for load in feeder.loads):,.6g} kW"
    if feeder.generators:
        text += f", and its generators give {sum(generator.kw for generator in feeder.generators):,.6g} kW"
    return text + "."


def _search_summary(lists: Lists, found: Lists, text: str) -> str:
    if any(found.values()):
        return f'Found for "{text}", by name or at a bus of such a name: {_counts(found)}.'
    names = {item.name for items in lists.values() for item in items}
    return f'Nothing has a name like "{text}"' + (suggestion(text, sorted(names)) or ".")


def inspect(study: Study, find: str | None) -> InspectResult:
    """List a study's buses and elements, or only those that match `find`."""
    notes = [*study.feeder.notes, *study.notes, *input_warnings(study)]
    try:
        feeder = operated(study)
        notes += mode_notes(study)
    except InputError as error:  # the right name is what the user has come to look up
        feeder = study.feeder
        notes.append(f"Shown without the study's switches and taps: {error}")
    notes += dummy_notes(open_ties(feeder))
    lists = _lists(feeder)
    if dead := [bus.name for bus in lists["buses"] if not bus.live]:
        notes.append(f"No closed path joins a source to bus {listing(dead)}.")
    text = "" if find is None else str(find).strip().lower()
    shown = _search(lists, text) if text else lists
    fields: dict[str, Any] = header(study) | shown
    result = InspectResult(
        **fields,
        status="solved",
        summary=_search_summary(lists, shown, text) if text else _summary(feeder, lists),
        notes=notes,
        topology=topology(feeder),
        find=text or None,
    )
    result._source = study
    return result
