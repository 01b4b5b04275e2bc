"""Sample size, power and the smallest detectable effect, from a standard error of s / sqrt(n)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pstrat.analyses.axes import read_axis
from pstrat.datasets.protocol import STRATA, Protocol, fraction
from pstrat.errors import PStratError, brief
from pstrat.inference.estimates import check_alpha

MAX_PLANS = 1_000
MAX_PATIENTS = 1e12
_NORMAL_DF = 1e7
#: So many standard errors out, only the estimate of the standard error is uncertain.
_CERTAIN_SHIFT = 300.0


class Plan(NamedTuple):
    """A trial of `n` patients has this `power` to find this `effect`."""

    effect: float
    n: float
    power: float


@dataclass(frozen=True)
class Precision:
    """How one estimate's standard error and degrees of freedom follow from the trial's size.

    The standard error is ``(spread + growth * |effect|) / sqrt(n)``. The degrees of freedom are
    ``df_rate * n - df_lost``, combined harmonically with a `df_limit` that no n can raise.
    Power counts only significance in the effect's direction, so it rises from alpha / 2.
    """

    spread: float
    growth: float = 0.0
    df_rate: float = math.inf
    df_lost: float = 0.0
    df_limit: float = math.inf

    @property
    def least_n(self) -> float:
        """The size that leaves one degree of freedom."""
        return (1 + self.df_lost) / self.df_rate

    def df(self, n: float) -> float:
        if math.isinf(self.df_rate):
            return self.df_limit
        return 1 / (1 / (self.df_rate * n - self.df_lost) + 1 / self.df_limit)

    def power(self, effect: float, n: float, alpha: float) -> float:
        return _power(math.sqrt(n) / self._noise(effect), alpha, self.df(n))

    def effect(self, n: float, power: float, alpha: float) -> float:
        """It is infinite if the standard error grows as fast as the effect."""
        room = math.sqrt(n) / _multiplier(power, alpha, self.df(n)) - self.growth
        return self.spread / room if room > 0 else math.inf

    def n(self, effect: float, power: float, alpha: float) -> float:
        root = _multiplier(power, alpha, self.df_limit) * self._noise(effect)
        if root > math.sqrt(MAX_PATIENTS):
            raise PStratError(
                f"No trial can detect effect={effect:g}, which would take more than "
                f"{MAX_PATIENTS:.0e} patients. Use the smallest effect that would matter."
            )
        if math.isinf(self.df_rate):
            return root**2
        return _least(lambda n: self.power(effect, n, alpha) - power, max(root**2, self.least_n))

    def _noise(self, effect: float) -> float:
        """One patient's standard error over the effect."""
        return self.spread / abs(effect) + self.growth


def _power(shift: float, alpha: float, df: float) -> float:
    """That of a t test, when the effect is `shift` standard errors."""
    if df > _NORMAL_DF:
        return float(special.ndtr(shift + special.ndtri(alpha / 2)))
    critical = -float(special.stdtrit(df, alpha / 2))
    if shift > _CERTAIN_SHIFT:
        ratio = shift / critical
        return float(special.chdtr(df, df * ratio * ratio))
    from scipy import stats

    with np.errstate(
        all="ignore"
    ):  # older SciPy sets floating-point flags on its way to the answer
        return float(stats.nct.sf(critical, df, shift))


def _multiplier(power: float, alpha: float, df: float) -> float:
    """The number of standard errors at which an effect is found with this power."""
    normal = float(special.ndtri(power) - special.ndtri(alpha / 2))
    if df > _NORMAL_DF:
        return normal
    return _least(lambda shift: _power(shift, alpha, df) - power, normal)


def _least(excess: Callable[[float], float], low: float) -> float:
    """The least value, from `low` up, at which a rising function is not below zero."""
    from scipy import optimize

    if excess(low) >= 0:
        return low
    while excess(2 * low) < 0:
        low *= 2
    return float(optimize.brentq(excess, low, 2 * low))


