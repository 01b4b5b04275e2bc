"""Sensitivity analysis at the true departure: bias on large data, and coverage at n = 2,000."""

from functools import partial

import numpy as np
import pandas as pd

import pstrat
from shared import POPULATION, against, performance, repeat, save
from worlds import FORMULA, associated, effects, trial

METHODS = ("adjusted", "weighting", "normalized", "multiply_robust")

#: Each departure's world, and the arguments of sensitivity() that describe it.
DEPARTURES = {
    "ratio eps (0.5, 2)": (
        partial(trial, scale="ratio", eps=(0.5, 2)),
        {"eps1": 0.5, "eps0": 2},
    ),
    "difference eps (-1, 1)": (
        partial(trial, eps=(-1, 1)),
        {"eps1": -1, "eps0": 1, "scale": "difference"},
    ),
    "odds eps (0.5, 2)": (
        partial(trial, outcome="binary", scale="odds", eps=(0.5, 2)),
        {"eps1": 0.5, "eps0": 2, "scale": "odds"},
    ),
    "xi 0.2": (partial(trial, xi=0.2), {"xi": 0.2}),
    "odds ratio 3": (partial(associated, odds_ratio=3), {"odds_ratio": 3}),
}


def analyse(name: str, n: int, truth: dict, rng: np.random.Generator) -> pd.DataFrame:
    world, point = DEPARTURES[name]
    model = pstrat.psmodel(FORMULA, world(n, rng))
    methods = METHODS[-1:] if point.get("scale") == "odds" else METHODS
    results = {method: model.fit(method).sensitivity(**point) for method in methods}
    rows = [against(r, truth, departure=name, method=m) for m, r in results.items()]
    if name.startswith("ratio"):
        published = model.fit().sensitivity(**point, as_published=True)
        rows.append(against(published, truth, departure=f"{name}, as published", method="adjusted"))
    return pd.concat(rows)


def worst(n: int, samples: int) -> pd.DataFrame:
    """Over the methods and strata, the largest bias and the range of coverage."""
    rows = pd.concat(
        repeat(partial(analyse, name, n, effects(world(*POPULATION))), samples)
        for name, (world, _) in DEPARTURES.items()
    )
    table = performance(rows, ["departure", "method", "stratum"])
    groups = table.assign(bias=table["bias"].abs()).groupby("departure", sort=False)
    return groups.agg(bias=("bias", "max"), low=("coverage", "min"), high=("coverage", "max"))


if __name__ == "__main__":
    large, usual = worst(1_000_000, 1), worst(2000, 1000)
    columns = {
        "largest error, n = 1,000,000": large["bias"],
        "least coverage, n = 2,000": usual["low"],
        "most coverage": usual["high"],
    }
    save("sensitivity", pd.DataFrame(columns).reset_index())
