"""Coverage in a cluster-randomized trial of 60 clusters of 30, with and without `groups`."""

from functools import partial

import numpy as np
import pandas as pd

import pstrat
from shared import POPULATION, against, performance, repeat, save, spans
from worlds import FORMULA, clustered, effects


def analyse(truth: dict, rng: np.random.Generator) -> pd.DataFrame:
    data = clustered(1800, rng)
    model = pstrat.psmodel(FORMULA, data, groups="cluster")
    fits = {
        "clusters ignored": pstrat.psmodel(FORMULA, data).fit(),
        "clustered sandwich": model.fit(),
        "cluster bootstrap, 200 replicates": model.fit(cov_type="bootstrap", n_boot=200, rng=rng),
    }
    return pd.concat(against(results, truth, intervals=name) for name, results in fits.items())


if __name__ == "__main__":
    rows = repeat(partial(analyse, effects(clustered(*POPULATION))))
    table = performance(rows, ["intervals", "stratum"])
    save("clusters", spans(table, ["intervals"], ["coverage"]))
