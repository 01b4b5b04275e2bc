import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from statsmodels.api import families

import pstrat
import worlds
from pstrat.analyses.balance import Balance
from pstrat.numerics import bases
from tests.support import refused, words


def balance_of(data, covariates="x1 + x2", **options):
    return pstrat.psmodel(f"~ {covariates} | s | z", data, **options).fit_scores().balance()


def one_sided(log_odds, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "a": rng.uniform(0.2, 3, n),
            "b": rng.normal(size=n),
            "g": rng.choice(["p", "q r", "s]"], n),
            "flag": rng.random(n) < 0.5,
            "z": np.arange(n) % 2,
        }
    )
    return data.assign(s=data["z"] * (rng.random(n) < expit(log_odds(data))))


def test_one_sided_it_is_the_score_test_of_statsmodels():
    data = worlds.trial(600, 1, "strong", square=0.3)
    treated = data.query("z == 1")
    plain = smf.glm("s ~ x1 + x2", treated, family=families.Binomial()).fit()
    added = np.column_stack([treated["x1"] ** 2, treated["x1"] * treated["x2"]])
    chi2 = plain.score_test(exog_extra=added)[0].item()
    test = balance_of(data).specification_test
    assert test.statistic == pytest.approx(chi2 * (1 - 3 / len(treated)), rel=1e-5)
    assert test.df_denom == 2  # the curvature is a sum of those two


@pytest.mark.parametrize("score_model", ["multinomial", "penalized", "separate"])
def test_two_sided_it_is_near_the_likelihood_ratio(score_model):
    data = worlds.trial(20_000, 2, square=0.1)
    small, large = (
        pstrat.psmodel(f"~ {x} | s | z", data, score_model=score_model).fit_scores()
        for x in ("x1 + x2", "x1 * x2 + I(x1^2)")
    )
    test = small.balance().specification_test
    assert test.df_denom == 4
    assert test.statistic == pytest.approx(2 * (large.llf - small.llf), rel=0.05)


def test_it_sees_what_a_bare_balance_cannot():
    data = worlds.trial(2000, 1, "strong", square=0.7)
    wrong, right = balance_of(data), balance_of(data, "x1 + x2 + I(x1^2)")
    assert wrong.specification_test.pvalue < 1e-6 < 0.05 < wrong.joint_test.pvalue
    assert "Add the worst term, I(x1^2), to the covariates" in words(wrong)
    assert right.specification_test.pvalue > 0.01
    assert "seems wrong" not in " ".join(right.report(0.01).sentences)


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    ("covariates", "missing", "worst"),
    [
        ("`my a` + `b:1`", lambda d: d.b**2 - 1, "I(`b:1`^2)"),
        ("log(`my a`) + b", lambda d: 1.5 * np.log(d.a) ** 2, "I(log(`my a`)^2)"),
        ("{a - 1} + b", lambda d: d.a * d.b, "I(a - 1):b"),
        ("{a - 1} + b", lambda d: (d.a - 1.5) ** 2, "I((a - 1)^2)"),
        ("a + b + C(g)", lambda d: d.b * (d.g == "s]"), "b:C(g)"),
        ("flag + g + a", lambda d: 2.0 * d.flag * (d.g == "p"), "flag:g"),
        ("bs(a, df=3) + b", lambda d: d.a * d.b, "bs(a, df=3):b"),
        ("a * g + b", lambda d: d.b * (d.g == "p"), "g:b"),
    ],
)
def test_the_worst_term_is_right_when_pasted(covariates, missing, worst, engine):
    data = one_sided(missing)
    data = data.assign(**{"my a": data["a"], "b:1": data["b"]})
    options = {"engine": engine, "labels": {"b": "Baseline", "my a": "Age"}}
    wrong = balance_of(data, covariates, **options)
    assert f"Add the worst term, {worst}, to" in words(wrong)
    mended = balance_of(data, f"{covariates} + {wrong.worst_term}", **options)
    assert wrong.specification_test.pvalue < 1e-6 < 0.001 < mended.specification_test.pvalue


def test_frequencies_are_repeated_rows_and_the_scale_of_weights_is_idle():
    data = worlds.trial(500, 1).assign(k=lambda d: 1 + d.index % 3)
    counted, repeated = (
        balance_of(data, freq_weights="k"),
        balance_of(data.loc[data.index.repeat(data["k"])].reset_index()),
    )
    assert counted.specification_test.pvalue == pytest.approx(repeated.specification_test.pvalue)
    one, other = (balance_of(data, weights=data["k"] * c).specification_test for c in (1, 50))
    assert one.pvalue == pytest.approx(other.pvalue, rel=1e-4)


