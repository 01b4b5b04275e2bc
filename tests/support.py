"""Shorthands for the tests."""

import numpy as np
import pandas as pd
import pytest

import pstrat
from worlds import FORMULA

METHODS = ["adjusted", "weighting", "normalized", "multiply_robust", "stabilized"]
FLU = "outcome ~ age + copd + dm + heartd + race + renal + sex + liverd | receive | assign"
JOBS = "depress2 ~ depress1 + econ_hard + sex + age | comply | treat"
ACTG = "age + wtkg + karnof + cd40 + cd80 + symptom + drugs + race + gender + C(strat)"
SURVIVAL = "Surv(time, event) ~ x1 + x2 | s | z"


def fit(data, formula=FORMULA, method="auto", **options):
    return pstrat.psmodel(formula, data, **options).fit(method)


def fit_on(data, covariates, **options):
    return fit(data, f"y ~ {covariates} | s | z", **options)


def assert_same(one, other, tolerance=1e-7):
    """The same strata, estimates, standard errors and intervals."""
    columns = ["stratum", "estimate", "std_error", "conf_low", "conf_high"]
    pd.testing.assert_frame_equal(
        one.tidy()[columns], other.tidy()[columns], rtol=tolerance, atol=tolerance
    )


def misses(results, truth):
    """By how many standard errors each estimate misses its stratum's truth."""
    rows = results.tidy()
    rows = rows[rows["arm"] == "difference"] if "arm" in rows else rows
    return np.abs((rows["estimate"] - rows["stratum"].map(truth)) / rows["std_error"]).to_numpy()


def assert_recovers(results, truth):
    assert misses(results, truth).max() < 4


def words(results):
    """A summary's text, on one line."""
    return " ".join(str(results.summary()).split())


def codes(results):
    return [note.code for note in results.warnings]


def refused(pattern):
    return pytest.raises(pstrat.PStratError, match=pattern)


def warned(pattern):
    return pytest.warns(pstrat.PStratWarning, match=pattern)


def blanked(data, column, rows):
    """The data with a column missing at these positions."""
    return data.assign(**{column: data[column].mask(np.isin(np.arange(len(data)), rows))})
