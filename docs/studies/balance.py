"""Balance and specification tests under a right score model, and one that omits a square."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import pstrat
from pstrat.datasets import simulate
from shared import against, by_stratum, performance, repeat, save
from worlds import ordinary, trial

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


def balance_table() -> pd.DataFrame:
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
    return each.groupby("case", sort=False).agg(**columns).reset_index()


def curved(n: int, rng: np.random.Generator, covariates: int, effect: float = 1.0) -> pd.DataFrame:
    """One-sided, with x1^2 in the scores and in the outcome. Both strata have this effect."""
    x, z = rng.normal(size=(covariates, n)), rng.permutation(n) % 2
    square = x[0] ** 2 - 1
    complies = rng.random(n) < expit(0.2 + 0.5 * x[0] + 0.4 * x[1] + 0.6 * square)
    y = rng.normal(x[0] + 0.5 * x[1] + 0.68 * square + effect * z)
    columns = {f"x{j + 1}": column for j, column in enumerate(x)}
    return pd.DataFrame({**columns, "z": z, "s": z * complies, "y": y})


def in_clusters(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Clusters of 10 to 50 rows are randomized whole. Their rows share x2, and comply alike."""
    cluster = np.repeat(np.arange(count), rng.integers(10, 51, count))
    x1, x3, own = rng.normal(size=(3, len(cluster)))
    x2, shared = rng.normal(size=(2, count))[:, cluster]
    complies = ndtr(0.5 * shared + 0.75**0.5 * own) < expit(0.5 * x1 + 0.3 * x2 - 0.3 * x3)
    z = (rng.permutation(count) % 2)[cluster]
    return pd.DataFrame(
        {"x1": x1, "x2": x2, "x3": x3, "z": z, "s": z * complies, "groups": cluster}
    )


def sampled(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """About n rows, drawn with chances of 0.15 to 0.7 that depend on the intermediate and x2."""
    world = ordinary(9 * n // 4, rng, SIDES["one-sided"], covariates=3)
    chance = np.where(world["s"], 0.25, 0.7) * np.where(world["x2"], 1.0, 0.6)
    return world.assign(weights=1 / chance)[rng.random(len(world)) < chance]


SIDES = {"one-sided": (0.5, 0.0, 0.5), "two-sided": (0.3, 0.35, 0.35)}
RIGHT = {
    f"{sides}, {count} covariates, n = {n:,}": partial(ordinary, n, shares=shares, covariates=count)
    for sides, shares in SIDES.items()
    for count in (3, 12)
    for n in (300, 2000)
} | {
    "one-sided, 40 clusters": partial(in_clusters, 40),
    "one-sided, sampling weights, n = 500": partial(sampled, 500),
}
WRONG = {
    "one-sided, 3 covariates, n = 2,000": partial(curved, 2000, covariates=3),
    "one-sided, 12 covariates, n = 2,000": partial(curved, 2000, covariates=12),
    "two-sided, 2 covariates, n = 2,000": partial(trial, 2000, square=0.7),
}


def model_of(world: pd.DataFrame, added: str = "") -> pstrat.PSModel:
    covariates = " + ".join(world.filter(regex="^x").columns)
    options = {name: name for name in ("groups", "weights") if name in world}
    return pstrat.psmodel(f"{'y' * ('y' in world)} ~ {covariates}{added} | s | z", world, **options)


def specification(model: str, name: str, rng: np.random.Generator) -> pd.DataFrame:
    world = (RIGHT if model == "right" else WRONG)[name](rng)
    balance = model_of(world).fit_scores().balance("x1")  # the test is the same for any formula
    rejects = balance.specification_test.pvalue < 0.05
    named = np.nan if model == "right" else 100.0 * (balance.worst_term == "I(x1^2)")
    found = {"rejection %": 100.0 * rejects, "names the square %": named}
    return pd.DataFrame([{"score model": model, "case": name, **found}])


def specification_table() -> pd.DataFrame:
    rows = pd.concat(
        repeat(partial(specification, model, name), samples)
        for model, cases, samples in (("right", RIGHT, 800), ("square omitted", WRONG, 150))
        for name in cases
    )
    return rows.groupby(["score model", "case"], sort=False).mean().reset_index()


def follow_advice(effect: float, rng: np.random.Generator) -> pd.DataFrame:
    world = curved(2000, rng, 3, effect)
    first = final = model_of(world).fit()
    if (balance := first.balance()).specification_test.pvalue < 0.05:
        final = model_of(world, f" + {balance.worst_term}").fit()
    truth = {"complier": effect, "never": effect}
    fits = {"as first written": first, "with the worst term": final}
    return pd.concat(against(fit, truth, effect=f"{effect:g}", model=m) for m, fit in fits.items())


def advice_table() -> pd.DataFrame:
    rows = pd.concat(repeat(partial(follow_advice, effect), 200) for effect in (1.0, 0.0))
    by = ["effect", "model"]
    return by_stratum(performance(rows, [*by, "stratum"]), by, ["bias", "coverage"])


if __name__ == "__main__":
    save("balance", balance_table())
    save("specification", specification_table())
    save("specification-advice", advice_table())
