"""Private: a primal-dual interior-point method that keeps Hermitian blocks complex and works on them in batches.

- `method` is the loop; `iterate` takes one predictor-corrector step, and `newton` holds the equations behind it.
- `layout` sorts the program into batches, and `system` solves and refines the normal equations.
- `algebra` says what those need done to the cones. `compiled` has the C in `kernel/` do it, and `batched` NumPy.

The other files serve `batched`:

- `cones` and `semidefinite` hold each batch's Nesterov-Todd scaling.
- `cone_rows` and `shares` give each cone's part of the normal equations.
- `entrywise` factorises them for small blocks, and `frontal`, in the order from `ordering`, for large ones.
- `reuse` keeps what the next program of the same pattern needs again.
"""

from sdpflow.conic.native.method import solve

__all__ = ["solve"]
