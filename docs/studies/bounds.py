"""Coverage of bounds on residuals, in simulated trials whose truth lies on the sharp bound.

The outcome's error alone decides the stratum, so each stratum is at one end of its cells.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import pstrat
from shared import repeat, save

NOISE = [f"noise{j}" for j in range(8)]
#: The bounds without covariates are found in about this share of the samples, for their width.
COMPARED = 0.1


class World(NamedTuple):
    """`shares` are those of the never and the complier stratum; the rest are always."""

    stratum: str = "always"
    n: int = 400
    shares: tuple[float, float] = (0.1, 0.2)
    effect: float = 0.5
    slope: float = 1.0
    clusters: str | None = None
    unequal: bool = False
    sites: bool = False


WORLDS = {
    "attrition": World(),
    "attrition, covariates explain nothing": World(slope=0.0),
    "attrition, 40 clusters assigned": World(n=800, clusters="assigned"),
    "attrition, assigned within 40 clusters": World(n=800, clusters="crossed"),
    "attrition, propensity and weights": World(n=800, unequal=True),
    "attrition, by= with tiny sites": World(n=800, sites=True),
    "two-sided compliers": World("complier", shares=(0.25, 0.5)),
    "two-sided compliers, 40 clusters assigned": World(
        "complier", 800, (0.25, 0.5), clusters="assigned"
    ),
    "treatment does nothing": World(shares=(0.2, 0.0), effect=0.0),
}


def trial(world: World, rng: np.random.Generator) -> pd.DataFrame:
    n, cluster = world.n, np.arange(world.n) % 40

    def normal() -> np.ndarray:
        own = rng.normal(size=n)
        return 0.8**0.5 * own + 0.2**0.5 * rng.normal(size=40)[cluster] if world.clusters else own

    x1, x2, error = normal(), rng.integers(2, size=n), normal()
    z = rng.random(n) < (0.3 + 0.4 * x2 if world.unequal else 0.5)
    if world.clusters == "assigned":
        z = (rng.permutation(40) < 20)[cluster]
    # Four large sites, and ten of about three rows whose outcomes are higher.
    site = rng.choice(14, n, p=[0.24] * 4 + [0.004] * 10)
    never, always = (
        error < stats.norm.ppf(world.shares[0]),
        error > stats.norm.ppf(sum(world.shares)),
    )
    s = always | (z & ~never)
    y = world.slope * (x1 + x2) + world.effect * z + error + world.sites * np.minimum(site, 4) / 4
    columns = {"x1": x1, "x2": x2, "z": z, "s": s, "site": site, "cluster": cluster}
    return pd.DataFrame(
        {
            **columns,
            **dict(zip(NOISE, rng.normal(size=(len(NOISE), n)), strict=True)),
            "y": np.where(s | (world.stratum == "complier"), y, np.nan),
            "w": rng.uniform(0.5, 2, n),
        }
    )


def analyse(name: str, rng: np.random.Generator) -> dict[str, Any]:
    world = WORLDS[name]
    options: dict[str, Any] = {"propensity": "x2", "weights": "w"} if world.unequal else {}
    intermediate = "s" if world.stratum == "complier" else "!is.na(y)"
    by = "site" if world.sites else None
    try:
        model = pstrat.psmodel(
            f"y ~ 1 | {intermediate} | z",
            trial(world, rng),
            groups="cluster" if world.clusters else None,
            monotonicity="increasing",
            **options,
        )
        results = model.bounds(by, covariates=" + ".join(["x1", "x2", *NOISE]))
    except pstrat.PStratError as error:
        if "by more than chance" not in str(error):
            raise
        return {"world": name, "refused": 100.0}
    low, high = results.conf_int().loc[world.stratum]
    codes = {note.code for note in results.warnings}
    row = {
        "world": name,
        "coverage": 100.0 * (low <= world.effect <= high),
        "idle": 100.0 * ("idle-bound-covariates" in codes),
        "refused": 0.0,
    }
    if rng.random() < COMPARED:
        plain_low, plain_high = model.bounds(by).conf_int().loc[world.stratum]
        row["length"] = (high - low) / (plain_high - plain_low)
    return row


def study(rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(map(analyse, WORLDS, rng.spawn(len(WORLDS))))


def table(rows: pd.DataFrame) -> pd.DataFrame:
    headings = {
        "coverage": "coverage",
        "length": "length, over that without covariates",
        "idle": "% warned of idle covariates",
        "refused": "% refused as not monotone",
    }
    means = rows.groupby("world", sort=False)[list(headings)].mean().rename(columns=headings)
    means.insert(0, "n", [world.n for world in WORLDS.values()])
    return means.reset_index()


if __name__ == "__main__":
    save("bounds", table(repeat(study)))
