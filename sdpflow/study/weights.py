"""The objective's weights, given directly or by the analytic hierarchy process."""

from fractions import Fraction
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from sdpflow.errors import suggestion
from sdpflow.network.record import NonNegative, Positive, Record

# Saaty's consistency index of random matrices, by size. It levels off, so larger ones take the last.
_RANDOM_INDEX = {3: 0.58, 4: 0.90, 5: 1.12, 6: 1.24, 7: 1.32, 8: 1.41, 9: 1.45, 10: 1.49}


def _fraction(value: Any) -> Any:
    try:
        return float(Fraction(value)) if isinstance(value, str) else value
    except (ValueError, ZeroDivisionError):
        raise ValueError(f'"{value}" is not a number or a fraction such as "1/5"') from None


class Ahp(Record):
    """`matrix[i][j]` says how many times more `terms[i]` matters than `terms[j]`."""

    terms: tuple[str, ...]
    matrix: tuple[tuple[Annotated[Positive, BeforeValidator(_fraction)], ...], ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for term in self.terms:
            if term not in TERMS:
                raise ValueError(f'unknown term "{term}"{suggestion(term, TERMS)}')
        n = len(self.terms)
        if n == 0 or len(set(self.terms)) != n or [len(row) for row in self.matrix] != [n] * n:
            raise ValueError("needs distinct terms, and a square matrix with a row for each")
        matrix = np.array(self.matrix)
        if not np.allclose(matrix * matrix.T, 1, atol=0.02):
            raise ValueError("the matrix must be reciprocal: entry (j, i) is 1 over entry (i, j)")
        return self

    def priorities(self) -> tuple[dict[str, float], float]:
        """The principal eigenvector scaled to sum 1, and Saaty's consistency ratio."""
        values, vectors = np.linalg.eig(np.array(self.matrix))
        principal = np.argmax(values.real)
        n = len(self.terms)
        vector = np.abs(vectors[:, principal])
        ratio = (values[principal].real - n) / (n - 1) / _RANDOM_INDEX[min(n, max(_RANDOM_INDEX))] if n > 2 else 0.0
        return dict(zip(self.terms, (vector / vector.sum()).tolist(), strict=True)), float(ratio)


class Objective(Record):
    loss: NonNegative | None = None
    voltage_unbalance: NonNegative | None = None
    current_unbalance: NonNegative | None = None
    voltage_spread: NonNegative | None = None
    current_spread: NonNegative | None = None
    magnitude_balance: NonNegative | None = None
    angle_balance: NonNegative | None = None
    magnitude_match: NonNegative | None = None
    angle_match: NonNegative | None = None
    effort: NonNegative | None = None
    negative_sequence: NonNegative | None = None
    curtailment: NonNegative | None = None
    energy_cost: NonNegative | None = None
    capital: NonNegative | None = None
    operations: NonNegative | None = None
    ahp: Ahp | None = None

    @property
    def weights(self) -> dict[str, float]:
        """The terms in use. A weight given directly replaces the one from the pairwise matrix."""
        weights = self.ahp.priorities()[0] if self.ahp else {}
        weights |= {term: getattr(self, term) for term in TERMS if getattr(self, term) is not None}
        return {term: weight for term, weight in weights.items() if weight > 0}

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.weights:
            raise ValueError("needs at least one term with a weight above 0")
        return self


TERMS = tuple(name for name in Objective.model_fields if name != "ahp")
