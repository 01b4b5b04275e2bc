import numpy as np
import pandas as pd
import pytest

import pstrat
import worlds
from tests.support import blanked, fit, fit_on, refused, words


def scores_of(data, covariates="x1 + x2", **options):
    return pstrat.psmodel(f"~ {covariates} | s | z", data, **options).fit_scores()


def test_the_design_stage_is_the_same_with_the_outcome_absent(data):
    blind, seeing = scores_of(data.drop(columns="y")), fit(blanked(data, "y", range(50)))
    for ours, theirs in (
        (blind, seeing.score_results),
        (blind.balance(), seeing.balance()),
        (blind.profile("age + g"), seeing.score_results.profile("age + g")),
    ):
        pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy())


def test_weights_effective_sizes_and_balance_follow_from_the_scores(data):
    results = scores_of(data)
    scores, shares, cell = (
        results.scores,
        results.proportions,
        data.query("z == 1 and s == 1").index,
    )
    share = scores["complier"] / (scores["complier"] + scores["always"])
    weights = share[cell] / (shares["complier"] / (shares["complier"] + shares["always"]))
    np.testing.assert_allclose(results.weights.loc[cell, "complier"], weights)
    assert (
        f"{weights.sum() ** 2 / (weights**2).sum():.1f} {weights.max() / weights.mean():.2f}"
        in words(results)
    )
    row, other = results.balance("age").tidy().iloc[0], data.query("z == 0 and s == 0")
    assert row["mean_treated"] == pytest.approx(np.average(data["age"][cell], weights=weights))
    assert row["estimate"] == pytest.approx(row["mean_treated"] - row["mean_control"])
    assert row["std_diff_after"] == pytest.approx(row["estimate"] / data["age"].std(ddof=0))
    assert row["std_diff_before"] == pytest.approx(
        (data["age"][cell].mean() - other["age"].mean()) / data["age"].std(ddof=0)
    )


def test_balance_is_standard_normal_under_a_right_model():
    balances = [
        scores_of(worlds.trial(1000, seed)).balance("x1 + x2 + I(x1^2)") for seed in range(150)
    ]
    t = np.array([balance.tidy()["statistic"] for balance in balances])
    assert np.abs(t.mean(axis=0)).max() < 4 / np.sqrt(150)
    assert np.abs(t.std(axis=0) - 1).max() < 4 / np.sqrt(300)
    assert np.mean([balance.joint_test.pvalue < 0.05 for balance in balances]) < 0.12


def test_balance_flags_an_omitted_square():
    data = worlds.trial(5000, 1, square=0.8)
    wrong, right = (
        scores_of(data, x).balance("x1 + I(x1^2)") for x in ("x1 + x2", "x1 + x2 + I(x1^2)")
    )
    assert wrong.tidy().query("covariate == 'I(x1^2)'")["statistic"].abs().max() > 4
    assert wrong.joint_test.pvalue < 0.001 < right.joint_test.pvalue


def test_balance_under_truncation_is_the_survivors(data):
    assert set(fit(data, truncated=True).balance().tidy()["stratum"]) == {"always"}


def test_balance_refuses_what_follows_treatment(data):
    with refused("among the covariates"):
        fit(data).balance("y")


def test_profiles_are_right_even_with_a_wrong_score_model():
    data = worlds.trial(100_000, 1, square=0.8).assign(square=lambda d: d["x1"] ** 2)
    profile = scores_of(data).profile("x1 + square")
    truth = data.groupby("stratum")[["x1", "square"]].mean().T
    assert ((profile.means - truth).abs() / profile.bse < 4).all(axis=None)


@pytest.mark.parametrize(
    "term",
    [
        "scale(x1)",
        "poly(x1, 2)",
        "bs(x1, df=4)",
        "ns(x1, 3)",
        "cr(x1, df=3)",
        "x1 * g",
        "I(age > median(age))",
        "I(x1 / max(x1))",
        "cut(age, c(0, 50, 99))",
    ],
)
def test_predict_keeps_the_fitted_state(data, term):
    results = fit_on(data, term).score_results
    pd.testing.assert_frame_equal(results.predict(data.iloc[[8, 3]]), results.scores.iloc[[8, 3]])


def test_predict_with_other_levels(data):
    coded = data.assign(g=data["g"].map({"a": 1, "b": 2, "c": 5}))
    results = scores_of(coded.astype({"g": "category"}), "g + x1")
    pd.testing.assert_frame_equal(results.predict(coded[:4]), results.scores[:4])
    with refused("did not see: 9"):
        results.predict(coded.assign(g=9))
    with refused("no column 'x1'"):
        results.predict(coded[["g"]])


@pytest.mark.parametrize(
    "term", ["I(x1 - x1.mean())", "I(age > np.median(age))", "pd.qcut(x1, 3)", "cut(x1, 3)"]
)
def test_predict_refuses_a_term_that_depends_on_the_other_rows(data, term):
    with refused("depends on the other rows"):
        scores_of(data, term).predict(data[:50])


@pytest.fixture(scope="module")
def with_sites():
    data = worlds.trial(1500, 1).assign(site=np.arange(1500) % 15)
    return scores_of(data, "x1 + x2 + C(site)", score_model="penalized")


def test_the_scores_fold_a_large_factor(with_sites):
    coefficients, factors, _ = with_sites.report().tables
    assert [row[1] for row in coefficients.rows] == ["Intercept", "x1", "x2"] * 2
    own = with_sites.params["never"].iloc[3:]
    spread = [f"{value:.2f}" for value in (own.min(), own.median(), own.max())]
    assert factors.rows[1] == ["never", "site", "14", "0", *spread]
    assert "14 coefficients for site" in " ".join(str(pstrat.table(with_sites)).split())
    assert (len(with_sites.exhibit().rows), len(with_sites.tidy())) == (6, 34)


def test_balance_folds_a_large_factor_into_its_worst_level(with_sites):
    balance = with_sites.balance()
    rows, shown = balance.tidy(), balance.exhibit().rows
    levels = rows[rows["covariate"].str.contains("site")]
    worst = levels.loc[levels["p_value"].idxmin()]
    label = f"site: {worst['covariate'][10:-1]} (worst of 14)"
    assert list(shown["covariate"]) == ["x1", "x2", label] * 3
    line = shown[(shown["covariate"] == label) & (shown["stratum"] == worst["stratum"])].iloc[0]
    assert line["p_value"] == pytest.approx(min(14 * worst["p_value"], 1))
    assert line["conf_low"] == pytest.approx(balance.tidy(0.05 / 14)["conf_low"][worst.name])
    for kind in ("t", "love"):
        assert [t.get_text() for t in balance.plot(kind=kind).get_yticklabels()][2:] == [label]
    assert balance.plot().lines[-1].get_xdata() == pytest.approx([1.96] * 4 + [2.914] * 2, 1e-3)


def test_the_count_and_the_joint_test_leave_a_large_factor_out(with_sites):
    text, without = words(with_sites.balance()), with_sites.balance("x1 + x2").joint_test
    assert "of 6 differences" in text
    assert f"apart from site: chi2({without.df_denom}) = {without.statistic:.2f}" in text
    assert "Joint test" not in words(with_sites.balance("C(site)"))
