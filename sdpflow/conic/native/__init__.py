"""Private: a primal-dual interior-point method that keeps Hermitian blocks complex and works on them in batches.

`layout` sorts and equilibrates the program, `cones` holds the Nesterov-Todd scalings, `system` forms and factorises
the normal equations, `newton` finds a search direction, and `method` is the loop.
"""

from sdpflow.conic.native.method import solve

__all__ = ["solve"]
