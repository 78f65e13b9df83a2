"""The file that `pandapower.to_json` writes."""

import json
import warnings
from pathlib import Path
from typing import Any

from sdpflow.errors import InputError
from sdpflow.io.pandapower.other_files import USE_TO_JSON, refuse_other_formats
from sdpflow.io.pandapower.reader import feeder_from_net
from sdpflow.io.text import read_text
from sdpflow.network.feeder import Feeder

_NUMBERS = ("int", "uint", "float", "bool")
_TABLE_KEYS = ("orient", "dtype")


def _data_only(value: Any) -> Any:
    """Keep only tables and plain values. pandapower would import and call whatever module and class a file names."""
    if isinstance(value, list):
        return [_data_only(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value:
        return {key: _data_only(item) for key, item in value.items()}
    if value["_module"] == "numpy" and str(value.get("_class")).startswith(_NUMBERS):
        number = value["_object"]
        return json.loads(number.lower()) if isinstance(number, str) else _data_only(number)
    if value.get("_class") != "DataFrame":
        return None
    table = {"_module": "pandas.core.frame", "_class": "DataFrame"}
    table["_object"] = json.dumps(_data_only(dict(json.loads(value["_object"]))))
    return table | {key: _data_only(value[key]) for key in _TABLE_KEYS if key in value}


def _document(path: Path) -> dict[str, Any]:
    """Read a JSON file, and refuse it unless pandapower wrote it."""
    try:
        document = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{path}: not JSON: a value is nested too deeply") from None
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        return document
    if isinstance(document, dict) and {"bus", "line"} <= document.keys():
        raise InputError(f"{path}: looks like a net of pandapower 1.x; {USE_TO_JSON.format(reader='from_json')}")
    is_result = isinstance(document, dict) and "feeder_sha256" in document
    found = "is a result of sdpflow" if is_result else "was not written by pandapower.to_json"
    raise InputError(f"{path}: {found}; a JSON case must be a pandapower net")


def _net(pandapower: Any, document: dict[str, Any]) -> Any:
    """Let pandapower build a net from the document's data tables alone."""
    content = document["_object"]
    content = json.loads(content) if isinstance(content, str) else content
    kept = _data_only({key: value for key, value in content.items() if not key.startswith("res_")})
    has_controllers = bool(json.loads(kept.pop("controller", {"_object": "{}"})["_object"]).get("data"))
    kept = {key: value for key, value in kept.items() if value is not None}
    text = json.dumps({"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": kept})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of an older format, which `convert` brings up to date
        net = pandapower.from_json_string(text, convert=True)
    return dict(net) | {"controller": [None] * has_controllers}


def read_pandapower(path: Path) -> Feeder:
    refuse_other_formats(path)
    document = _document(path)
    try:
        import pandapower
    except ImportError:
        remedy = 'install the "pandapower" extra: pip install "sdpflow[pandapower]"'
        raise InputError(f"{path}: is a pandapower net; to read it, {remedy}") from None
    try:
        net = _net(pandapower, document)
    except Exception as error:  # a damaged table can raise anything inside pandapower or pandas
        raise InputError(f"{path}: pandapower cannot read it: {type(error).__name__}: {error}") from None
    return feeder_from_net(net | {"name": net.get("name") or path.stem}, str(path))
