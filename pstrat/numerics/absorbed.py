"""Least squares with a large factor, whose levels are absorbed by centring within them."""

from __future__ import annotations

import numpy as np

from pstrat.numerics.bases import FactorBasis
from pstrat.numerics.linalg import NO_VARIANCE, gram
from pstrat.numerics.tracing import Array


class AbsorbedFactor:
    """What some weighted rows identify in a `FactorBasis`, whose coefficients are used throughout.

    The rows may lack levels; `seen` marks those that they have. Within its levels a combination of
    the other columns may be constant too. As in
    `linalg.identified_basis`, the fit is then the one whose predictions vary least over the sample.
    """

    def __init__(self, basis: FactorBasis, weights: Array) -> None:
        self._size, self._constant, count = weights.sum(), basis.constant, len(basis.scales)
        shares = weights / self._size
        sums = basis.sums(np.vstack([basis.scales[basis.levels], basis.others]) * shares)[:, :count]
        self.seen = sums[0] > NO_VARIANCE
        self._inverse_sizes = np.divide(1, sums[0], out=np.zeros(count), where=self.seen)
        means = sums[1:] * self._inverse_sizes
        centred = basis.others - (means * basis.scales)[:, basis.levels]
        variances, axes = np.linalg.eigh(np.nan_to_num(gram(centred, shares)))
        directions, varies = np.hstack([-axes.T @ means, axes.T]), variances > NO_VARIANCE
        self._slopes = directions[varies] / np.sqrt(variances[varies])[:, None]
        unseen = directions[~varies]

        # A level that the rows lack varies least at the mean of the predictions.
        self._lacking = self._constant * np.append(~self.seen, np.zeros(len(means)))
        present = self._constant - self._lacking
        self._mean = present / (present @ present)
        self._free = self._filled(unseen)
        spread = self._free - np.outer(self._free @ self._constant, self._constant)
        self._excess = np.linalg.solve(spread @ spread.T, spread)

    @property
    def rank(self) -> int:
        return int(self.seen.sum()) + len(self._slopes)

    def solve(self, vectors: Array) -> Array:
        """The generalized inverse of X'WX, times each vector along the last axis."""
        vectors = vectors - vectors @ self._free.T @ self._excess
        vectors = vectors + (vectors @ self._lacking)[..., None] * self._mean
        solved, count = vectors @ self._slopes.T @ self._slopes, len(self.seen)
        solved[..., :count] += vectors[..., :count] * self._inverse_sizes
        solved = self._filled(solved)
        return np.asarray((solved - solved @ self._excess.T @ self._free) / self._size)

    def _filled(self, coefficients: Array) -> Array:
        return np.asarray(coefficients + (coefficients @ self._mean)[..., None] * self._lacking)
