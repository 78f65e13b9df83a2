"""The tolerances and budgets of a study."""

from typing import Annotated, Literal

from pydantic import Field

from sdpflow.network.record import Count, Positive, Record


class Options(Record):
    ratio_tolerance: Positive = 1e-6
    """The largest λ2/λ1 that is rank one."""
    gap_tolerance: Positive = 1e-4
    """The largest relative gap that attains the bound."""
    limit_tolerance: Positive = 1e-6
    """The largest violation, in per unit, that is feasible."""
    replay_tolerance: Positive = 1e-5
    """How far recovered phasors may be from the replay (pu), and from closing a loop (rad)."""
    load_laws: Literal["envelope", "tangent"] = "envelope"
    """With `"tangent"` the SDP replaces each load's envelope by the tangent of its law."""
    tighten: Annotated[int, Field(ge=0, le=20)] = 0
    """Rounds of bound tightening for the envelopes. Each costs two solves for each load concerned."""
    proof_solves: Annotated[int, Field(ge=0, le=10**6)] | None = None
    """The most programs that a proof may solve; by default it suits the study's size. It is for each step, unless the
    steps are coupled and no tap or capacitor is free."""
    proof_seconds: Positive | None = None
    """The time after which a proof starts no more solves. The result then depends on the machine."""
    polygon_sides: Annotated[int, Field(ge=4, le=1000)] | None = None
    """It makes each rating Brady's polygon in the linear and iterative models."""
    agreement: Positive = 1e-7
    max_iterations: Annotated[int, Field(ge=1, le=1000)] = 30
    """These say when the iterative model stops."""
    solver_tolerance: Positive | None = None
    solver_iterations: Count | None = None
    """These say when the solver stops; by default they are its own."""
    drop_islands: bool = False
    """An island with over 5 % of the load suggests a mistyped bus, and is refused unless this is true."""
