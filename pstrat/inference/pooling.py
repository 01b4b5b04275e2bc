"""Rubin's rules for estimates from several imputed data sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pstrat.inference.estimates import Estimates, Link, check_alpha, statistic_facing_zero
from pstrat.inference.hypotheses import Wald, wald
from pstrat.numerics.tracing import Array

# Student's distribution is the normal one here, to the precision that matters.
_LARGE_DF = 1e12


@dataclass(frozen=True)
class PooledEstimates(Estimates):
    """`values` and `variances` are imputations by estimates, and `df` is the complete data's.

    `covariances` has a matrix for each imputation. Curves and grids do without it.
    """

    values: Array
    variances: Array
    covariances: Array | None = None

    @classmethod
    def of_errors(cls, values: Array, std_errors: Array, df: float) -> PooledEstimates:
        return cls(values.mean(axis=0), df, values, std_errors**2)

    @classmethod
    def of(cls, parts: Sequence[Estimates]) -> PooledEstimates:
        values, covariances = zip(*((p.value, p.covariance()) for p in parts), strict=True)
        return cls._of_matrices(np.array(values), np.array(covariances), parts[0].df)

    @classmethod
    def _of_matrices(cls, values: Array, covariances: Array, df: float) -> PooledEstimates:
        variances = np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0.0)
        return cls(values.mean(axis=0), df, values, variances, covariances)

    def linear(self, matrix: Array) -> Estimates:
        assert self.covariances is not None
        return self._of_matrices(
            self.values @ matrix.T, matrix @ self.covariances @ matrix.T, self.df
        )

    def covariance(self) -> Array:
        assert self.covariances is not None
        between = np.atleast_2d(np.cov(self.values, rowvar=False))
        return np.asarray(self.covariances.mean(axis=0) + self._inflation * between)

    def std_error(self) -> Array:
        return np.asarray(np.sqrt(self.variances.mean(axis=0) + self._added_variance()))

    def mapped(self, function: Link) -> Estimates:
        variances = self.variances * function.slope(self.values) ** 2
        return self.of_errors(function(self.values), np.sqrt(variances), self.df)

    def moved_to(self, value: Array) -> Estimates:
        return replace(self, value=value, values=self.values + (value - self.value))

    def own_df(self) -> Array:
        """Each estimate's degrees of freedom, by Barnard and Rubin (1999)."""
        added = self._added_share()
        with np.errstate(divide="ignore", over="ignore"):
            return self._below_complete((len(self.values) - 1) / added**2, added)

    def finite_df(self) -> Array:
        return np.asarray(np.minimum(self.own_df(), _LARGE_DF))

    def missing_information(self) -> Array:
        """The fraction of the information about each estimate that the missing values held."""
        added = self._added_share()
        return np.asarray(added + (1 - added) * 2 / (self.own_df() + 3))

    def interval(self, alpha: float) -> tuple[Array, Array]:
        margin = -special.stdtrit(self.finite_df(), check_alpha(alpha) / 2) * self.std_error()
        return self.value - margin, self.value + margin

    def critical_value(self, alpha: float) -> float:
        """That of the estimate with the fewest degrees of freedom, for a statement about all."""
        return -float(special.stdtrit(self.finite_df().min(), check_alpha(alpha) / 2))

    def cdf(self, t: Array) -> Array:
        return np.asarray(special.stdtr(self.finite_df(), t))

    def wald(self) -> Wald:
        """Test that all estimates are zero, by the D1 of Li, Raghunathan and Rubin (1991)."""
        assert self.covariances is not None
        within = self.covariances.mean(axis=0)
        scales = np.sqrt(np.diag(within))
        scales = np.where(scales > 0, scales, 1.0)
        variances, components = np.linalg.eigh(within / np.outer(scales, scales))
        kept = variances > 1e-10  # restrictions that repeat one another count once
        white = self.values / scales @ (components[:, kept] / np.sqrt(variances[kept]))
        increase = self._inflation * (white - white[0]).var(axis=0, ddof=1).mean()
        df, between_df = int(kept.sum()), int(kept.sum()) * (len(self.values) - 1)
        with np.errstate(divide="ignore", over="ignore"):
            if between_df > 4:
                df_denom = 4 + (between_df - 4) * (1 + (1 - 2 / between_df) / increase) ** 2
            else:
                df_denom = between_df * (1 + 1 / df) * (1 + 1 / increase) ** 2 / 2
        df_denom = self._below_complete(df_denom, increase / (1 + increase))
        chi2 = (white.mean(axis=0) ** 2).sum() / (1 + increase)
        return Wald(float(chi2), df, float(df_denom) if df_denom < _LARGE_DF else np.inf)

    @property
    def _inflation(self) -> float:
        return 1 + 1 / len(self.values)

    def _added_variance(self) -> Array:
        # Measured from the first, estimates that agree have no variance, not rounding error.
        return np.asarray(self._inflation * (self.values - self.values[0]).var(axis=0, ddof=1))

    def _added_share(self) -> Array:
        variance = self.std_error() ** 2
        noise = (1e-12 * self.value) ** 2 + 1e-28  # as where a curve is 1 in every imputation
        return np.asarray(self._added_variance() / np.where(variance > noise, variance, np.inf))

    def _below_complete(self, between_df: Array, added_share: Array) -> Array:
        """Keep the degrees of freedom below those that complete data would have had."""
        if np.isinf(self.df):
            return np.asarray(between_df)
        observed = (1 - added_share) * self.df * (self.df + 1) / (self.df + 3)
        with np.errstate(divide="ignore"):
            return np.asarray(1 / (1 / between_df + 1 / observed))


@dataclass(frozen=True)
class PooledAsymmetric(PooledEstimates):
    """Rubin's rules for each side of the `parts`' intervals by itself. An infinite end stays so."""

    parts: Sequence[Estimates] = ()

    def interval(self, alpha: float) -> tuple[Array, Array]:
        ends = np.array([part.interval(alpha) for part in self.parts])
        errors = (ends - self.values[:, None]) / self.parts[0].critical_value(alpha)
        below, above = np.sqrt((errors**2).mean(axis=0) + self._added_variance())
        critical = -special.stdtrit(self.finite_df(), alpha / 2)
        return self.value - critical * below, self.value + critical * above

    def statistic(self) -> Array:
        return statistic_facing_zero(self, -special.stdtrit(self.finite_df(), 0.025))


def joint_wald(estimates: Estimates) -> Wald:
    """Test that all estimates are zero, whether they are pooled or from one data set."""
    return estimates.wald() if isinstance(estimates, PooledEstimates) else wald(estimates)


def agreement_test(differences: Estimates) -> Wald:
    """`joint_wald`, allowing as Hotelling's T-squared does for a covariance from few clusters."""
    chi2, df, df_denom = test = joint_wald(differences)
    if np.isinf(differences.df):
        return test
    left = max(differences.df - df + 1, 1.0) / differences.df
    return Wald(chi2 * left, df, df_denom * left)
