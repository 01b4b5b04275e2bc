"""Simulated studies with a known truth, for the scripts here and for the tests.

Each function takes a size and a seed. Beside what a study would show, its frame has ``stratum``
and the potential outcomes ``y1`` and ``y0``.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy.special import expit, logit, softmax

STRATA = np.array(["complier", "always", "never", "defier"])
S1, S0 = np.array([1, 1, 0, 0]), np.array([0, 1, 0, 1])
FORMULA = "y ~ x1 + x2 | s | z"

#: Each design's share of the softmax for complier, always, never and defier.
DESIGNS = {
    "monotone": (1, 1, 1, 0),
    "strong": (1, 0, 1, 0),
    "mirror": (1, 1, 0, 0),
    "decreasing": (0, 1, 1, 1),
}


def effects(world: pd.DataFrame) -> dict[str, float]:
    """Each stratum's average effect among these rows."""
    return (world["y1"] - world["y0"]).groupby(world["stratum"]).mean().to_dict()


def trial(
    n: int,
    rng: object,
    design: str = "monotone",
    *,
    xi: float = 0.0,
    outcome: str = "normal",
    scale: str = "difference",
    eps: tuple[float, float] = (0.0, 0.0),
    square: float = 0.0,
) -> pd.DataFrame:
    """A randomized trial. `eps` breaks ignorability; `square` puts x1^2 into the scores."""
    rng = np.random.default_rng(rng)
    x1, x2 = _covariates(n, rng)
    shares = np.array(DESIGNS[design]) + np.array([-1, 0, 0, 1]) * xi / (1 + xi)
    switch = 0.6 + square * (x1**2 - 1)
    log_odds = [switch, -0.2 + 0.6 * x1 + 0.4 * x2, 0.1 - 0.7 * x1 + 0.3 * x2, switch]
    u = _draw(softmax(log_odds, axis=0) * shares[:, None], rng)
    # A mean depends on the stratum only through its cell, which is principal ignorability.
    means = np.array([4 + x1 + 0.5 * x2 + S1[u], 3 + 0.3 * x1 + 0.5 * x2 + 0.5 * S0[u]])
    if outcome == "binary":
        means = expit(0.6 * (means - 4.5))
    by = np.array(eps)[:, None]
    tilted = {
        "difference": lambda: means + by,
        "ratio": lambda: means * by,
        "odds": lambda: expit(logit(means) + np.log(by)),
    }[scale]()
    means = np.where(u == (3 if design == "decreasing" else 0), tilted, means)
    draw = {"normal": rng.normal, "count": rng.poisson, "binary": lambda p: rng.binomial(1, p)}
    return _observe(x1, x2, u, rng.permutation(n) % 2, draw[outcome](means))


def associated(n: int, rng: object, odds_ratio: float) -> pd.DataFrame:
    """No monotonicity: S(1) and S(0) follow logits, joined by an odds ratio."""
    rng = np.random.default_rng(rng)
    x1, x2 = _covariates(n, rng)
    p1, p0 = expit(0.5 + 0.7 * x1), expit(-0.3 + 0.3 * x1 + 0.3 * x2)
    # The joint probability by bisection, so that it owes nothing to the package's formula.
    low, high = np.maximum(p1 + p0 - 1, 0), np.minimum(p1, p0)
    for _ in range(30):
        both = (low + high) / 2
        small = both * (1 - p1 - p0 + both) < odds_ratio * (p1 - both) * (p0 - both)
        low, high = np.where(small, both, low), np.where(small, high, both)
    u = _draw(np.array([p1 - both, both, 1 - p1 - p0 + both, p0 - both]), rng)
    means = [4 + x1 + S1[u], 3 + 0.3 * x1 + 0.5 * S0[u]]
    return _observe(x1, x2, u, rng.permutation(n) % 2, rng.normal(means))


def observational(n: int, rng: object, wrong: Collection[str] = ()) -> pd.DataFrame:
    """Confounded treatment. Each model in `wrong` holds x1^2, which `FORMULA` leaves out."""
    rng = np.random.default_rng(rng)
    x1, x2 = _covariates(n, rng)
    hidden = {m: (x1**2 - 1) * (m in wrong) for m in ("propensity", "score", "outcome")}
    z = rng.binomial(1, expit(0.4 * x1 - 0.3 * x2 + 0.6 * hidden["propensity"]))
    p1, p0 = (expit(side * (1 + 0.5 * hidden["score"]) + 0.4 * x1) for side in (1, -1))
    u = _draw(np.array([p1 - p0, p0, 1 - p1]), rng)
    means = [
        4 + x1 + S1[u] + 1.5 * hidden["outcome"],
        3 + 0.3 * x1 + 0.5 * (S0[u] + hidden["outcome"]),
    ]
    return _observe(x1, x2, u, z, rng.normal(means))


