"""Where pandapower's own power flow leaves what a feeder holds fixed.

A `gen` and an `xward` hold a voltage, a distributed slack shares out power, and with `tdpf` a line's resistance follows
its current. `runpp` settles all of these, and the feeder has them frozen there.
"""

import copy
import logging
import warnings
from collections.abc import Mapping
from typing import Any

import pandas as pd

from sdpflow.errors import InputError
from sdpflow.io.pandapower.options import Options

_ITERATIONS = 50
"""pandapower's own 10 are too few for some of its nets."""


def run_pandapower(net: Mapping[str, Any], options: Options, origin: str) -> Mapping[str, Any]:
    """Return a copy of the net's tables with the results of `runpp`. No controller runs."""
    import pandapower

    solved = pandapower.create_empty_network()
    for name, value in net.items():
        is_input = not name.startswith(("_", "res_")) and name != "controller"
        if name in ("f_hz", "sn_mva") or (is_input and isinstance(value, pd.DataFrame)):
            solved[name] = copy.copy(value)
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pandapower.runpp(solved, numba=False, max_iteration=_ITERATIONS, **options.changed)
    except Exception as error:  # a damaged table can raise anything inside pandapower
        purpose = "gen, xward, distributed_slack and tdpf are frozen where pandapower's runpp settles them"
        raise InputError(f"{origin}: {purpose}, but it fails: {type(error).__name__}: {error}") from None
    finally:
        logger.setLevel(level)
    return dict(solved)
