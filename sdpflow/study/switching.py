"""The feeder as a study operates it: switches opened and closed, and taps set."""

from collections.abc import Collection

from sdpflow.errors import InputError, suggestion
from sdpflow.network.feeder import Feeder, Line, Regulator
from sdpflow.study.study import Study

TAP_STEP = 0.00625


def find_line(study: Study, name: str, where: str) -> Line:
    lines = {line.name: line for line in study.feeder.lines}
    line = lines.get(name) or lines.get(name.removeprefix("line."))
    if line is None:
        raise InputError(f'{study.name}: {where}: unknown line "{name}"{suggestion(name, lines)}')
    return line


def find_regulators(study: Study, name: str) -> list[Regulator]:
    """The controls with this name or on this transformer; a transformer with none gets one on its second winding."""
    feeder = study.feeder
    found = [regulator for regulator in feeder.regulators if regulator.name == name]
    found = found or [regulator for regulator in feeder.regulators if regulator.transformer == name]
    if not found and any(transformer.name == name for transformer in feeder.transformers):
        found = [Regulator(name=name, transformer=name)]
    if not found:
        names = [r.name for r in feeder.regulators] + [t.name for t in feeder.transformers]
        raise InputError(f'{study.name}: regulator "{name}": the feeder has none of that name{suggestion(name, names)}')
    return found


def with_switches(feeder: Feeder, opened: Collection[str], closed: Collection[str]) -> Feeder:
    if not opened and not closed:
        return feeder

    def switched(line: Line) -> Line:
        if line.name in opened:
            return line.model_copy(update={"enabled": False})
        return line.model_copy(update={"enabled": True, "open_at": ()}) if line.name in closed else line

    return feeder.model_copy(update={"lines": tuple(map(switched, feeder.lines))})


def with_taps(feeder: Feeder, ratios: dict[tuple[str, int], float]) -> Feeder:
    """`ratios` is keyed by transformer and winding, counted from 1."""
    if not ratios:
        return feeder
    transformers = []
    for transformer in feeder.transformers:
        windings = tuple(
            winding.model_copy(update={"tap": ratios[key]})
            if (key := (transformer.name, number)) in ratios
            else winding
            for number, winding in enumerate(transformer.windings, start=1)
        )
        transformers.append(transformer.model_copy(update={"windings": windings}))
    return feeder.model_copy(update={"transformers": tuple(transformers)})


def operated(study: Study) -> Feeder:
    switches = study.settings.switches
    opened, closed, waiting = (
        {find_line(study, name, f"switches.{key}").name for name in getattr(switches, key)}
        for key in ("open", "close", "sequence")
    )
    ratios = {
        (regulator.transformer, regulator.winding): 1 + TAP_STEP * setting.tap
        for setting in study.settings.regulator
        for regulator in find_regulators(study, setting.name)
        if setting.tap is not None
    }
    return with_taps(with_switches(study.feeder, opened | waiting, closed), ratios)
