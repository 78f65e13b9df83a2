"""What nodal prices say of every candidate, with no further solve.

At prices y, a soft open point of rating r and loss coefficient A changes the objective by at least

    Σ over its links of   max over μ of   Σ over the link's converters of   r min(0, (w + μ) A − |y + μ|),

where w is the weight of loss and μ the price on the DC link. Any μ gives a bound. Reactive limits are left out, which
can only lower it. A weighted mean of two sets of prices gives a bound too, and often a far better one than either.
"""

import numpy as np

from sdpflow.workflows.site.pool import NO_CONVERTER, Pool, Screening

_HALVINGS = 14
"""The range of μ is halved so many times. The bound then errs, on the safe side, by 1e-4 of what the difference in
prices is worth."""
_BLENDS = (1.0, 0.5, 0.2, 0.05)
"""The weights at which new prices are tried against a candidate's best so far."""
_CHUNK = 500_000
"""The prices that are worked on at once."""


def least_change(
    y: np.ndarray, present: np.ndarray, rating: float, A: float, loss_weight: np.ndarray | float
) -> np.ndarray:
    """The formula above for each link. The last axis of y, and of the mask `present`, is the link's converters."""
    peaks = A / np.sqrt(1 - A**2) * np.abs(y.imag) - y.real  # the best μ for each converter alone
    low = np.where(present, peaks, peaks[..., :1]).min(axis=-1, keepdims=True)
    high = np.where(present, peaks, peaks[..., :1]).max(axis=-1, keepdims=True)
    for _ in range(_HALVINGS):
        mu = (low + high) / 2
        size = np.abs(y + mu)
        in_use = present & (size > (loss_weight + mu) * A)
        slopes = A - (y.real + mu) / np.maximum(size, np.finfo(float).tiny)
        rises = np.sum(slopes * in_use, axis=-1, keepdims=True) > 0
        low = np.where(rises, mu, low)
        high = np.where(rises, high, mu)
    mu = (low + high) / 2
    return np.asarray(rating * np.sum(present * np.minimum((loss_weight + mu) * A - np.abs(y + mu), 0.0), axis=-1))


class PriceBounds:
    """Keeps, for each candidate, the blend of all prices seen that bounds it best."""

    def __init__(self, pool: Pool, converters: np.ndarray) -> None:
        """`converters` is (candidates, links, converters on a link)."""
        self._pool = pool
        self._converters = converters
        self.bounds = np.full(len(converters), -np.inf)
        self._intercepts = np.zeros(len(converters))
        self._prices = np.zeros((len(converters), pool.problem.study.steps, *converters.shape[1:]), complex)

    def _blend(self, which: np.ndarray, intercept: float, prices: np.ndarray) -> None:
        """Blend new prices with those that each place has, and keep the blend where it bounds the place higher."""
        pool = self._pool
        present = (self._converters[which] != NO_CONVERTER)[:, None]
        new = prices[:, self._converters[which]].swapaxes(0, 1)
        loss_weights = pool.loss_weight * pool.problem.demand.weights[:, None, None]
        seen = np.isfinite(self.bounds[which])
        old = np.where(seen[:, None, None, None], self._prices[which], new)
        old_intercepts = np.where(seen, self._intercepts[which], intercept)
        for weight in _BLENDS if seen.any() else (1.0,):
            y = old + weight * (new - old)
            intercepts = old_intercepts + weight * (intercept - old_intercepts)
            changes = least_change(y, present, pool.rating, pool.sop.loss_coefficient, loss_weights)
            bounds = intercepts + changes.sum(axis=(1, 2))
            better = bounds > self.bounds[which]
            self.bounds[which[better]] = bounds[better]
            self._intercepts[which[better]] = intercepts[better]
            self._prices[which[better]] = y[better]

    def learn(self, screening: Screening, which: np.ndarray) -> None:
        """Raise the bounds of the candidates numbered `which`."""
        if screening.prices is None or not len(which):
            return
        for chunk in np.array_split(which, 1 + len(which) * self._prices[0].size // _CHUNK):
            self._blend(chunk, screening.intercept, screening.prices)
