"""The real flu trial beside the paper's figures, and what stopping refits early costs."""

import pandas as pd

import pstrat
from pstrat.numerics import logit
from shared import FLU_FORMULA, real_flu, save

PAPER = ["-0.018 [-0.052, 0.016]", "-0.046 [-0.091, 0.002]", "-0.006 [-0.030, 0.017]"]


def shown(results: pstrat.PSResults) -> list[str]:
    rows = results.tidy().itertuples()
    return [f"{r.estimate:.3f} [{r.conf_low:.3f}, {r.conf_high:.3f}]" for r in rows]


if __name__ == "__main__":
    model = pstrat.psmodel(FLU_FORMULA, real_flu())
    usual = model.fit(cov_type="bootstrap", n_boot=5000, rng=1)
    logit._REFIT_SLACK = 1e-9
    exact = model.fit(cov_type="bootstrap", n_boot=5000, rng=1)
    moved = (usual.conf_int() - exact.conf_int()).abs().max(axis=1) / exact.bse
    columns = {
        "stratum": usual.params.index,
        "paper": PAPER,
        "sandwich": shown(model.fit()),
        "bootstrap, 5,000 replicates": shown(usual),
        "limits moved by exact refits, in standard errors": moved.to_numpy(),
    }
    save("flu", pd.DataFrame(columns))
