"""The multiply robust estimator with none, one and two models wrong, and with boosting."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import pstrat
from shared import POPULATION, against, performance, repeat, save, spans
from worlds import FORMULA, effects, observational

MODELS = ("propensity", "score", "outcome")
BOOSTING = {"max_iter": 60, "max_depth": 2, "min_samples_leaf": 30}


def parametric(data: pd.DataFrame) -> pstrat.PSResults:
    model = pstrat.psmodel(FORMULA, data, score_model="separate", propensity="x1 + x2")
    return model.fit("multiply_robust")


def with_wrong(wrong: tuple[str, ...], truth: dict, rng: np.random.Generator) -> pd.DataFrame:
    label = " and ".join(wrong) or "none"
    return against(parametric(observational(2000, rng, wrong)), truth, wrong=label)


def with_learners(truth: dict, rng: np.random.Generator) -> pd.DataFrame:
    data = observational(4000, rng, MODELS)
    classifier = HistGradientBoostingClassifier(**BOOSTING)
    boosted = pstrat.psmodel(FORMULA, data, score_model=classifier, propensity=classifier).fit(
        "multiply_robust", outcome_model=HistGradientBoostingRegressor(**BOOSTING), rng=rng
    )
    fits = {"parametric": parametric(data), "boosting": boosted}
    return pd.concat(against(results, truth, models=name) for name, results in fits.items())


if __name__ == "__main__":
    cases = [wrong for count in range(3) for wrong in itertools.combinations(MODELS, count)]
    rows = pd.concat(
        repeat(partial(with_wrong, wrong, effects(observational(*POPULATION, wrong))))
        for wrong in cases
    )
    save(
        "robustness",
        spans(performance(rows, ["wrong", "stratum"]), ["wrong"], ["bias", "coverage"]),
    )
    rows = repeat(partial(with_learners, effects(observational(*POPULATION, MODELS))), 200)
    save(
        "boosting",
        spans(performance(rows, ["models", "stratum"]), ["models"], ["bias", "coverage"]),
    )
