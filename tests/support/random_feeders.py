"""Small studies with a closed form, and the seeded random ones that the experiments use too."""

import numpy as np

import sdpflow
from experiments.random_feeders import a_short_day, random_four_wire_study, random_study

__all__ = ["a_short_day", "random_four_wire_study", "random_study", "small_study", "two_bus", "two_bus_flow"]


def small_study(folder, lines, **settings):
    """A few lines of OpenDSS after an ideal 1 kV (phase to ground) source at bus "s": 1 pu is 1 ohm and 1000 kW."""
    head = f"New Circuit.small bus1=s basekv={3**0.5} r1=0 x1=1e-10 r0=0 x0=1e-10\n"
    (folder / "small.dss").write_text(head + lines)
    return sdpflow.load(folder / "small.dss", settings)


def two_bus(folder, r=0.02, x=0.04, kw=500, kvar=200, **settings):
    lines = f"""New Line.l phases=1 bus1=s.1 bus2=t.1 rmatrix=[{r}] xmatrix=[{x}] cmatrix=[0]
        New Load.p phases=1 bus1=t.1 kv=1 kw={kw} kvar={kvar} vminpu=0.1"""
    return small_study(folder, lines, **settings)


def two_bus_flow(r, x, p, q):
    """The closed form: the receiving voltage's magnitude, and the loss."""
    half = 0.5 - r * p - x * q
    squared = half + np.sqrt(half**2 - (r * r + x * x) * (p * p + q * q))
    return np.sqrt(squared), r * (p * p + q * q) / squared
