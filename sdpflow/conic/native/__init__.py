"""Private: a primal-dual interior-point method that keeps Hermitian blocks complex and works on them in batches.

- `method` is the loop; `iterate` takes one predictor-corrector step, and `newton` holds the equations behind it.
- `layout` sorts the program into batches; `cones` and `semidefinite` hold each batch's Nesterov-Todd scaling.
- `system` is the normal equations; `cone_rows` and `shares` give each cone's part of them.
- `entrywise` factorises them for small blocks, and `frontal`, in the order from `ordering`, for large ones.
- `reuse` keeps what the next program of the same pattern needs again.
"""

from sdpflow.conic.native.method import solve

__all__ = ["solve"]
