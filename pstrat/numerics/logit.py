"""A multinomial logit whose category is seen only through a coarser label.

Row i, with label c, has likelihood ``sum_k mixing[k, c] * softmax(coefficients @ x_i)[k]``. An
identity `mixing` is the ordinary logit. Category 0 is the reference. The rows of `x` are the
constant and then whitened covariates.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from pstrat.numerics.bases import Basis, DenseBasis
from pstrat.numerics.linalg import eigenpairs_below, pairs, repaired_solve, row_blocks
from pstrat.numerics.newton import TOLERANCE, Surface, maximize_together
from pstrat.numerics.tracing import Array, Value, node, plain

_BOUNDARY_CURVATURE = 1e-9
# A resample's fit stops at this squared Newton decrement, far inside the resampling noise.
_REFIT_TOLERANCE = 1e-2


@dataclass(frozen=True)
class CoarsenedLogit:
    """A fitted logit. `rows` are the rows whose label says something about the category.

    If `penalized`, the fit maximizes the log-likelihood less the penalty of `penalty_matrix`.
    `information` then includes the penalty's Hessian, and `llf` leaves the penalty out.
    """

    mixing: Array
    rows: slice
    coefficients: Array
    llf: float = np.nan
    converged: bool = False
    information: Array | None = None
    penalized: bool = False

    @classmethod
    def fit(
        cls,
        mixing: Array,
        rows: slice,
        basis: Basis,
        labels: Array,
        weights: Array,
        penalized: bool = False,
        start: Array | None = None,
    ) -> CoarsenedLogit:
        """Maximize the likelihood. It is not concave, so the maximum is a local one.

        `start` holds coefficients of the whitened columns, and is zero by default.
        """
        start = np.zeros((len(mixing) - 1) * len(basis)) if start is None else start.ravel()
        unfitted = cls(mixing, rows, start, penalized=penalized)
        (fit,) = unfitted._maximize(basis.on(rows), labels[rows], weights[None, rows], TOLERANCE)
        assert fit.information is not None
        return replace(fit, information=basis.to_white(basis.to_white(fit.information).T).T)

    def refit(
        self, basis: Basis, labels: Array, weights: Array, count: int, exact: bool
    ) -> list[CoarsenedLogit]:
        """Fit again under each row of resampled weights, which stand for `count` observations."""
        drawn = self.rows.start + np.flatnonzero(weights[:, self.rows].any(axis=0))
        tolerance = TOLERANCE if exact else _REFIT_TOLERANCE / count
        fits = replace(self, coefficients=self._warm_start)._maximize(
            basis.on(drawn), labels[drawn], weights.take(drawn, axis=1), tolerance
        )
        return [replace(fit, information=None) for fit in fits]

    @property
    def objective(self) -> float:
        """The log-likelihood less its penalty, which is what the fit maximized."""
        if not self.penalized:
            return self.llf
        slopes = self.coefficients.reshape(len(self.mixing) - 1, -1)[:, 1:]
        spread = np.sum(slopes**2) - np.sum(slopes.sum(axis=0) ** 2) / len(self.mixing)
        return float(self.llf - spread / 2)

    @functools.cached_property
    def _warm_start(self) -> Array:
        # Where coefficients have diverged the gradient vanishes, so Newton's method cannot return.
        on_boundary = self.flat_directions().size > 0
        return np.zeros_like(self.coefficients) if on_boundary else self.coefficients

    def flat_directions(self) -> Array:
        """Directions of the coefficients in which the information is zero, one a row."""
        assert self.information is not None
        eigenvalues, directions = eigenpairs_below(self.information, _BOUNDARY_CURVATURE)
        flat: Array = directions[eigenvalues > -_BOUNDARY_CURVATURE]
        return flat

    def rows_below(self, chance: float, x: Array) -> Array:
        """The rows of `x` on which some category has less than this chance."""
        below = np.zeros(x.shape[1], dtype=bool)
        slopes = self.coefficients.reshape(-1, len(x))
        for rows in row_blocks(x.shape[1]):
            log_odds = slopes @ x[:, rows]
            highest, lowest = log_odds.max(axis=0, initial=0.0), log_odds.min(axis=0, initial=0.0)
            # The softmax's denominator is at most the number of categories times its largest term.
            near = np.flatnonzero(lowest - highest < np.log(chance * len(self.mixing)))
            denominator = np.logaddexp.reduce(log_odds[:, near], axis=0, initial=0.0)
            below[rows.start + near] = lowest[near] - denominator < np.log(chance)
        return below

    def traced(self, x: Array, labels: Array, weights: Value) -> Value:
        """The coefficients as a function of the case weights that they were fitted with."""
        assert self.information is not None
        inverse = repaired_solve(self.information, np.eye(len(self.information)))
        inverse /= plain(weights)[self.rows].sum()
        x, labels = x[:, self.rows], labels[self.rows]
        residuals = np.empty((len(self.mixing) - 1, len(labels)))
        for rows in row_blocks(len(labels)):
            mixing = self._mixing_of(labels[rows])
            prior, posterior, _ = _posteriors(
                self.coefficients[None], DenseBasis(x[:, rows]), mixing
            )
            residuals[:, rows] = (posterior - prior)[:, 0]

        def pullback(adjoint: Array) -> Array:
            solved = (adjoint @ inverse).reshape(-1, len(x))
            result = np.zeros((len(adjoint), plain(weights).size))
            informative = result[:, self.rows]
            for rows in row_blocks(len(labels)):
                by_category = (solved @ x[:, rows]).reshape(len(adjoint), len(residuals), -1)
                informative[:, rows] = np.einsum("kcn,cn->kn", by_category, residuals[:, rows])
            return result

        return node(self.coefficients, (weights, pullback))

    def _maximize(
        self, basis: Basis, labels: Array, weights: Array, tolerance: float
    ) -> list[CoarsenedLogit]:
        """A fit for each row of `weights`. Its information is left in `basis`."""
        sizes = weights.sum(axis=1)
        shares = weights / sizes[:, None].clip(1e-300)
        penalty = penalty_matrix(len(self.mixing), basis) if self.penalized else None

        def surfaces(active: list[int], points: Array) -> Iterable[Surface]:
            if not len(labels):  # a resample that lacks the arm
                return [Surface(np.nan, point, np.eye(len(point))) for point in points]
            own = shares if len(active) == len(shares) else shares[active]
            pieces = (
                _log_likelihood(points, basis.on(rows), self._mixing_of(labels[rows]), own[:, rows])
                for rows in row_blocks(len(labels), sharing=len(points))
            )
            llfs, gradients, curvatures = sums = next(pieces)
            for piece in pieces:
                for running_sum, term in zip(sums, piece, strict=True):
                    running_sum += term
            llfs[sizes[active] == 0] = np.nan
            gradients = gradients.swapaxes(0, 1).reshape(points.shape)
            informations = _informations(curvatures, len(self.mixing) - 1, basis.places)
            if penalty is not None:
                inverse_sizes = 1 / sizes[active].clip(1e-300)
                penalty_gradients = points @ penalty * inverse_sizes[:, None]
                llfs -= np.einsum("fp,fp->f", penalty_gradients, points) / 2
                gradients -= penalty_gradients
                informations += penalty * inverse_sizes[:, None, None]
            return map(Surface, llfs.tolist(), gradients, informations)

        starts = [basis.from_white(self.coefficients)] * len(weights)
        maxima = maximize_together(surfaces, starts, tolerance)
        return [
            CoarsenedLogit(
                self.mixing,
                self.rows,
                basis.to_white(point),
                llf * size + (0.0 if penalty is None else point @ penalty @ point / 2),
                converged,
                information,
                self.penalized,
            )
            for (point, llf, information, converged), size in zip(maxima, sizes, strict=True)
        ]

    def _mixing_of(self, labels: Array) -> Array:
        # Rows are sorted by label, so most blocks of a large sample need a single column.
        return self.mixing.take(labels[:1] if labels[0] == labels[-1] else labels, axis=1)


def penalty_matrix(categories: int, basis: Basis) -> Array:
    """The matrix P for which b'Pb / 2 is the penalty on the free coefficients b.

    The penalty is half the sum, over all categories, of the variance of the category's linear
    predictor less the mean predictor. It depends on no coding, scale or reference category.
    """
    constant = basis.from_white(np.eye(1, len(basis)))
    slopes = np.eye(len(basis)) - constant.T @ constant
    return np.kron(np.eye(categories - 1) - 1 / categories, slopes)


def category_probabilities(coefficients: Value, x: Array, prior: Array) -> dict[int, Value]:
    """The probability of each category that `prior` allows, its odds multiplied by `prior`.

    Only the allowed categories are compared, so scores that all vanish cannot give 0/0.
    """
    allowed = np.flatnonzero(prior)
    slopes = np.concatenate([np.zeros(len(x)), plain(coefficients)]).reshape(-1, len(x))[allowed]
    slopes[:, 0] += np.log(prior[allowed])  # the first row of x is the constant
    shares = slopes @ x
    for rows in row_blocks(x.shape[1]):
        block = shares[:, rows]
        block -= block.max(axis=0)
        np.exp(block, out=block)
        block /= block.sum(axis=0)

    def pullback(own: int, adjoint: Array) -> Array:
        result = np.zeros((len(adjoint), len(prior), len(x)))
        for other in set(range(len(allowed))) - {own}:
            for rows in row_blocks(x.shape[1]):
                cross_term = (adjoint[:, rows] * (shares[own, rows] * shares[other, rows])) @ x[
                    :, rows
                ].T
                result[:, allowed[other]] -= cross_term
                result[:, allowed[own]] += cross_term
        return result[:, 1:].reshape(len(adjoint), -1)

    return {
        int(category): node(shares[own], (coefficients, functools.partial(pullback, own)))
        for own, category in enumerate(allowed)
    }


def _posteriors(points: Array, basis: Basis, mixing: Array) -> tuple[Array, Array, Array]:
    """The free categories' probabilities before and after seeing the label, and its likelihood.

    `points` has a row of coefficients for each fit. Probabilities are categories by fits by rows.
    """
    odds = basis.predictors(points.reshape(len(points), -1, len(basis)).swapaxes(0, 1))
    reference: Array | float = 1.0
    if odds.max() > 300:  # exp would overflow
        largest = np.maximum(odds.max(axis=0), 0.0)
        odds -= largest
        reference = np.exp(-largest)
    np.exp(odds, out=odds)
    joint = odds * mixing[1:, None]
    denominator = functools.reduce(np.add, odds) + reference
    # The floor keeps a row with no weight and a likelihood of zero from giving 0/0.
    numerator = functools.reduce(np.add, joint) + (reference * mixing[0] + 1e-160)
    odds /= denominator
    joint /= numerator
    return odds, joint, np.divide(numerator, denominator, out=numerator)


def _log_likelihood(
    points: Array, basis: Basis, mixing: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """Each fit's log-likelihood, its gradient by category, and its information by pair of them."""
    prior, posterior, likelihood = _posteriors(points, basis, mixing)
    weighted_prior, weighted_posterior = prior * weights, posterior * weights
    residuals = weighted_posterior - weighted_prior
    first, second, _ = pairs(len(prior))
    curvatures = np.empty((len(first), *weights.shape))
    for curvature, j, k in zip(curvatures, first, second, strict=True):
        np.multiply(weighted_posterior[j], posterior[k], out=curvature)
        curvature -= weighted_prior[j] * prior[k]
        if j == k:
            curvature -= residuals[j]
    llfs = np.einsum("fn,fn->f", weights, np.log(likelihood, out=likelihood))
    return llfs, basis.sums(residuals), basis.packed_grams(curvatures)


def _informations(curvatures: Array, free: int, places: Array) -> Array:
    """Each fit's negative Hessian, from its entries by pair of categories and pair of columns."""
    blocks = curvatures.take(places, axis=-1)[pairs(free)[2]]
    size = free * len(places)
    return blocks.transpose(2, 0, 3, 1, 4).reshape(-1, size, size)
