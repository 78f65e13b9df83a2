"""Whether a topology is one of those that a study chooses among, as a check like those of the limits."""

import numpy as np

from sdpflow.formulations.checks import Check
from sdpflow.formulations.topologies.arcs import arcs_of
from sdpflow.study.decision import Configuration
from sdpflow.study.problem import Problem

RADIAL = "radial"


def check_radial(own: Problem, configuration: Configuration) -> Check:
    """A feeder's own topology may have a loop or a dead bus. It is then no rival of those that a proof covers."""
    breaks = np.array([float(not arcs_of(own).is_among_choices(configuration))])
    return Check(RADIAL, breaks, breaks, np.zeros(1), lambda _: ("topology", ""))