def clustered(n: int, rng: object, size: int = 30) -> pd.DataFrame:
    """Clusters of `size` rows are randomized whole, and each shifts its rows' outcomes."""
    rng = np.random.default_rng(rng)
    world, cluster, count = trial(n, rng), np.arange(n) // size, -(-n // size)
    outcomes = world[["y1", "y0"]].to_numpy().T + rng.normal(0, 0.5, count)[cluster]
    u = pd.Index(STRATA).get_indexer(world["stratum"])
    z = (rng.permutation(count) % 2)[cluster]
    return _observe(world["x1"], world["x2"], u, z, outcomes).assign(cluster=cluster)


def blocked(
    blocks: int,
    rng: object,
    size: int = 2,
    *,
    cluster: int = 1,
    unequal: bool = False,
    effect: float = 1.0,
    confounded: bool = False,
) -> pd.DataFrame:
    """Blocks of `size` units, each of `cluster` rows. Only compliers have an `effect`.

    Blocks differ much in their outcomes. If `unequal`, those with higher ones treat more of their
    units. If `confounded`, they also have more of the always stratum.
    """
    rng = np.random.default_rng(rng)
    unit = np.repeat(np.arange(blocks * size), cluster)
    block, level = unit // size, np.sort(rng.normal(size=blocks))
    treated = (
        np.linspace(0.2, 0.8, blocks).round(1) * size if unequal else np.full(blocks, size / 2)
    )
    places = rng.random((blocks, size)).argsort(axis=1)
    z = (places < treated[:, None].round()).ravel()[unit] * 1
    x1, x2 = _covariates(len(unit), rng)
    shift = 0.6 * x1 + level[block] * confounded
    u = _draw(softmax([0.6 + 0 * x1, -0.2 + shift + 0.4 * x2, 0.1 - shift + 0.3 * x2], axis=0), rng)
    shared = 1.5 * level[block] + rng.normal(0, 0.5 * (cluster > 1), blocks * size)[unit]
    untreated = rng.normal(x1 + 0.5 * x2 + shared)
    outcomes = np.array([untreated + effect * S1[u], untreated + effect * S0[u]])
    return _observe(x1, x2, u, z, outcomes).assign(block=block, cluster=unit)


def several(n: int, rng: object, effect: float = 0.0, clusters: int | None = None) -> pd.DataFrame:
    """Placebo, a low and a high dose, and four outcomes whose noise is correlated 0.7.

    `effect` is that of S itself. With `clusters`, that many sites are randomized whole.
    """
    rng = np.random.default_rng(rng)
    world, site = trial(n, rng), np.arange(n) % (clusters or 60)
    arm = rng.permutation(clusters)[site] % 3 if clusters else rng.permutation(n) % 3
    u = pd.Index(STRATA).get_indexer(world["stratum"])
    s = np.where(arm > 0, S1[u], S0[u])
    shared = 0.7**0.5 * rng.normal(size=n) + rng.normal(0, 0.3, site.max() + 1)[site]
    mean = 0.5 * world["x1"] + 0.3 * world["x2"] + effect * s + shared
    outcomes = {f"y{j}": mean + rng.normal(0, 0.3**0.5, n) for j in range(1, 5)}
    names = np.array(["placebo", "low", "high"])[arm]
    return world[["x1", "x2"]].assign(**outcomes, s=s, arm=names, site=site, block=site % 6)


def complying_clusters(count: int, rng: object, share: float = 0.2) -> pd.DataFrame:
    """Clusters of 15 rows are randomized whole, and comply whole. Treatment does nothing."""
    rng = np.random.default_rng(rng)
    cluster = np.repeat(np.arange(count), 15)
    x1, x2 = _covariates(len(cluster), rng)
    z = rng.permutation(count) % 2
    places = np.where(z, z.cumsum(), (1 - z).cumsum())
    u = np.where(places <= share * count / 2, 0, 2)[cluster]
    y = rng.normal(x1 + rng.normal(0, 0.7, count)[cluster])
    return _observe(x1, x2, u, z[cluster], np.array([y, y])).assign(cluster=cluster)


