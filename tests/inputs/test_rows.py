import numpy as np
import pandas as pd
import pytest

from tests.support import assert_same, blanked, fit, fit_on, refused, warned, words


@pytest.fixture
def dead(data):
    return data.assign(y=data["y"].where(data["s"] == 1))


def test_the_dead_stay_and_give_the_survivor_effect(data, dead):
    results = fit(dead)
    assert results.nobs == 600
    assert results.params.to_dict() == pytest.approx({"always": fit(data).params["always"]})
    assert "always-survivor" in words(results)
    assert "truncated" in words(results)


@pytest.mark.parametrize("filler", [0.0, -np.inf])
def test_truncated_ignores_whatever_the_dead_hold(dead, filler):
    assert_same(fit(dead.fillna({"y": filler}), truncated=True), fit(dead))


def test_truncated_allows_the_log_of_zero(dead):
    earnings = dead.assign(y=np.exp(dead["y"]).fillna(0))
    assert_same(fit(earnings, "log(y) ~ x1 + x2 | s | z", truncated=True), fit(dead))
    with refused("not finite.*truncated=True"):
        fit(earnings, "log(y) ~ x1 + x2 | s | z")


@pytest.mark.parametrize("truncated", [False, True])
def test_other_missing_outcomes_stay_in_the_scores(data, dead, truncated):
    whole, lost = dead if truncated else data, np.flatnonzero(data["s"] == 1)[:20]
    with warned('missing on 20 rows.*missing="weight"'):
        results = fit(blanked(whole, "y", lost), method="normalized")
    pd.testing.assert_frame_equal(results.score_results.scores, fit(whole).score_results.scores)
    pd.testing.assert_series_equal(results.proportions, fit(whole).proportions)
    seen = blanked(whole, "y", lost).query("z == 0 and s == 1")["y"].mean()
    assert results.means.loc["always", "control"] == pytest.approx(seen)
    assert "missing on 20 rows" in words(results)


def test_an_outcome_missing_for_nearly_all_the_dead(data, dead):
    stray = dead["y"].mask(data.index == data.index[data["s"] == 0][0], 1.0)
    with refused("truncated=True"):
        fit(dead.assign(y=stray))


@pytest.mark.parametrize("column", ["x1", "g", "s", "z", "site", "age"])
def test_a_missing_value_takes_its_row_from_every_array(data, column):
    full = data.assign(site=np.arange(600) % 50)
    options = {"groups": "site", "weights": "age"}
    results = fit_on(blanked(full, column, [3, 4, 9]), "x1 + g", **options)
    assert_same(results, fit_on(full.drop([3, 4, 9]), "x1 + g", **options))
    treated = 0 if column == "z" else full["z"][[3, 4, 9]].sum()
    assert f"{treated} treated and" in words(results)
    assert "Rows dropped: 3" in words(results)


@pytest.mark.parametrize("column", ["x1", "y"])
def test_missing_raise(data, column):
    with refused("missing"):
        fit(blanked(data, column, [1]), missing="raise")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(600) // 3),
        pd.Index(np.random.default_rng(0).permutation(600)),
        pd.MultiIndex.from_product([range(60), list("abcdefghij")]),
    ],
)
def test_any_index_is_carried_to_row_level_output(data, index):
    gappy = blanked(data, "x1", [5, 17])
    ours, plain = (
        fit(gappy.set_axis(index), weights=gappy["age"].set_axis(index)),
        fit(gappy, weights="age"),
    )
    assert_same(ours, plain)
    for name in ("scores", "weights"):
        expected = getattr(plain.score_results, name).set_axis(index.delete([5, 17]))
        pd.testing.assert_frame_equal(getattr(ours.score_results, name), expected)
    pd.testing.assert_frame_equal(
        plain.score_results.scores, plain.score_results.predict(gappy).dropna()
    )


def test_a_series_of_weights_is_aligned_by_its_index(data):
    assert_same(fit(data, weights=data["age"][::-1]), fit(data, weights="age"))
    with refused("599 values for 600 rows"):
        fit(data, weights=np.ones(599))


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("scale(x1)", "x1"),
        ("center(x1)", "x1"),
        ("I(x1 > 1)", "x1"),
        ('I(g == "a")', "g"),
        ("C(x1 > 1)", "x1"),
    ],
)
def test_one_nan_under_a_transform_drops_that_row_alone(data, term, column):
    results = fit_on(blanked(data, column, [7]), term)
    assert results.nobs == 599
    assert_same(results, fit_on(data.drop(7), term))


def test_an_unused_column_drops_nothing(data):
    assert fit(data.assign(unused=np.nan, when=pd.Timestamp(0))).nobs == 600


@pytest.mark.parametrize("column", ["x1", "y"])
def test_infinity(data, column):
    with refused(f"'{column}' is not finite.*1 rows"):
        fit(blanked(data, column, [2]).fillna({column: np.inf}))


def test_bad_weights(data):
    with refused("weights are negative"):
        fit(data, weights="x1")
    with refused("whole numbers"):
        fit(data, freq_weights=data["age"] / 7)
