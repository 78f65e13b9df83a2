"""Changes to the elements of a feeder, by dotted keys such as `loads.mill.kw`."""

from fnmatch import fnmatchcase
from typing import Any

from sdpflow.errors import InputError, suggestion

Element = dict[str, Any]


def _chosen(elements: list[Element], name: str, kind: str, where: str) -> list[Element]:
    """The elements whose names match a name or a pattern, or all of them if it is empty."""
    names = [str(element["name"]).lower() for element in elements]
    pattern = name.strip().lower() or "*"
    wanted = {pattern} if pattern in names else {each for each in names if fnmatchcase(each, pattern)}
    if not wanted:
        raise InputError(f'{where}: none of the {kind} is named "{name}"{suggestion(pattern, names)}')
    return [element for element, each in zip(elements, names, strict=True) if each in wanted]


def apply_change(fields: dict[str, Any], key: str, value: Any, origin: str) -> None:
    """Apply one change to `fields`, a feeder as plain data. It is changed in place, and not validated."""
    where = f"{origin}: {key}"
    kind, _, rest = key.partition(".")
    name, _, field = rest.rpartition(".")  # a name may hold dots, as "pvsystem.roof" does
    kinds = [each for each, items in fields.items() if isinstance(items, list) and each != "notes"]
    if kind not in kinds or not field:
        raise InputError(
            f'{where}: should be LIST.NAME.KEY, as in "loads.mill.kw"{suggestion(kind, set(kinds) - {kind})}'
        )
    for element in _chosen(fields[kind], name, kind, where):
        if kind == "sources" and field == "v_pu":
            if isinstance(value, bool) or not isinstance(value, int | float):
                raise InputError(f"{where}: should be a number, but is {value!r}")
            element["kv_ln"] = value * next(bus["kv_ln"] for bus in fields["buses"] if bus["name"] == element["bus"])
        elif kind == "lines" and field == "length_km" and element.get("length_km"):
            raise InputError(f"{where}: the length is only a label; change r_ohm, x_ohm and b_us")
        else:
            element[field] = value
