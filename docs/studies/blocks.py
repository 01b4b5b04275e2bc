"""Coverage in experiments that assign treatment within blocks."""

import functools

import numpy as np
import pandas as pd

import pstrat
import worlds
from shared import against, repeat, save

DESIGNS = {
    "100 pairs": {"blocks": 100},
    "75 blocks of 4": {"blocks": 75, "size": 4},
    "4 strata of 100": {"blocks": 4, "size": 100},
    "40 blocks of 10, unequal chances": {"blocks": 40, "size": 10, "unequal": True},
    "15 pairs of clusters of 20": {"blocks": 15, "cluster": 20},
    "8 blocks of 6 clusters of 15": {"blocks": 8, "size": 6, "cluster": 15},
}
FIXED = "y ~ x1 + x2 + C(block) | s | z"
#: With this few rows for each block's term, pstrat refuses the fit or always warns.
TOO_SMALL = ("100 pairs", "75 blocks of 4")


def analyse(name: str, rng: np.random.Generator) -> pd.DataFrame:
    data = worlds.blocked(rng=rng, **DESIGNS[name])
    options = {"score_model": "penalized", "groups": "cluster" if "clusters" in name else None}
    model = pstrat.psmodel(worlds.FORMULA, data, blocks="block", **options)
    calls = {"`fit()`": model.fit, "`fit_iv()`": model.fit_iv}
    if name not in TOO_SMALL:
        fixed = pstrat.psmodel(FIXED, data, blocks="block", **options)
        calls |= {"`fit()` with `C(block)`": fixed.fit, "`fit_iv()` with it": fixed.fit_iv}
    rows = []
    for call, run in calls.items():
        try:
            results = run()
        except pstrat.PStratError:
            continue
        found = against(results, {"complier": 1.0}, design=name, call=call)
        rows.append(found.assign(warned=bool(results.warnings)).dropna(subset="truth"))
    return pd.concat(rows)


def summarized(rows: pd.DataFrame) -> str:
    """Coverage; with the factor, only over the fits that gave no warning, and their number."""
    covered = rows["truth"].between(rows["conf_low"], rows["conf_high"])
    if rows.name[1] in ("`fit()`", "`fit_iv()`"):
        return f"{100 * covered.mean():.1f}"
    quiet = covered[~rows["warned"]]
    return f"{100 * quiet.mean():.1f} ({len(quiet)})" if len(quiet) >= 100 else "warns"


if __name__ == "__main__":
    rows = pd.concat(repeat(functools.partial(analyse, name)) for name in DESIGNS)
    print(rows.groupby(["design", "call"], sort=False)["warned"].mean())
    cells = rows.groupby(["design", "call"], sort=False)[list(rows)].apply(summarized)
    table = cells.unstack(sort=False).fillna("too small").reset_index()
    save("blocks", table)