def test_copies_of_a_row_in_one_cluster_add_no_evidence():
    data = worlds.trial(1500, 3, square=0.15).assign(patient=np.arange(1500))
    alone = balance_of(data).specification_test
    copied = balance_of(pd.concat([data] * 4, ignore_index=True), groups="patient")
    test = copied.specification_test
    assert test.fvalue == pytest.approx(alone.statistic / alone.df_denom, rel=0.15)


def test_a_propensity_weights_the_test_as_it_weights_the_scores():
    """Treatment follows v, so among the treated alone the scores are curved in x."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 8000)
    complies = rng.random(8000) < expit(x)
    chance = np.where(complies & (np.abs(x) > 1), 0.8, 0.3)
    z = rng.random(8000) < chance
    data = pd.DataFrame({"x": x, "z": z * 1, "s": z * complies * 1, "v": (chance > 0.5) * 1})
    assert balance_of(data, "x").specification_test.pvalue < 1e-6
    for propensity in (chance, "v"):
        assert balance_of(data, "x", propensity=propensity).specification_test.pvalue > 0.01


@pytest.mark.parametrize("groups", [None, "site"])
def test_a_large_factor_is_in_no_product_and_its_sparse_basis_changes_nothing(monkeypatch, groups):
    data = worlds.trial(3000, 1, square=0.7).assign(site=np.arange(3000) % 45)
    arguments = {"covariates": "x1 + x2 + C(site)", "score_model": "penalized", "groups": groups}
    sparse = balance_of(data, **arguments)
    monkeypatch.setattr(bases, "MANY_LEVELS", 1000)
    dense = balance_of(data, **arguments)
    assert sparse.record.specification.terms == ("I(x1^2)", "x1:x2")
    assert sparse.record.specification.joint == pytest.approx(dense.record.specification.joint)


def test_many_covariates_give_few_terms():
    data = worlds.ordinary(3000, 1, (0.5, 0, 0.5), covariates=80)
    balance = balance_of(data, " + ".join(f"x{j + 1}" for j in range(80)))
    assert balance.specification_test.df_denom == 61
    assert "60 of the possible squares or products" in words(balance)


@pytest.mark.parametrize(
    ("covariates", "options", "reason"),
    [
        ("1", {}, "has no covariates"),
        ("x2", {}, "add nothing"),
        ("g * x2", {}, "add nothing"),
        ("x1", {"score_model": LogisticRegression()}, "a learner finds its own terms"),
    ],
)
def test_it_says_when_there_is_nothing_to_test(data, covariates, options, reason):
    model = pstrat.psmodel(f"~ {covariates} | s | z", data, **options)
    balance = model.fit_scores(rng=0).balance("x1")
    assert reason in words(balance)
    assert balance.worst_term is None
    with refused(reason):
        balance.specification_test  # noqa: B018


def test_it_survives_remove_data_and_is_absent_from_old_results(data):
    balance = balance_of(data)
    before = words(balance)
    balance.remove_data()
    assert words(pickle.loads(pickle.dumps(balance))) == before
    old = replace(balance.record, specification=Balance.specification, explained=None)
    assert "an earlier release stored" in words(type(balance)(old))


def test_the_summary_says_when_the_covariates_barely_predict():
    weak, curved = (one_sided(f) for f in (lambda d: 0 * d.a, lambda d: d.b**2 - 1))
    strong = one_sided(lambda d: d.b)
    assert "barely predict" in words(balance_of(weak, "a + b + g"))
    assert "barely predict" not in words(balance_of(curved, "a + b"))
    balance, treated = balance_of(strong, "a + b"), strong.query("z == 1")
    assert "barely predict" not in words(balance)
    linear = smf.ols("s ~ a + b", treated).fit().rsquared_adj
    assert balance.record.explained == pytest.approx(linear, abs=0.01)


def test_curvature_is_named_only_where_it_adds_to_the_terms():
    data = one_sided(lambda d: d.b)
    assert "lacks (1 square or product):" in words(balance_of(data, "b"))
    spline = balance_of(one_sided(lambda d: 3 * np.cos(4 * d.a) + d.a), "bs(a, df=3)")
    assert "lacks (the scores' own curvature):" in words(spline)
    assert spline.worst_term is None


def test_blocks_give_the_test_their_degrees_of_freedom():
    data = worlds.trial(2000, 1, square=0.7).sort_values("z", ignore_index=True)
    balance = balance_of(data.assign(pair=data.index % 1000), blocks="pair")
    assert (balance.specification_test.df_denom, balance.worst_term) == (999, "I(x1^2)")
    assert balance.specification_test.pvalue < 1e-6
