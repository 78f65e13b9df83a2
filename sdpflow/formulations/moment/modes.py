"""The ports' voltages as a few modes of the whole feeder, and a local rest.

With the loads folded into the network, the ports' voltages move by δu = Z ξ. For any matrix U with a few columns,

    δu = U Uᴴ δu + (I − U Uᴴ) Z ξ.

An ellipsoid bounds the first part well. It bounds the second badly, since it lets one port among thousands use up all
of its room. So the second is bounded by the sum of what each port's own law allows.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sdpflow.conic.convex_form import Subspace

_MODES = 24
"""U has so many columns, which gave the least bound on the rest on IEEE 8500.

With more, the rest is spread over more ports, and its bound Σ |entry| |ξ| grows.
"""
_COLUMNS = 64
"""Z is made so many columns at a time, and only the moduli of its rest are kept."""
_ROUNDING = 1e-6
"""The rest is raised by this share, which covers the rounding of single precision."""
_MOST_KEPT = 8000
"""The rest of so many ports takes 256 MB. That of more is made anew whenever it is needed."""


class PortModes:
    """One step's modes. Where the ports are few, each is a mode of its own, and there is no rest."""

    def __init__(self, subspace: Subspace) -> None:
        self._count = subspace.B.shape[1]
        self.has_rest = not subspace.is_small
        self.shapes = np.eye(self._count) if subspace.is_small else _leading_shapes(subspace)
        """This is the matrix U, (ports, modes)."""
        self._response = subspace.response if self.has_rest else None

    def _rest_columns(self) -> Iterator[np.ndarray]:
        """Yield the moduli of (I − U Uᴴ) Z, a few columns at a time."""
        assert self._response is not None
        for first in range(0, self._count, _COLUMNS):
            Z = self._response(np.eye(self._count, min(_COLUMNS, self._count - first), -first))
            yield np.abs(Z - self.shapes @ (self.shapes.conj().T @ Z)).astype(np.float32)

    @cached_property
    def _kept_columns(self) -> list[np.ndarray]:
        return list(self._rest_columns())

    def most_rest(self, most_xi: np.ndarray) -> np.ndarray:
        """A bound on each port's rest, given one on each |ξ|."""
        columns = self._kept_columns if self._count <= _MOST_KEPT else self._rest_columns()
        parts = np.split(most_xi, range(_COLUMNS, self._count, _COLUMNS))
        return np.asarray(sum(block @ part for block, part in zip(columns, parts, strict=True)) * (1 + _ROUNDING))


def _leading_shapes(subspace: Subspace) -> np.ndarray:
    """The leading left singular vectors of Z, roughly, by Halko, Martinsson and Tropp's range finder."""
    sample = subspace.response(np.random.default_rng(0).normal(size=(subspace.B.shape[1], _MODES)))
    return np.asarray(np.linalg.qr(subspace.response(subspace.adjoint_response(sample)))[0])
