"""Blank text, wherever an expression meets it. Every spelling offered is pasted and checked."""

import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pstrat
from pstrat.inputs.blanks import require_complete
from pstrat.inputs.expressions import Expression
from pstrat.inputs.frames import Frame
from pstrat.inputs.rows import read_columns
from tests.support import assert_same, fit, fit_on, refused, words

pytestmark = pytest.mark.filterwarnings("error::pstrat.errors.DataWarning")
CONTAINERS = {
    "empty": lambda d: d,
    "spaces": lambda d: d.replace("", "  "),
    "NaN": lambda d: d.replace("", np.nan),
    "category": lambda d: d.astype({"REASON": "category"}),
    "arrow dtypes": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "arrow": pa.table,
}


@pytest.fixture
def trial(data):
    reason = np.random.default_rng(1).choice(["", "DEATH", "VIOLATION"], 600, p=[0.5, 0.4, 0.1])
    return data.assign(REASON=reason, t=data["age"] / 10)


def offered(build):
    """The spelling in the error or the warning about blanks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*like any other")
        with pytest.raises((pstrat.PStratError, pstrat.PStratWarning)) as caught:
            build()
    return re.search(r"like any other, write (.*?) instead", str(caught.value))[1]


def arrays(data, outcome="y", terms="x1", **options):
    """All that a fit is computed from."""
    sample = pstrat.psmodel(f"{outcome} ~ {terms} | s | z", data, **options)._study.sample
    return [sample.outcome, sample.event, sample.observed, sample.x]


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_in_a_subset_an_event_and_a_covariate(trial, container):
    table, same = container(trial), np.testing.assert_equal
    spelling = offered(lambda: arrays(table, subset='REASON != "VIOLATION" & age > 30'))
    expected = arrays(trial.query('REASON != "VIOLATION" and age > 30'))
    same(arrays(table, **eval(f"dict({spelling})")), expected)
    spelling = offered(lambda: arrays(table, 'Surv(t, REASON %in% c("DEATH"))'))
    expected = arrays(trial.assign(died=trial["REASON"] == "DEATH"), "Surv(t, died)")
    same(arrays(table, spelling), expected)
    spelling = offered(lambda: arrays(table, terms="REASON"))
    same(arrays(table, terms=spelling), arrays(trial.replace("", "none"), terms="REASON"))
    same(arrays(table, subset='REASON == ""'), arrays(trial[trial["REASON"] == ""]))


@pytest.mark.parametrize(
    "condition",
    [
        '!(REASON %in% c("VIOLATION"))',
        "`REASON` != bad",
        "~Q('REASON').isin(['VIOLATION'])",
        "not REASON.str.startswith('V')",
    ],
)
def test_other_ways_to_exclude(trial, condition):
    def model(subset, bad="VIOLATION"):
        return pstrat.psmodel("y ~ x1 | s | z", trial, subset=subset)

    spelling = offered(lambda: model(condition))
    assert model(**eval(f"dict({spelling})")).nobs == (trial["REASON"] != "VIOLATION").sum()


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ('REASON == "DEATH"', ["DEATH"]),
        ('REASON != ""', ["DEATH", "VIOLATION"]),
        ('REASON %in% c("", "DEATH")', ["", "DEATH"]),
        ('REASON != "VIOLATION" | is.na(REASON)', ["", "DEATH"]),
        ('REASON != "VIOLATION" & REASON != ""', ["DEATH"]),
        ('DTYPE == "" & REASON == ""', [""]),
    ],
)
def test_conditions_that_keep_the_rows_that_r_keeps_raise_no_warning(trial, condition, kept):
    model = pstrat.psmodel("y ~ x1 | s | z", trial.assign(DTYPE=np.nan), subset=condition)
    assert model.nobs == trial["REASON"].isin(kept).sum()


def test_a_column_that_is_all_blank(trial):
    table = trial.assign(DTYPE=np.nan)
    spelling = offered(lambda: fit(table, subset='DTYPE != "LOCF"'))
    assert fit(table, **eval(f"dict({spelling})")).nobs == 600
    with refused('Write x == ""'):
        fit(trial, subset="REASON.isin([''])")


@pytest.mark.parametrize(
    ("formula", "role"),
    [("{} ~ x1 | s | z", "x2"), ("y ~ x1 | {} | z", "s"), ("y ~ x1 | s | {}", "z")],
)
def test_a_role_that_is_a_word_or_blank(trial, formula, role):
    table, expected = (
        trial.assign(w=np.where(trial[role], "word", "")),
        fit(trial, formula.format(role)),
    )
    with refused("all the other rows have the same value"):
        fit(table, formula.format('w == "word"'))
    spelling = offered(lambda: fit(table, formula.format('w == "word"')))
    for written in (spelling, 'I(w != "")'):
        assert_same(fit(table, formula.format(written)), expected)


def test_blanks_that_are_plainly_missing_raise_no_warning(trial):
    good = np.where(trial["s"] == 0, "", np.where(trial["x2"], "good", "poor"))
    assert "blank" not in words(fit(trial.assign(qol=good), 'I(qol == "good") ~ x1 | s | z'))
    few = trial.assign(g=trial["g"].mask(trial.index < 5, ""))
    assert "has no value on 5 rows" in words(fit_on(few, 'I(g == "a")'))
    arm = np.where(trial.index < 100, "", np.where(trial["z"], "drug", "placebo"))
    results = fit(trial.assign(arm=arm), 'y ~ x1 + x2 | s | I(arm == "drug")')
    assert_same(results, fit(trial[100:]))
    assert "100 of unknown arm" in words(results)


def test_further_terms_name_the_blanks(trial):
    results = fit_on(trial, 'x1 + I(REASON == "") + I(REASON %in% c("", "DEATH"))')
    assert results.nobs == 600
    named = fit_on(trial.replace("", "blank"), "x1 + REASON")
    for work in (
        lambda res, term: res.subgroups(term),
        lambda res, term: res.moderators(term),
        lambda res, term: res.model.bounds(term),
        lambda res, term: res.model.fit(outcome_covariates=term),
    ):
        with refused("'REASON' is missing on"):
            work(results, "REASON")
    terms, everybody = [Expression.of_column("REASON")], np.ones(600, dtype=bool)
    columns = read_columns(Frame(trial), terms, print)
    spelling = offered(lambda: require_complete(terms, columns, "formulaic", everybody))
    pd.testing.assert_frame_equal(
        results.model.bounds(spelling).tidy(), named.model.bounds("REASON").tidy()
    )
