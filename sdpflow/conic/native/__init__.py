"""Private: a primal-dual interior-point method that keeps Hermitian blocks complex and works on them in batches.

method                    the loop, and when it stops
iterate, newton           one predictor-corrector step, and the Newton equations behind it
layout                    the program, sorted into batches and equilibrated
cones, semidefinite       the Nesterov-Todd scaling of each kind of cone
system, shares            the normal equations, and each cone's part of them
entrywise                 their factorisation for small blocks
frontal, ordering         their factorisation for large blocks
"""

from sdpflow.conic.native.method import solve

__all__ = ["solve"]