@dataclass(frozen=True)
class Question:
    """Values of two of a `Plan`'s fields. The third, which is to be found, has none."""

    effect: tuple[float, ...]
    n: tuple[float, ...]
    power: tuple[float, ...]
    alpha: float

    @classmethod
    def read(cls, effect: Any, n: Any, power: Any, alpha: float) -> Question:
        given = dict(zip(Plan._fields, (effect, n, power), strict=True))
        _require_one_unknown([name for name, value in given.items() if value is None])
        effects, sizes, powers = (_values(name, value) for name, value in given.items())
        return cls(effects, sizes, powers, float(check_alpha(alpha)))

    @property
    def unknown(self) -> str:
        return next(name for name in Plan._fields if not getattr(self, name))

    def __post_init__(self) -> None:
        if (count := math.prod(len(getattr(self, f)) or 1 for f in Plan._fields)) > MAX_PLANS:
            raise PStratError(
                f"These values make {count:,} plans, past the limit of {MAX_PLANS:,}. Use fewer."
            )
        if 0 in self.effect:
            raise PStratError(
                "No trial can detect effect=0: at any size, a test then rejects with chance alpha. "
                "Use the smallest effect that would matter."
            )
        for size in self.n:
            if not 2 <= size <= MAX_PATIENTS:
                raise PStratError(
                    f"n={size:g} is not valid. Use the number of patients in both arms together, "
                    f"from 2 to {MAX_PATIENTS:.0e}."
                )
        for power in self.power:
            if fraction("power", power) <= self.alpha:
                raise PStratError(
                    f"power={power:g} is no more than alpha={self.alpha:g}, the chance of "
                    "rejecting when there is no effect. Use a power such as 0.8 or 0.9."
                )

    def answers(self, precision: Precision) -> list[Plan]:
        """One plan for each combination of the given values, the later field varying faster."""
        if self.n and min(self.n) < precision.least_n * (1 - 1e-9):
            raise PStratError(
                f"n={min(self.n):g} leaves too few clusters or blocks to estimate a standard "
                f"error. n counts patients: use {math.ceil(precision.least_n - 1e-9):,} or more."
            )
        names = [name for name in Plan._fields if name != self.unknown]
        solve = getattr(precision, self.unknown)
        plans = []
        for values in itertools.product(*(getattr(self, name) for name in names)):
            given = dict(zip(names, values, strict=True))
            plans.append(Plan(**given, **{self.unknown: solve(**given, alpha=self.alpha)}))
        return plans


def _require_one_unknown(unknown: list[str]) -> None:
    if len(unknown) != 1:
        fault = " and ".join(unknown) + " are both missing" if unknown else "all three are given"
        raise PStratError(
            "Give two of effect, n and power, and the third is found; here "
            f"{'none is given' if len(unknown) == 3 else fault}. For a sample size, pass effect= "
            "and power=0.8."
        )


def _values(option: str, values: Any) -> tuple[float, ...]:
    if isinstance(values, bool | np.bool_):
        raise PStratError(f"{option}={brief(values)} is not valid. Use a number.")
    return () if values is None else tuple(read_axis(option, values, MAX_PLANS).tolist())


def assumed_precisions(protocol: Protocol) -> dict[tuple[str, ...], Precision]:
    """By method and case. An instrument finds the compliers' effect alone.

    Under ignorability, arm z adds E[e(X)^2 / p_z(X)] / (t_z pi^2) times the residual variance,
    where e is the stratum's score and p_z its cell's. The expectation is least, pi^2 / P_z, if
    neither depends on X, and greatest, pi, if e is always 0 or 1.
    """
    share, others = protocol.shares[protocol.stratum], protocol.cluster_size - 1
    residual, design_effect = 1 - protocol.r2, 1 + others * protocol.icc
    low = residual * design_effect
    # Covariates that vary only within clusters explain none of the variance between them.
    high = residual + others * min(protocol.icc, residual)
    arms = 1 / (protocol.treated * (1 - protocol.treated))
    cells = sum(
        1 / (protocol.arm_share(cell.arm) * protocol.cell_share(cell))
        for cell in STRATA[protocol.stratum].cells
    )
    squares = {
        ("ignorability", "optimistic"): (low * cells, 0.0),
        ("ignorability", "conservative"): (high * arms / share, 0.0),
    }
    if protocol.stratum == "complier":
        # The most that the variance of S within the arms can be (Bansak 2020).
        uptake = (1 - share**2) / 4 if protocol.treated == 0.5 else 1 / 4
        scale = arms / share**2
        squares["iv", "optimistic"] = (low * scale, 0.0)
        squares["iv", "conservative"] = (high * scale, uptake * design_effect * scale)
    # Each arm's mean takes a degree of freedom from the clusters.
    df = {"df_rate": 1 / protocol.cluster_size, "df_lost": 2.0} if others else {}
    return {key: Precision(math.sqrt(a), math.sqrt(b), **df) for key, (a, b) in squares.items()}


def observed_precision(std_error: float, n: float, df: float, own_df: float) -> Precision:
    """That of a fit to `n` patients, whose clusters and blocks keep their sizes as n grows.

    `own_df` is below `df` after multiple imputation, by a part that more patients do not restore.
    """
    shortfall = 1 / own_df - 1 / df
    return Precision(
        std_error * math.sqrt(n),
        df_rate=(df + 1) / n,
        df_lost=1.0,
        df_limit=1 / shortfall if shortfall > 0 else math.inf,
    )
