"""Least squares and canonical GLMs on weighted rows, differentiable in weights and outcomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pstrat.numerics.absorbed import AbsorbedFactor
from pstrat.numerics.bases import Basis, DenseBasis, FactorBasis
from pstrat.numerics.linalg import gram, identified_basis, repaired_inverse, row_blocks
from pstrat.numerics.newton import Maximum, Surface, maximize
from pstrat.numerics.tracing import Array, Value, node, plain

_CACHE_ENTRIES = 2**17


def least_squares(x: Array | Basis, y: Value, weights: Value) -> Value:
    """Coefficients of each column of `y` on `x`; given a basis, on its whitened columns."""
    if isinstance(x, FactorBasis):
        return _absorbed_least_squares(x, y, weights)
    return _dense_least_squares(x.x if isinstance(x, DenseBasis) else x, y, weights)


def identified_count(basis: Basis, weights: Array) -> int:
    """How many coefficients these weighted rows identify."""
    if isinstance(basis, FactorBasis):
        return AbsorbedFactor(basis, weights).rank
    return len(identified_basis(basis.x, weights))


def _absorbed_least_squares(basis: FactorBasis, y: Value, weights: Value) -> Value:
    w, outcomes = plain(weights), plain(y)
    solve = AbsorbedFactor(basis, w).solve
    coefficients = solve(basis.sums(outcomes * w))

    def hat_rows(adjoint: Array) -> Array:
        return basis.predictors(solve(basis.from_white(adjoint)))

    return node(
        basis.to_white(coefficients),
        (weights, lambda a: hat_rows(a) * (outcomes - basis.predictors(coefficients))),
        (y, lambda a: hat_rows(a) * w),
    )


def _dense_least_squares(x: Array, y: Value, weights: Value) -> Value:
    w, outcomes = plain(weights), plain(y)
    basis = identified_basis(x, w)
    inverse = basis.T @ basis / w.sum()
    # Many long outcome columns cost more to weight than the covariates do.
    weighted_x = x * w if outcomes.size > max(x.size, _CACHE_ENTRIES) else None
    coefficients = (
        (outcomes * w) @ x.T if weighted_x is None else outcomes @ weighted_x.T
    ) @ inverse

    def by_weights(adjoint: Array) -> Array:
        result: Array = adjoint @ inverse @ x
        for rows in row_blocks(len(w)):
            fitted = coefficients @ x[:, rows]
            result[:, rows] *= np.subtract(outcomes[..., rows], fitted, out=fitted)
        return result

    def by_outcomes(adjoint: Array) -> Array:
        solved = adjoint @ inverse
        return np.asarray((solved @ x) * w if weighted_x is None else solved @ weighted_x)

    return node(coefficients, (weights, by_weights), (y, by_outcomes))


@dataclass(frozen=True)
class Family:
    """An exponential family with its canonical link."""

    link: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    cumulant: Callable[[Array], Array]
    variance: Callable[[Array], Array]

    def fit(self, x: Array, y: Value, weights: Value) -> Value:
        """Coefficients of each column of `y` on `x`."""
        w, outcomes = plain(weights), np.atleast_2d(plain(y))
        basis = identified_basis(x, w)
        # Scaling by the total weight and the mean outcome makes the tolerance a relative one.
        scales = w.sum() * np.maximum(outcomes @ w / w.sum(), 1.0)
        reduced = basis @ x
        fits = [
            self._maximize(reduced, *pair)
            for pair in zip(outcomes, w / scales[:, None], strict=True)
        ]
        coefficients = np.array([fit.point for fit in fits]) @ basis

        def hat_rows(adjoint: Array) -> Array:
            inverses = np.array([repaired_inverse(fit.information) for fit in fits])
            solved = ((adjoint @ basis.T)[:, None] @ inverses)[:, 0] / scales[:, None]
            result: Array = solved @ basis @ x
            return result

        return node(
            coefficients.reshape(*plain(y).shape[:-1], -1),
            (weights, lambda a: hat_rows(a) * (outcomes - self.mean(coefficients @ x))),
            (y, lambda a: hat_rows(a) * w),
        )

    def predict(self, coefficients: Value, x: Array) -> Value:
        linear = coefficients @ x
        mean = self.mean(plain(linear))
        return node(mean, (linear, lambda a: a * self.variance(mean)))

    def _maximize(self, x: Array, y: Array, weights: Array) -> Maximum:
        def surface(coefficients: Array) -> Surface:
            linear = coefficients @ x
            mean = self.mean(linear)
            return Surface(
                float(weights @ (y * linear - self.cumulant(linear))),
                x @ (weights * (y - mean)),
                gram(x, weights * self.variance(mean)),
            )

        start = np.zeros(len(x))
        start[0] = self.link(weights @ y / weights.sum())
        return maximize(surface, start)


BINOMIAL = Family(
    link=lambda mean: special.logit(np.clip(mean, 1e-15, 1 - 1e-15)),
    mean=special.expit,
    cumulant=lambda linear: np.logaddexp(0.0, linear),
    variance=lambda mean: mean * (1 - mean),
)
POISSON = Family(
    link=lambda mean: np.log(np.maximum(mean, 1e-15)),
    mean=np.exp,
    cumulant=np.exp,
    variance=lambda mean: mean,
)
