"""The supplement's comparison with Jo and Stuart (2009), for the compliers' effect."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

import pstrat
from paper import FORMULAS, THETAS
from shared import repeat, save, spans

TRUTH = 1.0


def jo_stuart(data: pd.DataFrame, covariates: list[str]) -> float:
    """Regress Y on Z and X among treated compliers, and controls weighted by their odds."""
    x, treated = sm.add_constant(data[covariates].to_numpy()), data["z"].to_numpy() == 1
    scores = sm.Logit(data["s"].to_numpy()[treated], x[treated]).fit(disp=False)
    weights = np.where(treated, data["s"], np.exp(x @ scores.params))
    return sm.WLS(data["y"].to_numpy(), np.column_stack([treated, x]), weights).fit().params[0]


def analyse(outcome: str, theta: float, rng: np.random.Generator) -> pd.DataFrame:
    data = pstrat.datasets.simulate("strong", outcome=outcome, theta=theta, rng=rng)
    rows = []
    for name, formula in FORMULAS.items():
        model = pstrat.psmodel(formula, data)
        ours, theirs = model.fit().params["complier"], jo_stuart(data, model.exog_names[1:])
        rows.append((outcome, name, str(theta), ours - TRUTH, theirs - TRUTH))
    return pd.DataFrame(rows, columns=["outcome", "covariates", "theta", "pstrat", "Jo and Stuart"])


if __name__ == "__main__":
    settings = itertools.product(("normal", "quadratic"), THETAS)
    errors = pd.concat(repeat(partial(analyse, *setting)) for setting in settings)
    groups = errors.groupby(["outcome", "covariates", "theta"], sort=False)
    table = groups.mean().add_prefix("bias: ").join(groups.std().add_prefix("sd: ")).reset_index()
    save("jo_stuart", spans(table, ["outcome", "covariates"], list(table)[3:]))
