"""The work on each cone and the factorisation, in C. `compiled.py` calls it, and `build.py` compiles it.

- `scalars.c`, `second_order.c` and `semidefinite.c` are the kinds of cone, and `cones.c` runs through their batches.
- `factor.c` factorises the normal matrix, on the fronts that `ordering.c` finds and `tree.c` arranges.
- `matrices.h` and `panels.h` are the dense linear algebra on blocks and on fronts.
- `sparse.c` multiplies by A. It also serves the derivatives of a power flow, through `conic/many_solves.py`.
"""