def unequal_clusters(count: int, rng: object) -> pd.DataFrame:
    """`count` clusters of 10 to 120 rows, 46 on average, are randomized whole."""
    rng = np.random.default_rng(rng)
    sizes = np.resize(np.geomspace(10, 120, min(count, 20)).round().astype(int), count)
    cluster = np.repeat(np.arange(count), sizes)
    world = trial(len(cluster), rng)
    outcomes = world[["y1", "y0"]].to_numpy().T + rng.normal(0, 0.5, count)[cluster]
    u = pd.Index(STRATA).get_indexer(world["stratum"])
    z = (rng.permutation(count) % 2)[cluster]
    return _observe(world["x1"], world["x2"], u, z, outcomes).assign(cluster=cluster)


def ordinary(
    n: int,
    rng: object,
    shares: tuple[float, float, float] = (0.3, 0.35, 0.35),
    *,
    covariates: int = 5,
    effect: float = 1.0,
    outcome: str = "normal",
    eps1: float = 0.0,
) -> pd.DataFrame:
    """A trial with many covariates, and about these shares of complier, always and never.

    The second covariate is binary, and only the first three matter. A normal outcome has a noise
    deviation of 1, a "skewed" one is lognormal, and a "rare" one has about 5% events.
    """
    rng = np.random.default_rng(rng)
    x = rng.normal(size=(covariates, n))
    x[1] = x[1] > 0
    slopes = np.array([[0.0, 0.0, 0.0], [0.5, 0.4, -0.3], [-0.5, 0.2, 0.3]])
    u = _draw(
        np.array(shares)[:, None]
        * np.exp(slopes @ (x[:3] - [[0], [0.5], [0]]) - [[0], [0.2], [0.2]]),
        rng,
    )
    baseline = 0.6 * x[0] + 0.4 * x[1] - 0.3 * x[2]
    means = np.array(
        [baseline + 0.2 * x[0] + effect * S1[u] + eps1 * (u == 0), baseline + 0.3 * S0[u]]
    )
    draw = {
        "normal": lambda: rng.normal(means),
        "skewed": lambda: np.exp(rng.normal(0.5 * means)),
        "rare": lambda: rng.binomial(1, expit(0.5 * means - 3.3)),
    }
    world = _observe(x[0], x[1], u, rng.permutation(n) % 2, draw[outcome]())
    return world.assign(**{f"x{j + 1}": x[j] for j in range(2, covariates)})


def incomplete(n: int, rng: object, truncated: bool = False) -> pd.DataFrame:
    """Outcomes missing at random given z, s and x1, and curved in x1 so that dropping is biased."""
    rng = np.random.default_rng(rng)
    world = trial(n, rng)
    world["y1"] += world["x1"] ** 2
    world["y"] = world["y1"].where(world["z"] == 1, world["y0"])
    seen = rng.random(n) < expit(0.8 + 0.3 * world["s"] + world["x1"] * (1.2 * world["z"] - 0.4))
    return world.assign(y=world["y"].where(seen & ((world["s"] == 1) | (not truncated))))


def unrecorded(n: int, rng: object, design: str = "monotone") -> pd.DataFrame:
    """The intermediate is missing at random given z, x1 and the outcome."""
    rng = np.random.default_rng(rng)
    world = trial(n, rng, design)
    seen = rng.random(n) < expit(1.5 + 0.3 * world["x1"] - 0.6 * (world["y"] - 4) * world["z"])
    return world.assign(s=world["s"].where(seen))


def censored(n: int, rng: object, informative: bool = False) -> pd.DataFrame:
    """Survival in whole months, so ties are common. `informative` censoring depends on x1."""
    rng = np.random.default_rng(rng)
    world = trial(n, rng)
    x1, u = world["x1"].to_numpy(), pd.Index(STRATA).get_indexer(world["stratum"])
    rates = np.exp([-2.7 + 0.7 * x1 - 0.4 * S1[u], -2.5 + 0.5 * x1 - 0.2 * S0[u]])
    world = _observe(x1, world["x2"], u, world["z"], np.ceil(rng.exponential(1 / rates)))
    leaves = np.exp(-3.4 + 0.6 * world["z"] + 0.2 * world["s"] + 0.7 * x1 * informative)
    last_seen = np.minimum(np.ceil(rng.exponential(1 / leaves)), 24)
    return world.assign(time=np.minimum(world["y"], last_seen), event=(world["y"] <= last_seen) * 1)


