"""A population with the shares, effects and variances that a user asks for.

The strata follow a multinomial logit in x1. The outcome, or the normal variable whose sign is a
0/1 outcome, is a constant for the patient's (Z, S) cell plus terms of total variance 1. Strata
that share a cell share its constant, which makes principal ignorability hold.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pstrat.datasets.protocol import STRATA, Protocol
from pstrat.errors import PStratError
from pstrat.numerics.tracing import Array
from pstrat.strata import Cell

#: At this slope x1 all but decides the stratum, and the grid below still resolves the scores.
MAX_STRATA_SLOPE = 50.0
_GRID = np.linspace(-8, 8, 3201)
_DENSITY = special.softmax(-(_GRID**2) / 2)


@dataclass(frozen=True)
class Population:
    """`effects` has one entry for each of `STRATA`."""

    protocol: Protocol
    effects: tuple[float, ...]
    baseline: float
    strata_slope: float
    block_r2: float
    binary: bool

    def scores(self, x1: Array) -> Array:
        """Each stratum's probability, strata by rows."""
        shares = tuple(self.protocol.shares.values())
        intercepts = _intercepts(shares, self.strata_slope)
        return np.asarray(special.softmax(_log_odds(intercepts, self.strata_slope, x1), axis=0))

    @functools.cached_property
    def variances(self) -> tuple[float, float, float, float]:
        """Those of the covariates', the block's, the cluster's and the patient's own term."""
        r2, blocks, icc = self.protocol.r2, self.block_r2, self.protocol.icc
        if self.binary:
            threshold = float(special.ndtri(self.baseline))
            r2 *= self.baseline * (1 - self.baseline) * 2 * math.pi * math.exp(threshold**2)
            blocks, both = (_latent_correlation(v, self.baseline) for v in (blocks, blocks + icc))
            icc = both - blocks
        if r2 + blocks + icc >= 1:
            kind = f"a 0/1 outcome with a risk of {self.baseline:g} allows"
            raise PStratError(
                f"r2={self.protocol.r2:g}, icc={self.protocol.icc:g} and block_r2="
                f"{self.block_r2:g} are separate shares of the outcome's variance, and together "
                f"are more than {kind if self.binary else 'it allows'}. Use smaller ones."
            )
        return r2, blocks, icc, 1 - r2 - blocks - icc

    @functools.cached_property
    def constants(self) -> Array:
        """The constant of each cell, arms by levels of S.

        The strata link the cells in a chain, so each effect fixes one more constant.
        """
        target = self.protocol.stratum
        known = {STRATA[target].cells[1]: self._constant(target, self.baseline)}
        effects = dict(zip(STRATA, self.effects, strict=True))
        for name in dict.fromkeys([target, "complier", "always", "never"]):
            treated, control = STRATA[name].cells
            if not self.protocol.shares[name]:
                continue
            if treated in known:
                mean = self._mean(name, known[treated]) - effects[name]
                known[control] = self._constant(name, mean)
            else:
                if control not in known:  # no compliers link this stratum to the other
                    known[control] = self._constant(name, self.baseline)
                mean = self._mean(name, known[control]) + effects[name]
                known[treated] = self._constant(name, mean)
        return np.array([[known.get(Cell(z, s), 0.0) for s in (0, 1)] for z in (0, 1)])

    @functools.cached_property
    def _densities(self) -> dict[str, Array]:
        """The distribution of x1 on the grid, in each stratum that exists."""
        joint = zip(STRATA, self.scores(_GRID) * _DENSITY, strict=True)
        return {name: mass / mass.sum() for name, mass in joint if self.protocol.shares[name]}

    def _mean(self, stratum: str, constant: float) -> float:
        from_x1 = self.variances[0] / 2
        means = constant + math.sqrt(from_x1) * _GRID
        if self.binary:
            means = special.ndtr(means / math.sqrt(1 - from_x1))
        return float(self._densities[stratum] @ means)

    def _constant(self, stratum: str, mean: float) -> float:
        from scipy import optimize

        if not self.binary:
            return mean - self._mean(stratum, 0.0)
        if not 1e-9 < mean < 1 - 1e-9:
            raise PStratError(
                f"With baseline={self.baseline:g}, these effects give the stratum {stratum!r} a "
                f"risk of {mean:.3g}. The effects on a 0/1 outcome are risk differences: use ones "
                "that keep every risk between 0 and 1."
            )
        return float(optimize.brentq(lambda c: self._mean(stratum, c) - mean, -20, 20))


def _log_odds(intercepts: Array, slope: float, x1: Array) -> Array:
    # A larger x1 moves a patient from never, through complier, to always.
    return np.asarray(intercepts[:, None] + slope * np.outer([0, 1, -1], x1))


@functools.lru_cache(maxsize=64)
def _intercepts(shares: tuple[float, ...], slope: float) -> Array:
    """Those at which the scores average to the `shares`, by iterative scaling."""
    present = np.flatnonzero(shares)
    wanted = np.log(np.array(shares)[present])
    intercepts = np.full(len(shares), -np.inf)
    intercepts[present] = wanted
    while True:
        scores = special.softmax(_log_odds(intercepts, slope, _GRID)[present], axis=0)
        step = wanted - np.log(scores @ _DENSITY)
        if np.abs(step).max() < 1e-7:
            return intercepts
        intercepts[present] += step


def _latent_correlation(correlation: float, risk: float) -> float:
    """The correlation of two normal variables at which their 0/1 versions have this one."""
    from scipy import optimize

    if not 0 < correlation < 1:
        return correlation

    def excess(latent: float) -> float:
        discordant = 2 * special.owens_t(
            special.ndtri(risk), math.sqrt((1 - latent) / (1 + latent))
        )
        return float(1 - discordant / (risk * (1 - risk)) - correlation)

    return float(optimize.brentq(excess, -0.5, 1))
