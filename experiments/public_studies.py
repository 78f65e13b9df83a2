"""The project's studies on public feeders, which the experiments and the tests share.

Each file in `studies/` names its feeder within a folder of third-party feeders, which is not part of the project.
"""

import csv
import tomllib
from pathlib import Path

import sdpflow

_STUDIES = Path(__file__).parent / "studies"


def public_study(name: str, feeders: Path) -> sdpflow.Study:
    """Load a study, with its feeder from the folder `feeders`."""
    settings = tomllib.loads((_STUDIES / f"{name}.toml").read_text())
    settings["feeder"] = str(feeders / settings["feeder"])
    if "horizon" in settings:
        settings["horizon"]["profiles"] = str(_STUDIES / settings["horizon"]["profiles"])
    return sdpflow.load(settings)


def searched_optima() -> dict[str, str]:
    """Map each study to the best objective that SLSQP found over OpenDSS, or to "" if it found nothing feasible."""
    with (_STUDIES / "optima.csv").open() as file:
        return {row["study"]: row["best_objective"] for row in csv.DictReader(file)}


def best_settings() -> dict[str, float]:
    """Map each study with free taps and capacitors to the best objective that a search over OpenDSS found."""
    with (_STUDIES / "best-settings.csv").open() as file:
        return {row["study"]: float(row["objective"]) for row in csv.DictReader(file)}
