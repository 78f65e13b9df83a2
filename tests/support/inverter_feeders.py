"""A short unbalanced feeder with one inverter, under each kind of InvControl."""

LOCAL = {"controls.inverters": "local"}
ON_CURVES = LOCAL | {"der": [{"name": "der", "bus": "b", "kva": 150}]}

_ON_LIMIT = "mode=voltvar refreactivepower=varmax"
UNITS = {
    "vars available": ("", "mode=voltvar"),
    "var priority": ("", _ON_LIMIT),
    "watt priority": ("wattpriority=yes", _ON_LIMIT),
    "unequal limits": ("kvarmax=400 kvarmaxabs=200", _ON_LIMIT),
    "injecting": ("kvarmax=400 kvarmaxabs=200", _ON_LIMIT, 0.96),
    "limit binds": ("kvarmax=400 kvarmaxabs=100", "mode=voltvar"),
    "limit above rating": ("kvarmax=2000 kvarmaxabs=2000", _ON_LIMIT, 1.05),
    "beyond the last point": ("", "mode=voltvar", 1.12),
    "cut out": ("irradiance=0.1", "mode=voltvar"),
    "cut out with its vars": ("irradiance=0.1 varfollowinverter=yes", "mode=voltvar"),
    "share of pmpp": ("%pmpp=80", "mode=voltwatt"),
    "share of available": ("irradiance=0.9 %pmpp=80", "mode=voltwatt voltwattyaxis=pavailablepu"),
    "share of the cap": ("%pmpp=80", "mode=voltwatt voltwattyaxis=pctpmpppu"),
    "share of kva": ("", "mode=voltwatt voltwattyaxis=kvaratingpu"),
    "power factor": ("pf=-0.95", "mode=voltwatt"),
    "fixed kvar": ("kvar=200", "mode=voltwatt"),
    "both curves": ("", "combimode=vv_vw"),
    "both on the limit": ("", "combimode=vv_vw refreactivepower=varmax"),
    "highest phase": ("", "mode=voltvar monvoltagecalc=max", 1.05),
    "lowest phase": ("", "combimode=vv_vw monvoltagecalc=min"),
    "one phase": ("phases=1 bus1=b.2 kv=7.1", "combimode=vv_vw", 1.02),
}
"""The unit's own properties, those of its control, and perhaps the source's voltage."""


def feeder_with(folder, unit, control, pu=1.08, more=""):
    """Write the script, and return its path. With no `control` the unit has none."""
    tight = "deltaq_factor=0.2 deltap_factor=0.2 varchangetolerance=1e-7 voltagechangetolerance=1e-8"
    tight += " activepchangetolerance=1e-7 eventlog=no"
    (folder / "master.dss").write_text(f"""clear
new circuit.t basekv=12.47 pu={pu} bus1=s
new line.l bus1=s bus2=b r1=0.4 x1=0.6 r0=1.2 x0=1.9 c1=0 c0=0 length=3 units=km
new load.b bus1=b kv=12.47 kw=1500 kvar=600 vminpu=0.5 vmaxpu=2
new load.one bus1=b.1 phases=1 kv=7.2 kw=500 vminpu=0.5 vmaxpu=2
new loadshape.sun npts=4 interval=6 mult=[0.5 1 0.8 0]
new pvsystem.unit bus1=b kv=12.47 kva=1000 pmpp=900 daily=sun vminpu=0.5 vmaxpu=2 {unit}
new xycurve.vv npts=4 xarray=[0.92 0.98 1.02 1.08] yarray=[0.8 0 0 -0.8]
new xycurve.vw npts=4 xarray=[0.5 1.03 1.10 1.5] yarray=[1 1 0.2 0.2]
{more}
{f"new invcontrol.ic vvc_curve1=vv voltwatt_curve=vw {tight} {control}" if control else ""}
set voltagebases=[12.47] maxcontroliter=1000 tolerance=1e-11 maxiterations=200
calcvoltagebases
""")
    return folder / "master.dss"
