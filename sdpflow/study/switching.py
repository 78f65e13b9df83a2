"""The feeder as a study operates it: switches opened and closed, and taps and capacitors set."""

from collections.abc import Collection

from sdpflow.errors import InputError, suggestion
from sdpflow.network.feeder import Feeder, Line
from sdpflow.study.controls import at_own_positions, discrete_elements
from sdpflow.study.study import Study


def find_line(study: Study, name: str, where: str) -> Line:
    lines = {line.name: line for line in study.feeder.lines}
    line = lines.get(name) or lines.get(name.removeprefix("line."))
    if line is None:
        raise InputError(f'{study.name}: {where}: unknown line "{name}"{suggestion(name, lines)}')
    return line


def switchable_lines(study: Study, wanted: str | Collection[str], where: str) -> set[str]:
    """The names of the lines that the key `where` sets free: "all", the "switches", or those that it lists."""
    lines = operated(study).lines
    if wanted == "all":
        return {line.name for line in lines}
    if wanted == "switches":
        return {line.name for line in lines if line.switch or line.is_open}
    return {find_line(study, name, where).name for name in wanted}


def with_switches(feeder: Feeder, opened: Collection[str], closed: Collection[str]) -> Feeder:
    """The feeder with some lines taken out of service, and others closed on every conductor."""
    if not opened and not closed:
        return feeder

    def switched(line: Line) -> Line:
        if line.name in opened:
            return line.model_copy(update={"enabled": False})
        return line.model_copy(update={"enabled": True, "open_at": ()}) if line.name in closed else line

    return feeder.model_copy(update={"lines": tuple(map(switched, feeder.lines))})


def operated(study: Study) -> Feeder:
    """The study's feeder with its switches set, and each tap and capacitor where it is held or where it starts."""
    switches = study.settings.switches
    opened, closed, waiting = (
        {find_line(study, name, f"switches.{key}").name for name in getattr(switches, key)}
        for key in ("open", "close", "sequence")
    )
    return at_own_positions(with_switches(study.feeder, opened | waiting, closed), discrete_elements(study))
