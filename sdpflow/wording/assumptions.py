"""The conditions that a proof by the joint relaxation rests on, in words."""

import numpy as np

from sdpflow.errors import listing
from sdpflow.formulations.moment.model import JointSetting
from sdpflow.formulations.moment.region import GREATEST_SHARE, LEAST_SHARE

_BUSES_NAMED = 3


def _buses(settings: list[JointSetting], marks: list[np.ndarray]) -> str:
    """The buses of the free ports that any step marks; empty if there is none."""
    names: dict[str, None] = {}
    for setting, marked in zip(settings, marks, strict=True):
        problem = setting.network.problem
        free = setting.network.ports.port
        nodes = problem.demand.ports[free[marked[free]]].max(axis=1)
        names |= dict.fromkeys(problem.grid.terminals[node][0] for node in nodes.tolist())
    return listing(list(names), _BUSES_NAMED)


def domain_sentences(settings: list[JointSetting], angle_magnitudes: bool) -> list[str]:
    """Empty if the study's own limits bound every voltage that the cuts need."""
    sentences = []
    if buses := _buses(settings, [setting.domain.assumed.sum(axis=1) > 0 for setting in settings]):
        sentences.append(
            f"The proof takes the voltage across each load and device that the limits do not bound (at bus {buses}) "
            f"to lie between {LEAST_SHARE:g} and {GREATEST_SHARE:g} times its no-load value."
        )
    if buses := _buses(settings, [setting.domain.widened for setting in settings]):
        sentences.append(
            f"At bus {buses} that range is widened, to those multiples of the dispatch's voltage or of the limit."
        )
    if angle_magnitudes:
        sentences.append(
            f"The proof takes each voltage in an angle term that has no lower limit to be at least {LEAST_SHARE:g} "
            "times its no-load value."
        )
    return sentences
