"""Arnold et al. (2016): reactive power that balances the voltages of the 13-node feeder."""

from pathlib import Path
from typing import Any

import sdpflow
from experiments.tools import save_table
from sdpflow import figures

_BASE_KVA = 5000
# Their Table II, in per unit, consumption positive.
_PAPER = {
    "632": {"a": -0.0081, "b": -0.0346, "c": 0.0437},
    "675": {"a": 0.005, "b": 0.0522, "c": -0.058},
    "680": {"a": 0.003, "b": 0.0011, "c": -0.0038},
    "684": {"a": -0.0003, "c": -0.0389},
}


def run(out: Path, quick: bool) -> dict[str, Any]:
    result = sdpflow.solve("ieee13-var", "linear")
    assert result.before is not None
    figures.save(figures.voltages(result), out / "voltages")
    dispatch = (
        {"bus": row.bus, "phase": row.phase, "q_pu": -row.q_kvar / _BASE_KVA, "paper_q_pu": _PAPER[row.bus][row.phase]}
        for row in result.dispatch
    )
    states = (
        {
            "state": name,
            "v_min_pu": state.v_min_pu,
            "v_max_pu": state.v_max_pu,
            "imbalance": state.terms["magnitude_balance"],
        }
        for name, state in (("no control", result.before), ("control", result))
    )
    return {"dispatch": save_table(dispatch, out / "dispatch.csv"), "states": save_table(states, out / "states.csv")}
