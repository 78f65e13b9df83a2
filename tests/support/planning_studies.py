"""Small studies with sized devices, real batteries and weighted steps."""

from random_feeders import small_study, two_bus

TWO_STREETS = """New Line.a phases=1 bus1=s.1 bus2=a.1 rmatrix=[.04] xmatrix=[.03] cmatrix=[0]
    New Line.b phases=1 bus1=s.1 bus2=b.1 rmatrix=[.04] xmatrix=[.03] cmatrix=[0]
    New Line.c phases=1 bus1=s.1 bus2=c.1 rmatrix=[.2] xmatrix=[.1] cmatrix=[0]
    New Load.a phases=1 bus1=a.1 kv=1 kw=900 kvar=300 vminpu=0.1
    New Load.b phases=1 bus1=b.1 kv=1 kw=100 kvar=20 vminpu=0.1"""
SOP = {"name": "sop", "buses": ["a", "b"], "kva": 600, "loss_coefficient": 0.005}
BATTERY = {"name": "ess", "bus": "t", "kva": 100, "kwh": 100, "q_min_kvar": 0, "q_max_kvar": 0}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}


def horizon(folder, keys=None, **columns):
    """A horizon whose columns are named as the keys that use them."""
    rows = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    (folder / "steps.csv").write_text("\n".join([",".join(columns), *rows]))
    named = {name: name for name in columns if name != "sun"}
    return {"profiles": [{"file": str(folder / "steps.csv"), "minutes": 60}], **named, **(keys or {})}


def market(folder, prices, battery, keys=None, objective=None, **columns):
    """A battery behind a line with next to no loss, so that the objective is Σ price × (200 kW − p) / 1000."""
    steps = horizon(folder, keys, price=prices, **columns)
    objective = objective or {"energy_cost": 1}
    return two_bus(folder, 1e-6, 1e-6, 200, 0, ess=[BATTERY | battery], horizon=steps, objective=objective)


def planned(folder, sops, keys=None, **settings):
    steps = horizon(folder, keys, load=[0.4, 1.0, 0.7], weight=[5, 1, 2])
    objective = {"loss": 1, "capital": 1}
    return small_study(folder, TWO_STREETS, sop=sops, horizon=steps, objective=objective, **settings)
