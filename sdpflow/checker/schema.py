"""Read a stranger's file, and hold it against the format. Nothing in it is executed, and no key is ignored."""

import gzip
import hashlib
import io
import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

FORMAT = 1
MOST_BYTES = 128 * 2**20
"""A file may be this large, before and after unpacking."""
_MOST_VALUES = 8_000_000
"""This is counted by commas and brackets, before any memory is spent on them."""
_LARGEST_NUMBER = 1e100
_LONGEST_TEXT = 500

Json = Any


class Invalid(Exception):
    """The file proves nothing. The message says why."""


def require(condition: object, otherwise: str) -> None:
    """Make one check. A comparison of balls that overlap, or of NaN, is false and so fails it."""
    if not condition:
        raise Invalid(otherwise)


@dataclass(frozen=True)
class Value:
    """A single value that passes a test."""

    what: str
    test: Callable[[Json], bool]


@dataclass(frozen=True)
class Nullable:
    shape: object


@dataclass(frozen=True)
class Table:
    """An object with any text as its keys, and values of one shape."""

    shape: object


@dataclass(frozen=True)
class Tagged:
    """A list whose first entry says which shape the others have."""

    shapes: dict[str, tuple[object, ...]]


def _number(what: str, test: Callable[[float], bool]) -> Value:
    return Value(what, lambda x: type(x) in (int, float) and abs(x) <= _LARGEST_NUMBER and float(x) == x and test(x))


def _one_of(*words: str) -> Value:
    return Value(" or ".join(words), lambda x: x in words)


NUMBER = _number("a finite number", lambda x: True)
POSITIVE = _number("a positive number", lambda x: x > 0)
NOT_NEGATIVE = _number("a number that is not negative", lambda x: x >= 0)
EXPONENT = _number("an exponent from -100 to 100", lambda x: abs(x) <= 100)
WHOLE = _number("a whole number", lambda x: type(x) is int)
INDEX = _number("an index from 0", lambda x: type(x) is int and x >= 0)
FLAG = Value("true or false", lambda x: type(x) is bool)
TEXT = Value("a short line of text", lambda x: type(x) is str and len(x) <= _LONGEST_TEXT and x.isprintable())
COMPLEX = RANGE = (NUMBER, NUMBER)
PAIR = (TEXT, TEXT)
MATRIX = Nullable([[NUMBER]])
LAW = [(NUMBER, EXPONENT)]
ENDS = {"nodes": PAIR, "min": Nullable(POSITIVE), "max": Nullable(POSITIVE)}

