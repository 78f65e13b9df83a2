"""What becomes of each option of `Set` and `Solve`, and the base frequency, which the engine must be told first."""

from collections.abc import Iterator

from sdpflow.io.opendss.arithmetic import number
from sdpflow.io.opendss.engine import option_names, property_names
from sdpflow.io.opendss.properties import spelt_out
from sdpflow.io.opendss.script import Statement
from sdpflow.io.opendss.syntax import Parameter

PASSED_OPTIONS = {
    *("voltagebases", "earthmodel", "longlinecorrection", "%normal"),
    *("loadmult", "genmult", "year", "%growth", "loadmodel", "allocationfactors", "cfactors", "numallociterations"),
    *("tolerance", "algorithm", "controlmode", "hour", "sec", "time", "stepsize", "h"),
    *("pricesignal", "pricecurve", "defaultdaily", "defaultyearly"),
}
"""These bear on the circuit, its loads or its controls, and go to the engine as they are."""
_FREQUENCY_OPTIONS = ("defaultbasefrequency", "basefrequency")
REPLACED_OPTIONS = {*_FREQUENCY_OPTIONS, "maxiterations", "maxcontroliter"}
"""The reader sets these itself."""
ITERATION_LIMITS = "set maxiterations=200 maxcontroliter=200"

_DEFAULT_HERTZ = 60.0
_MAX_HERTZ = 1e6

_Found = Iterator[tuple[Statement, Parameter]]


def _set_frequencies(statements: list[Statement]) -> _Found:
    for statement in statements:
        if statement.command in ("set", "solve"):
            for item in statement.parameters:
                if option_names().find(item.name) in _FREQUENCY_OPTIONS:
                    yield statement, item


def _source_frequencies(statements: list[Statement]) -> _Found:
    """Yield the frequencies given in `New Circuit` and in the lines straight after it that describe its source."""
    for statement in statements:
        if statement.command == "set":
            continue
        if statement.starts_circuit or statement.target.lower() == "vsource.source":
            given = statement.parameters[1:]
        elif statement.command in ("~", "m", "more"):
            given = statement.parameters
        else:
            return
        for item in spelt_out(statement, given, property_names("vsource"), 'vsource "source"'):
            if item.name == "frequency":
                yield statement, item


def base_frequency(statements: list[Statement], circuit: int) -> float:
    """The last base frequency that the script sets, or else that of the source made by statement number `circuit`."""
    found = list(_set_frequencies(statements)) or list(_source_frequencies(statements[circuit:]))
    if not found:
        return _DEFAULT_HERTZ
    statement, item = found[-1]
    hertz = number(item.value)
    if hertz is None or not 0 < hertz < _MAX_HERTZ:
        raise statement.error(f'"{item.value}" is not a frequency in hertz')
    return hertz
