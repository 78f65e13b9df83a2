"""MATPOWER's names for its columns, counted from 1, in the order in which each index function returns them."""


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


BUS_TYPES = _numbered("PQ PV REF NONE")
_BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
_BRANCH = (
    _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", first=14)
    | _numbered("ANGMIN ANGMAX", first=12)
    | _numbered("MU_ANGMIN MU_ANGMAX", first=20)
)
_GEN = (
    _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", first=22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", first=11)
)
_COST = _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST")

INDEX_FUNCTIONS = {"idx_bus": BUS_TYPES | _BUS, "idx_brch": _BRANCH, "idx_gen": _GEN, "idx_cost": _COST}
CONSTANTS = BUS_TYPES | _BUS | _BRANCH | _GEN | _COST
"""What `define_constants` defines."""
