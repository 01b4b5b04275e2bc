"""Pooled intervals when a third of a covariate is missing at random, in simulated trials of 500."""

import inspect
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.imputation.mice import MICEData

import pstrat
from shared import POPULATION, against, performance, repeat, save, spans
from worlds import FORMULA, effects, trial

IMPUTATIONS, DONORS = 5, 3


def imputer(arm: pd.DataFrame, rng: np.random.Generator) -> MICEData:
    if "rng" in inspect.signature(MICEData).parameters:
        mice = MICEData(arm, rng=rng)
    else:  # older statsmodels draws from NumPy's global generator
        np.random.seed(rng.integers(2**31))  # noqa: NPY002
        mice = MICEData(arm)
    mice.set_imputer("x1", "y * s + x2", k_pmm=DONORS)
    return mice


def completed(data: pd.DataFrame, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    arms = {z: imputer(arm.drop(columns="z"), rng) for z, arm in data.groupby("z")}
    for _ in range(IMPUTATIONS):
        yield pd.concat(mice.next_sample().assign(z=z) for z, mice in arms.items())


def fit(data: pd.DataFrame) -> pstrat.PSResults:
    return pstrat.psmodel(FORMULA, data, score_model="penalized").fit()


def analyse(truth: dict[str, float], rng: np.random.Generator) -> pd.DataFrame:
    data = trial(500, rng)[["y", "s", "z", "x1", "x2"]]
    # The treated lose x1 where their outcome is high, and the controls where it is low.
    outcome = data["y"] - data.groupby("z")["y"].transform("mean")
    lost = rng.random(len(data)) < expit(-0.8 + 0.6 * outcome * (2 * data["z"] - 1))
    data["x1"] = data["x1"].mask(lost)
    fits = [fit(each) for each in completed(data, rng)]
    results = {
        "incomplete rows dropped": fit(data),
        "one imputation": fits[0],
        f"{IMPUTATIONS} imputations, pooled": pstrat.pool(fits),
    }
    return pd.concat(against(r, truth, analysis=name) for name, r in results.items())


if __name__ == "__main__":
    rows = repeat(partial(analyse, effects(trial(*POPULATION))), 500)
    table = performance(rows, ["analysis", "stratum"])
    save("imputation", spans(table, ["analysis"], ["bias", "coverage"]))