SETTING = {"setting": Nullable(INDEX)}
WINDING = SETTING | {"coils": [PAIR], "kv": POSITIVE, "r_pct": NUMBER, "tap": Nullable(NUMBER)}
WINDING |= {"groundings_us": [(TEXT, COMPLEX)]}
CONDITION = {"reads": _one_of("magnitude", "kvar"), "over": Nullable(PAIR), "bands": [(Nullable(NUMBER),) * 2]}
CONDITION |= {"volts": [(PAIR, NUMBER)], "amps": [(_one_of("line", "transformer"), INDEX, INDEX, TEXT, COMPLEX)]}
CONTROL = {"name": TEXT, "setting": INDEX, "cases": [[CONDITION]]}
CONVERTER: dict[str, object] = {
    "name": TEXT,
    "port": INDEX,
    "kva": POSITIVE,
    "loss": NOT_NEGATIVE,
    "idle_loss": NOT_NEGATIVE,
}
CONVERTER |= {
    "quadratic_loss": NOT_NEGATIVE,
    "curtailable": FLAG,
    "size": Nullable(INDEX),
    "balanced_with": Nullable(INDEX),
}
STORE = {"range": RANGE, "start": NUMBER, "end": NUMBER, "cycle": INDEX, "efficiency": (POSITIVE, POSITIVE)}
STEP = {
    "emf_kv": [[COMPLEX]],
    "price": NUMBER,
    "weight": NOT_NEGATIVE,
    "follows_on": FLAG,
    "loads": [COMPLEX],
    "hinges": [(INDEX, NUMBER, COMPLEX)],
    "positions": [(WHOLE, WHOLE)],
    "converters": [{"kw": RANGE, "kvar": RANGE, "idle": COMPLEX, "as_in_step": (Nullable(INDEX),) * 2}],
}
PROBLEM = {
    "base_kva": POSITIVE,
    "step_hours": POSITIVE,
    "limit_tolerance": POSITIVE,
    "gap_tolerance": POSITIVE,
    "nodes": Table(POSITIVE),
    "buses": [{"name": TEXT, "phases": [PAIR]}],
    "sources": [{"name": TEXT, "nodes": [TEXT], "r_ohm": MATRIX, "x_ohm": MATRIX}],
    "lines": [
        {"name": TEXT, "conductors": [PAIR], "r_ohm": MATRIX, "x_ohm": MATRIX, "g_us": MATRIX, "b_us": MATRIX},
    ],
    "transformers": [
        {"name": TEXT, "kva": POSITIVE, "windings": [WINDING], "x_pct": [NUMBER], "core_pct": COMPLEX},
    ],
    "shunts": [{"name": TEXT, "ports": [PAIR], "y_us": [COMPLEX]} | SETTING],
    "settings": [{"name": TEXT, "first": WHOLE, "values": [NUMBER], "shared": FLAG}],
    "controls": [CONTROL],
    "switches": [{"line": INDEX, "loose": [(INDEX, INDEX)]}],
    "ports": [PAIR],
    "loads": [{"name": TEXT, "ports": [INDEX], "kv": POSITIVE, "p_law": LAW, "q_law": LAW}],
    "converters": [CONVERTER],
    "links": [{"name": TEXT, "converters": [INDEX], "kwh": Nullable(STORE)}],
    "sizes": [{"name": TEXT, "least": (NOT_NEGATIVE,) * 2, "cost": (NOT_NEGATIVE,) * 2}],
    "limits": {
        "voltage": [ENDS | {"line_to_line": FLAG}],
        "unbalance": Nullable(POSITIVE),
        "lines": [{"line": INDEX, "amps": POSITIVE}],
        "windings": [{"transformer": INDEX, "winding": INDEX, "kva": POSITIVE}],
    },
    "objective": Table(POSITIVE),
    "balance_deg": [NUMBER],
    "match": [{"near": PAIR, "far": Nullable(PAIR), "v_pu": NOT_NEGATIVE, "angle_deg": NUMBER}],
    "steps": [STEP],
}
CLAIM = {
    "study": TEXT,
    "problem_sha256": TEXT,
    "status": _one_of("optimal", "bounded", "infeasible"),
    "lower_bound": Nullable(NUMBER),
    "resolution": NOT_NEGATIVE,
    "assumed": [[ENDS]],
}
POINT = {
    "objective": NUMBER,
    "sizes": [(NUMBER, NUMBER)],
    "open": [INDEX],
    "steps": [
        {
            "dispatch": [COMPLEX],
            "positions": [WHOLE],
            "voltages": [COMPLEX],
            "internal": [COMPLEX],
            "weight": POSITIVE,
        }
    ],
}
PORT_FORM = (NUMBER,) * 6
PRICED = {"limits": Table(NOT_NEGATIVE), "rest": [((INDEX,) * 3, INDEX, WHOLE, NOT_NEGATIVE)]}
STEP_MULTIPLIERS = PRICED | {
    "loads": [PORT_FORM],
    "converters": [{"form": PORT_FORM, "slope": COMPLEX, "concave": (NOT_NEGATIVE, NOT_NEGATIVE)}],
    "links": [NUMBER],
    "squares": Table([NUMBER]),
    "moduli": Table([COMPLEX]),
    "anchor": Table(COMPLEX),
    "head": [{"gain": COMPLEX, "slope": COMPLEX, "concave": NOT_NEGATIVE}],
    "settings": [Nullable({"nodes": [TEXT], "squares": [(NUMBER, [COMPLEX])], "positions": Table(PRICED)})],
}
PART = {
    "open": [INDEX],
    "steps": [INDEX],
    "nodes": [
        Tagged(
            {
                "split": (_one_of("m", "p", "q", "d", "position", "case"), INDEX, INDEX, NUMBER),
                "split_head": (COMPLEX, INDEX, INDEX, NUMBER),
                "leaf": (INDEX,),
                "zero": (),
            }
        )
    ],
    "multipliers": [{"has_objective": FLAG, "accuracy": POSITIVE, "steps": [STEP_MULTIPLIERS]}],
}
CERTIFICATE = {"format": WHOLE, "problem": PROBLEM, "claim": CLAIM, "point": Nullable(POINT), "tree": {"parts": [PART]}}