def followed(n: int, rng: object, dropout: float = 0.0) -> pd.DataFrame:
    """Weibull survival times with no ties. `dropout` is x1's log hazard ratio of censoring."""
    rng = np.random.default_rng(rng)
    world = trial(n, rng)
    x1, x2, u = (
        world["x1"].to_numpy(),
        world["x2"].to_numpy(),
        pd.Index(STRATA).get_indexer(world["stratum"]),
    )
    rates = np.exp([-3.3 + 0.7 * x1 - 0.3 * x2 - 0.5 * S1[u], -3.0 + 0.4 * x1 - 0.2 * S0[u]])
    world = _observe(x1, x2, u, world["z"], rng.exponential(1 / rates) ** (1 / 1.3))
    last_seen = np.minimum(rng.exponential(1 / np.exp(-3.4 + 0.4 * world["z"] + dropout * x1)), 24)
    return world.assign(time=np.minimum(world["y"], last_seen), event=(world["y"] <= last_seen) * 1)


def measured_late(n: int, rng: object, design: str = "strong", harm: float = 1.0) -> pd.DataFrame:
    """A drug that does nothing. S is measured at month 2, and about 10% die before then.

    `harm` multiplies the treated arm's hazard until that month.
    """
    rng = np.random.default_rng(rng)
    world = trial(n, rng, design)
    x1, u = world["x1"].to_numpy(), pd.Index(STRATA).get_indexer(world["stratum"])
    untreated = rng.exponential(1 / np.exp(-3.05 + 0.5 * x1))
    treated = np.where(untreated < 2 * harm, untreated / harm, untreated - 2 * (harm - 1))
    world = _observe(x1, world["x2"], u, world["z"], np.array([treated, untreated]))
    last_seen = rng.uniform(12, 40, n)
    seen = (world["y"] >= 2) | ((world["z"] == 0) & (design == "strong"))
    time, event = np.minimum(world["y"], last_seen), (world["y"] <= last_seen) * 1
    return world.assign(time=time, event=event, s=world["s"].where(seen))


def encouraged(n: int, rng: object, compliers: float = 0.4, always: float = 0.3) -> pd.DataFrame:
    """S alone raises y, by 1. Ignorability fails, as the strata's outcomes differ at any x."""
    rng = np.random.default_rng(rng)
    x1, x2 = _covariates(n, rng)
    u = rng.choice(3, n, p=[compliers, always, 1 - compliers - always])
    untreated = rng.normal(x1 + 0.5 * x2 + np.array([0, 1, -1])[u])
    return _observe(x1, x2, u, rng.permutation(n) % 2, untreated + np.array([S1[u], S0[u]]))


def selected(n: int, rng: object, beta: float) -> pd.DataFrame:
    """All the treated survive. The log odds of surviving anyway rise by `beta` with the outcome."""
    rng = np.random.default_rng(rng)
    x1, x2 = _covariates(n, rng)
    y1 = rng.normal(size=n)
    always = rng.random(n) < expit(0.3 + beta * y1)
    return _observe(x1, x2, always * 1, rng.permutation(n) % 2, np.array([y1, y1 - 1]))


def dosed(n: int, rng: object) -> pd.DataFrame:
    """Controls get no dose; the treated take 0, 1 or 2."""
    rng = np.random.default_rng(rng)
    x1, x2 = _covariates(n, rng)
    dose = _draw(softmax([0 * x1, 0.5 * x1 + 0.3 * x2, x1 - 0.2], axis=0), rng)
    y1, y0 = rng.normal([3 + x1 + 0.5 * dose, 3 + 0.7 * x1 + 0.5 * x2])
    z = rng.permutation(n) % 2
    shown = {"x1": x1, "x2": x2, "z": z, "s": z * dose, "y": np.where(z, y1, y0)}
    return pd.DataFrame({**shown, "stratum": dose.astype(str), "y1": y1, "y0": y0})


def _covariates(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return rng.uniform(-(3**0.5), 3**0.5, n), rng.binomial(1, 0.5, n)


def _draw(odds: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    cumulative = odds.cumsum(axis=0)
    return (rng.random(odds.shape[1]) * cumulative[-1] >= cumulative[:-1]).sum(axis=0)


def _observe(
    x1: object, x2: object, u: np.ndarray, z: object, outcomes: np.ndarray
) -> pd.DataFrame:
    shown = {
        "x1": x1,
        "x2": x2,
        "z": z,
        "s": np.where(z, S1[u], S0[u]),
        "y": np.where(z, *outcomes),
    }
    return pd.DataFrame({**shown, "stratum": STRATA[u], "y1": outcomes[0], "y0": outcomes[1]})
