"""Balance tests under a right score model, and under one that omits a square."""

from functools import partial

import numpy as np
import pandas as pd

import pstrat
from pstrat.datasets import simulate
from shared import repeat, save
from worlds import trial

SQUARE = "x1 + x2 + I(x1^2)"
FIVE = "x1 + x2 + x3 + x4 + x5"

#: Each case's world, its score model, and the functions that are checked.
CASES = {
    "right model, three strata, n = 500": (partial(trial, 500), "x1 + x2", SQUARE),
    "right model, three strata, n = 2,000": (partial(trial, 2000), "x1 + x2", SQUARE),
    "right model, two strata, n = 2,000": (
        partial(trial, 2000, design="strong"),
        "x1 + x2",
        SQUARE,
    ),
    "right model, the paper's monotone design, n = 500": (
        lambda rng: simulate(rng=rng),
        FIVE,
        FIVE,
    ),
    "right model, the paper's strong design, n = 500": (
        lambda rng: simulate("strong", rng=rng),
        FIVE,
        FIVE,
    ),
    "square omitted, three strata, n = 2,000": (
        partial(trial, 2000, square=0.7),
        "x1 + x2",
        SQUARE,
    ),
}


def analyse(name: str, rng: np.random.Generator) -> pd.DataFrame:
    world, covariates, checked = CASES[name]
    balance = pstrat.psmodel(f"~ {covariates} | s | z", world(rng)).fit_scores().balance(checked)
    rows = balance.tidy()
    rejects = {"t": rows["p_value"] < 0.05, "joint": balance.joint_test.pvalue < 0.05}
    return rows.assign(case=name, **{test: 100.0 * yes for test, yes in rejects.items()})


if __name__ == "__main__":
    rows = pd.concat(repeat(partial(analyse, name)) for name in CASES)
    each = rows.groupby(["case", "stratum", "covariate"], sort=False).agg(
        sd=("statistic", "std"), t=("t", "mean"), joint=("joint", "mean")
    )
    columns = {
        "least sd of t": ("sd", "min"),
        "most sd of t": ("sd", "max"),
        "least rejection %": ("t", "min"),
        "most rejection %": ("t", "max"),
        "joint rejection %": ("joint", "mean"),
    }
    save("balance", each.groupby("case", sort=False).agg(**columns).reset_index())