def conform(data: Json, shape: object, where: str) -> None:
    """Hold data against a shape. A dict has exactly its keys, a tuple its entries, and a list any number of them."""
    parts: list[tuple[Json, object, object]] = []
    if isinstance(shape, Nullable):
        return None if data is None else conform(data, shape.shape, where)
    if isinstance(shape, Value):
        fits, what = shape.test(data), shape.what
    elif isinstance(shape, Tagged):
        tag = next((tag for tag in shape.shapes if type(data) is list and data[:1] == [tag]), None)
        if tag is not None:
            return conform(data, (TEXT, *shape.shapes[tag]), where)
        fits, what = False, f"a list that starts with {' or '.join(shape.shapes)}"
    elif isinstance(shape, Table):
        fits, what = type(data) is dict and all(map(TEXT.test, data)), "an object with short keys"
        parts = [(value, shape.shape, key) for key, value in data.items()] if fits else []
    elif isinstance(shape, dict):
        fits, what = type(data) is dict and data.keys() == shape.keys(), f"an object with the keys {', '.join(shape)}"
        parts = [(data[key], shape[key], key) for key in shape] if fits else []
    elif isinstance(shape, tuple):
        fits, what = type(data) is list and len(data) == len(shape), f"a list of {len(shape)}"
        parts = [(data[k], shape[k], k) for k in range(len(shape))] if fits else []
    else:
        assert isinstance(shape, list)
        fits, what = type(data) is list, "a list"
        for k, value in enumerate(data if fits else ()):
            conform(value, shape[0], f"{where}.{k}")
    require(fits, f"{where} should be {what}")
    for value, own_shape, key in parts:
        conform(value, own_shape, f"{where}.{key}")


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    found = dict(pairs)
    require(len(found) == len(pairs), "an object has the same key twice")
    return found


def parse(content: bytes) -> Json:
    """The JSON in a file's bytes, which may be gzipped."""
    try:
        if len(content) <= MOST_BYTES and content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MOST_BYTES + 1)
        require(len(content) <= MOST_BYTES, f"it is larger than {MOST_BYTES // 2**20} MiB")
        require(sum(map(content.count, b",[{")) <= _MOST_VALUES, f"it has more than {_MOST_VALUES:,} values")
        return json.loads(content, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise Invalid("it is nested too deeply") from None
    except (ValueError, OSError, EOFError, zlib.error):
        raise Invalid("it is damaged, cut short, or not JSON") from None


def check_format(certificate: Json) -> None:
    version = certificate.get("format") if type(certificate) is dict else None
    require(version == FORMAT, f"it is not a certificate of format {FORMAT}")
    conform(certificate, CERTIFICATE, "certificate")


def checksum(problem: Json) -> str:
    """The SHA-256 of a problem as compact JSON with sorted keys."""
    return hashlib.sha256(json.dumps(problem, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
