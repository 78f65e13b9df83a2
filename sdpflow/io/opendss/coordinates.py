"""Where buses are drawn. Coordinates change no result, so a fault in them is only a note."""

from sdpflow.errors import InputError
from sdpflow.io.opendss.arithmetic import number
from sdpflow.io.opendss.data_files import read_coordinates
from sdpflow.io.opendss.script import Statement, locate

Coordinates = dict[str, tuple[float, float]]

COORDINATE_COMMANDS = ("buscoords", "latlongcoords", "setbusxy")


def _one_bus(statement: Statement) -> Coordinates:
    """Read `SetBusXY bus=a x=1 y=2`, by name or by position."""
    given = {}
    for initial, item in zip("bxy", statement.parameters, strict=False):
        given[item.name[:1].lower() or initial] = item.value
    x = number(given.get("x", ""))
    y = number(given.get("y", ""))
    if x is None or y is None:
        return {}
    return {given.get("b", "").lower(): (x, y)}


def _from_file(statement: Statement, notes: list[str]) -> Coordinates:
    words = [item.value for item in statement.parameters]
    for name in (*words[:1], " ".join(words)):  # a name with spaces may have no quotes
        if path := locate(name, statement.folder, notes):
            return read_coordinates(path)
    raise InputError(f'cannot find the file "{" ".join(words)}"')


def coordinates_in(statement: Statement, notes: list[str]) -> Coordinates:
    """The x and y of each bus that one of `COORDINATE_COMMANDS` places."""
    if statement.command == "setbusxy":
        return _one_bus(statement)
    try:
        places = _from_file(statement, notes)
    except InputError as error:
        notes.append(f"bus coordinates were not read: {error}")
        return {}
    if statement.command == "latlongcoords":
        return {bus: (longitude, latitude) for bus, (latitude, longitude) in places.items()}
    return places
