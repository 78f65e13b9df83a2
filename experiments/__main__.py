"""Rerun the studies, and rewrite the pages that quote them: `python -m experiments [NAME ...]`."""

import argparse
import json
import os
import platform
import shutil
import tempfile
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from experiments import pages
from experiments.tools import timed
from sdpflow.results.provenance import versions

NAMES = (
    "li",
    "links",
    "worth",
    "sankur",
    "arnold",
    "brady",
    "singh",
    "linear_decisions",
    "atlas",
    "robustness",
    "feeders",
    "devices",
    "benchmark",
    "minlp",
)
ON_REQUEST = (
    "claims",
    "positions",
    "topologies",
)
"""These take about as long as all the others together, so they run only when named, and in quick mode."""
_NEED_FEEDERS = ("feeders", "devices")


def _machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    models = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    return {"cpu": next(iter(models), platform.processor()), "cores": os.cpu_count(), "versions": versions()}


def _run(name: str, out: Path, quick: bool, feeders: Path | None) -> None:
    """The folder of an experiment is replaced only once it has finished."""
    run = import_module(f"experiments.{name}").run
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / name
        folder.mkdir()
        seconds, figures = timed(
            partial(run, folder, quick, *([feeders] if name in (*_NEED_FEEDERS, "benchmark", "minlp") else []))
        )
        record = figures | {"seconds": seconds, "machine": _machine()}
        (folder / pages.RECORD).write_text(json.dumps(record, indent=1, default=lambda value: value.item()) + "\n")
        if (out / name / pages.RECORD).exists():
            shutil.rmtree(out / name)
        shutil.copytree(folder, out / name, dirs_exist_ok=True)
    print(f"{name}: {seconds:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description="Rerun the studies behind results/.")
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"by default {', '.join(NAMES)}; also {', '.join(ON_REQUEST)}"
    )
    parser.add_argument("--quick", action="store_true", help="a small version of each, to see that it runs")
    parser.add_argument("--out", type=Path, help="results/, or build/results with --quick")
    parser.add_argument("--feeders", type=Path, help="the public feeders; without them their tables are kept")
    parser.add_argument("--pages-only", action="store_true", help="only rewrite the pages from the saved figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*NAMES, *ON_REQUEST}:
        parser.error(f"there is no experiment {min(unknown)}")
    out = arguments.out or (pages.ROOT / "build" / "results" if arguments.quick else pages.RESULTS)
    by_default = NAMES + ON_REQUEST if arguments.quick else NAMES
    for name in () if arguments.pages_only else arguments.names or by_default:
        if name in _NEED_FEEDERS and arguments.feeders is None:
            print(f"{name}: skipped, for want of --feeders")
        else:
            _run(name, out, arguments.quick, arguments.feeders)
    if out.resolve() == pages.RESULTS and not arguments.quick:
        for path, text in pages.render().items():
            path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
