"""Intervals at the true departure for tilt() and the standardized scale, in trials of 500."""

from functools import partial

import numpy as np
import pandas as pd

import pstrat
from shared import POPULATION, against, performance, repeat, save, spans
from worlds import FORMULA, effects, selected, trial

BETA = 1.5
#: The noise has a deviation of 1, so these differences are also standardized ones.
EPS = (-0.5, 0.5)


def analyse(truth: dict[str, float], rng: np.random.Generator) -> pd.DataFrame:
    tilted = pstrat.psmodel("y ~ 1 | s | z", selected(500, rng, BETA)).tilt(beta1=BETA)
    frames = [against(tilted, {"always": 1.0}, analysis=f"tilt, beta1 = {BETA}")]
    model = pstrat.psmodel(FORMULA, trial(500, rng, eps=EPS), score_model="penalized")
    for method in ("stabilized", "multiply_robust"):
        results = model.fit(method).sensitivity(eps1=EPS[0], eps0=EPS[1], scale="standardized")
        frames.append(against(results, truth, analysis=f"standardized eps {EPS}, {method}"))
    return pd.concat(frames)


if __name__ == "__main__":
    rows = repeat(partial(analyse, effects(trial(*POPULATION, eps=EPS))))
    save(
        "tilts",
        spans(performance(rows, ["analysis", "stratum"]), ["analysis"], ["bias", "coverage"]),
    )
