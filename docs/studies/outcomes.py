"""Each kind of outcome: its error on large data beside a naive analysis, and its coverage.

The naive analysis leaves out the covariates, except where a case names another.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

import pstrat
from shared import POPULATION, against, performance, repeat, save
from worlds import censored, dosed, incomplete, trial

X = "x1 + x2"


class Case(NamedTuple):
    """`estimand` takes a stratum's two potential outcomes; `analyse` takes data and covariates."""

    world: Callable
    estimand: Callable
    analyse: Callable
    naive: Callable | None = None


def fit(data: pd.DataFrame, x: str, s: str = "s", **options: object) -> pstrat.PSResults:
    return pstrat.psmodel(f"y ~ {x} | {s} | z", data, **options).fit()


def survival_fit(data: pd.DataFrame, x: str, **options: object) -> pstrat.PSResults:
    return pstrat.psmodel(f"Surv(time, event) ~ {x} | s | z", data, **options).fit(horizon=12)


def gap(summary: Callable) -> Callable:
    return lambda y1, y0: summary(y1) - summary(y0)


BINARY = partial(trial, outcome="binary")
INFORMATIVE = partial(censored, informative=True)
MEAN, RESTRICTED_MEAN = gap(np.mean), gap(lambda y: np.minimum(y, 12).mean())
CASES = {
    "risk ratio": Case(
        BINARY, lambda y1, y0: y1.mean() / y0.mean(), lambda d, x: fit(d, x).contrast()
    ),
    "odds ratio": Case(
        BINARY,
        lambda y1, y0: np.exp(logit(y1.mean()) - logit(y0.mean())),
        lambda d, x: fit(d, x).contrast("odds_ratio"),
    ),
    "distribution at 4": Case(
        trial, gap(lambda y: np.mean(y <= 4)), lambda d, x: fit(d, x).distribution(4)
    ),
    "median": Case(trial, gap(np.median), lambda d, x: fit(d, x).quantiles(0.5)),
    "missing at random (naive: dropped)": Case(
        incomplete, MEAN, partial(fit, missing="weight"), partial(fit, x=X)
    ),
    "missing and truncated (naive: dropped)": Case(
        partial(incomplete, truncated=True), MEAN, partial(fit, missing="weight"), partial(fit, x=X)
    ),
    "restricted mean (naive: censoring ignored)": Case(
        censored, RESTRICTED_MEAN, survival_fit, lambda d: survival_fit(d.assign(event=1), X)
    ),
    "restricted mean, Cox censoring (naive: independent)": Case(
        INFORMATIVE,
        RESTRICTED_MEAN,
        partial(survival_fit, censoring="x1"),
        partial(survival_fit, x=X),
    ),
    "survival at 9, Cox censoring (naive: independent)": Case(
        INFORMATIVE,
        gap(lambda y: np.mean(y > 9)),
        lambda d, x: survival_fit(d, x, censoring="x1").survival(9),
        lambda d: survival_fit(d, X).survival(9),
    ),
    "three doses": Case(dosed, MEAN, partial(fit, s="C(s)")),
}


def compared(results: pstrat.Results, truth: dict) -> pd.DataFrame:
    rows = against(results, truth)
    return rows[rows["arm"] == "difference"] if "arm" in rows else rows


def one_sample(name: str, truth: dict, rng: np.random.Generator) -> pd.DataFrame:
    return compared(CASES[name].analyse(CASES[name].world(1000, rng), X), truth)


def study(name: str, case: Case) -> dict:
    strata = case.world(*POPULATION).groupby("stratum")
    truth = {stratum: case.estimand(rows["y1"], rows["y0"]) for stratum, rows in strata}
    large = case.world(1_000_000, 0)
    naive = case.naive(large) if case.naive else case.analyse(large, "1")
    ours, theirs = (
        performance(compared(results, truth), ["stratum"])["bias"].abs().max()
        for results in (case.analyse(large, X), naive)
    )
    coverage = performance(repeat(partial(one_sample, name, truth), 5000), ["stratum"])["coverage"]
    return {
        "effect on": name,
        "largest error, n = 1,000,000": ours,
        "naive": theirs,
        "least coverage, n = 1,000": coverage.min(),
        "most coverage": coverage.max(),
    }


if __name__ == "__main__":
    save("outcomes", pd.DataFrame([study(*pair) for pair in CASES.items()]))
