"""Public feeders as their owners saved them. They are not part of the project: name their folder with --feeders."""

from pathlib import Path
from typing import Any

import sdpflow
from experiments.tools import save_table, timed

# Each master file, and OpenDSS's loss in kW with the controls settled and frozen and the load band off.
MASTERS = {
    "IEEE 13": ("ieee/13Bus/IEEE13Nodeckt.dss", 112.3914),
    "IEEE 34": ("ieee/34Bus/ieee34Mod1.dss", 273.5132),
    "IEEE 37": ("ieee/37Bus/ieee37.dss", 152.2570),
    "IEEE 123": ("ieee/123Bus/IEEE123Master.dss", 95.9776),
    "IEEE 8500": ("ieee/8500-Node/Master-unbal.dss", 1274.462),
    "European LV": ("ieee/LVTestCase/Master.dss", 0.79282),
    "EPRI ckt5": ("epri/ckt5/Master_ckt5.dss", 265.3324),
    "Iowa 240": ("utility/iowa240/Master.dss", 7.95465),
    "SMART-DS urban": ("utility/smartds_urban_p12udt1277/Master.dss", 21.00885),
    "Australian LV": ("utility/nando_lv/LVcircuit-master.txt", 0.61079),
}


def _row(name: str, master: Path, opendss_kw: float) -> dict[str, Any]:
    read_s, study = timed(lambda: sdpflow.load(master))
    solve_s, result = timed(lambda: sdpflow.solve(study))
    return {
        "feeder": name,
        "buses": len(study.feeder.buses),
        "opendss_loss_kw": opendss_kw,
        **result.model_dump(include={"loss_kw", "verdict", "gap", "max_ratio"}),
        "proof_status": result.proof.status,
        "proof_gap": result.proof.gap,
        "read_s": read_s,
        "solve_s": solve_s,
    }


def run(out: Path, quick: bool, folder: Path) -> dict[str, Any]:
    chosen = list(MASTERS.items())[: 2 if quick else None]
    rows = (_row(name, folder / path, loss) for name, (path, loss) in chosen)
    return {"feeders": save_table(rows, out / "feeders.csv")}
