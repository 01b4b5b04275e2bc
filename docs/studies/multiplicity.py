"""False rejections and power with four correlated outcomes and three arms."""

from functools import partial

import numpy as np
import pandas as pd

import pstrat
import worlds
from shared import repeat, save

FORMULA = "c(y1, y2, y3, y4) ~ x1 + x2 | s | arm"
#: The rows of a trial, its clusters, the effect of S, the kind of errors, and the samples.
TRIALS = {
    "600 patients, no effect": (600, None, 0.0, "robust", 1000),
    "40 clusters of 20, no effect (2,000 samples)": (800, 40, 0.0, "robust", 2000),
    "the same, with the jackknife (500 samples)": (800, 40, 0.0, "jackknife", 500),
    "600 patients, an effect of 0.25": (600, None, 0.25, "robust", 1000),
}


def analyse(name: str, rng: np.random.Generator) -> pd.DataFrame:
    n, clusters, effect, cov_type, _ = TRIALS[name]
    options = {"score_model": "penalized", "groups": "site" if clusters else None}
    data = worlds.several(n, rng, effect, clusters)
    results = pstrat.multimodel(FORMULA, data, control="placebo", **options).fit(cov_type=cov_type)
    rows = results.adjust("holm").tidy()
    raw, holm = rows["p_value"].min() < 0.05, rows["p_adjusted"].min() < 0.05
    # Its p-values lie between those two, so it need be run only where they disagree.
    max_t = holm or (raw and results.adjust("max_t").tidy()["p_adjusted"].min() < 0.05)
    return 100.0 * pd.DataFrame([{"unadjusted, %": raw, "holm, %": holm, "max_t, %": max_t}])


def against_bootstrap() -> None:
    """The joint covariance beside that of whole rows resampled outside pstrat."""
    data, rng = worlds.several(600, 0, 0.3), np.random.default_rng(0)

    def fit(rows: pd.DataFrame) -> pstrat.MultiResults:
        return pstrat.multimodel(FORMULA, rows, control="placebo", score_model="penalized").fit()

    sandwich = fit(data).cov_params().to_numpy()
    draws = [fit(data.sample(frac=1, replace=True, random_state=rng)).params for _ in range(500)]
    errors = np.sqrt(np.diag(sandwich))
    ratios = np.std(draws, axis=0, ddof=1) / errors
    gaps = np.corrcoef(np.transpose(draws)) - sandwich / np.outer(errors, errors)
    print(f"errors, bootstrap over sandwich: {ratios.min():.2f} to {ratios.max():.2f}")
    print(f"correlations differ by {gaps.std():.3f} typically, and {abs(gaps).max():.3f} at most")


if __name__ == "__main__":
    against_bootstrap()
    rates = [
        {"trial": name, **repeat(partial(analyse, name), TRIALS[name][-1]).mean()}
        for name in TRIALS
    ]
    save("multiplicity", pd.DataFrame(rates))
