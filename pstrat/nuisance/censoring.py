"""Inverse probabilities of remaining uncensored, within one cell.

The model is Cox's proportional hazards in its grouped-time form (Prentice and Gloeckler 1978):
a row still at risk at the j-th censoring time is censored there with probability
``1 - exp(-h_j exp(b'x))``. It needs no correction for ties, and with no covariates it is the
Kaplan-Meier estimate. An event tied with a censoring comes first. Every sum over a risk set is a
cumulative sum, so time and memory grow with the rows and not with their square.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pstrat.numerics.linalg import gram, identified_basis, repaired_inverse
from pstrat.numerics.newton import Surface, maximize
from pstrat.numerics.tracing import Array, Value, clip, exp, node, plain

_MAX_HAZARD_STEPS = 100


def uncensored_weights(time: Array, event: Array, x: Array, weights: Value) -> Value:
    """One over each event's chance of having been seen, and zero for a censored row."""
    w = plain(weights)
    risk_sets = _RiskSets(time, event, w)
    if not risk_sets.size:
        return event
    slopes = identified_basis(x, w)[1:] @ x
    best = maximize(lambda b: _Fit(risk_sets, slopes, b).surface(), np.zeros(len(slopes)))
    fit = _Fit(risk_sets, slopes, best.point)
    exposure = node(fit.exposure, (weights, lambda a: fit.pullback(a) / w.sum()))
    # The cap only keeps rows with no weight finite.
    return exp(clip(exposure, 0.0, 50.0)) * event


def score_test(time: Array, event: Array, x: Array, weights: Array) -> tuple[float, int]:
    """Whether `x` predicts censoring: a chi-squared for each observation, and its degrees."""
    risk_sets, slopes = _RiskSets(time, event, weights), identified_basis(x, weights)[1:] @ x
    if not risk_sets.size:
        return 0.0, 0
    _, gradient, information = _Fit(risk_sets, slopes, np.zeros(len(slopes))).surface()
    return float(gradient @ repaired_inverse(information) @ gradient), len(slopes)


class _RiskSets:
    """Which censoring times each row outlived, and which one it was censored at."""

    def __init__(self, time: Array, event: Array, weights: Array) -> None:
        present = weights > 0
        # Censoring at the very end of follow-up hides no event that could be weighted up.
        self.censored = (event == 0) & present & (time < time[present].max(initial=-np.inf))
        times = np.unique(time[self.censored])
        self.size = len(times)
        self.weights = weights / weights.sum()
        self.outlived = np.searchsorted(times, time)
        self._by_position = sparse.csr_matrix(
            (np.ones(len(time)), (self.outlived, np.arange(len(time)))),
            shape=(self.size + 1, len(time)),
        )

    def over_censored(self, values: Array) -> Array:
        """At each censoring time, the sum over the rows censored then."""
        return self._grouped(values * self.censored)[..., :-1]

    def over_survivors(self, values: Array) -> Array:
        """At each censoring time, the sum over the rows that outlived it."""
        return np.cumsum(self._grouped(values)[..., :0:-1], axis=-1)[..., ::-1]

    def accumulated(self, by_time: Array) -> Array:
        """For each row, the sum over the times that it outlived."""
        sums = np.cumsum(by_time, axis=-1)
        padded = np.concatenate([np.zeros((*sums.shape[:-1], 1)), sums], axis=-1)
        return padded[..., self.outlived]

    def at_own_time(self, by_time: Array) -> Array:
        """For each censored row, the value at its censoring time."""
        return by_time[..., np.minimum(self.outlived, self.size - 1)]

    def _grouped(self, values: Array) -> Array:
        return np.asarray(self._by_position @ values.T).T


class _Fit:
    """The model at given slopes, with the baseline hazards that suit them best."""

    def __init__(self, sets: _RiskSets, x: Array, slopes: Array) -> None:
        self.sets, self.x = sets, x
        w, self.risk = sets.weights, np.exp(slopes @ x)
        at_risk = sets.over_survivors(w * self.risk)
        self.hazards = self._baseline(at_risk)
        self.exposure = self.risk * sets.accumulated(self.hazards)
        self.own_hazard, self.own_slope, own_curvature = self._own_terms(self.hazards)
        self.hazard_information = self.hazards * at_risk + sets.over_censored(w * own_curvature)
        # How the log hazards follow the slopes; eliminating them leaves a small matrix.
        cross = self.hazards * sets.over_survivors(x * (w * self.risk))
        cross += sets.over_censored(x * (w * own_curvature))
        self.follow = cross / self.hazard_information
        self.information = gram(x, w * (self.exposure + own_curvature)) - self.follow @ cross.T

    def surface(self) -> Surface:
        w, censored = self.sets.weights, self.sets.censored
        height = w[censored] @ np.log(-np.expm1(-self.own_hazard[censored])) - w @ self.exposure
        gradient = self.x @ (w * (self.own_slope - self.exposure))
        return Surface(float(height), gradient, self.information)

    def pullback(self, adjoint: Array) -> Array:
        """Carry an adjoint of the rows' exposures back to their normalized weights."""
        sets = self.sets
        by_hazard = self.hazards * sets.over_survivors(adjoint * self.risk)
        by_slope = (adjoint * self.exposure) @ self.x.T - by_hazard @ self.follow.T
        slope_step = by_slope @ repaired_inverse(self.information)
        hazard_step = by_hazard / self.hazard_information - slope_step @ self.follow
        result: Array = (
            self.own_slope * sets.at_own_time(hazard_step)
            - self.risk * sets.accumulated(self.hazards * hazard_step)
            + (slope_step @ self.x) * (self.own_slope - self.exposure)
        )
        return result

    def _own_terms(self, hazards: Array) -> tuple[Array, Array, Array]:
        """A censored row's hazard, and the slope and curvature of its log-likelihood in its log."""
        hazard = np.clip(self.risk * self.sets.at_own_time(hazards), 1e-300, 500.0)
        slope = self.sets.censored * hazard / np.expm1(hazard)
        return hazard, slope, slope * (slope + hazard - 1)

    def _baseline(self, at_risk: Array) -> Array:
        # Each score equation is convex and this start lies below its root, so Newton's steps
        # rise to it.
        sets, w = self.sets, self.sets.weights
        hazards: Array = sets.over_censored(w) / (at_risk + sets.over_censored(w * self.risk) / 2)
        for _ in range(_MAX_HAZARD_STEPS):
            hazard, slope, _ = self._own_terms(hazards)
            excess = sets.over_censored(w * slope) - hazards * at_risk
            growth = excess / sets.over_censored(w * slope * (slope + hazard))
            hazards = hazards * (1 + growth)
            if not np.abs(growth).max() > 1e-12:
                break
        return hazards
