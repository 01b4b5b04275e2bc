import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pstrat
import worlds
from tests.support import SURVIVAL, blanked, fit, refused, warned, words

M = 4
ADHERE = {"adhere": ["complier", "always"], "rest": ["never"]}


def imputed(data, count=M):
    """Copies in which a third of x1 is redrawn; only the arithmetic of pooling is at stake."""
    rng = np.random.default_rng(0)
    return [
        data.assign(x1=data["x1"].where(data.index % 3 > 0, rng.normal(size=len(data))))
        for _ in range(count)
    ]


@pytest.fixture(scope="module")
def fits():
    return [fit(frame) for frame in imputed(worlds.trial(600, 1))]


@pytest.fixture(scope="module")
def survival_fits():
    frames = imputed(worlds.censored(600, 1))
    return [pstrat.psmodel(SURVIVAL, frame).fit(horizon=12) for frame in frames]


def by_rubin(frames, complete_df=np.inf):
    """The textbook's formulas, in terms of the relative increase in variance."""
    values, errors = (np.array([f[name] for f in frames]) for name in ("estimate", "std_error"))
    within, between = (errors**2).mean(axis=0), values.var(axis=0, ddof=1)
    r = (1 + 1 / M) * between / within
    df = (M - 1) * (1 + 1 / r) ** 2
    if np.isfinite(complete_df):
        observed = (complete_df + 1) / (complete_df + 3) * complete_df / (1 + r)
        df = df * observed / (df + observed)
    estimate, error = values.mean(axis=0), np.sqrt(within * (1 + r))
    columns = {
        "estimate": estimate,
        "std_error": error,
        "p_value": 2 * stats.t.sf(abs(estimate / error), df),
        "conf_high": estimate + stats.t.isf(0.025, df) * error,
        "df": df,
        "fmi": (r + 2 / (df + 3)) / (r + 1),
    }
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    "derive",
    [
        lambda res: res,
        lambda res: res.combine(ADHERE),
        lambda res: res.subgroups("x2"),
        lambda res: res.survival([4, 9]),
    ],
    ids=["fits", "unions", "subgroups", "curves"],
)
def test_rubins_rules(survival_fits, derive):
    parts = [derive(res) for res in survival_fits]
    pooled, expected = pstrat.pool(parts), by_rubin([part.tidy() for part in parts])
    pd.testing.assert_frame_equal(pooled.tidy()[list(expected)], expected, rtol=1e-6)
    np.testing.assert_allclose(pooled.params, expected["estimate"])
    np.testing.assert_allclose(pooled.bse, expected["std_error"])
    np.testing.assert_allclose(pooled.fmi, expected["fmi"])
    assert f"Imputations: {M}" in words(pooled)
    assert "Rubin's rules" in " ".join(str(pstrat.table(pooled)).split())
    lines = [line for ax in pooled.plot().figure.axes for line in ax.lines]
    drawn = np.concatenate([np.ravel(line.get_data()) for line in lines]).astype(float)
    assert np.isclose(drawn, expected["estimate"][0], rtol=1e-9).any()


def test_with_clusters_the_degrees_of_freedom_are_barnard_and_rubins():
    parts = [fit(frame, groups="cluster") for frame in imputed(worlds.clustered(900, 1))]
    expected = by_rubin([part.tidy() for part in parts], complete_df=29)
    pd.testing.assert_frame_equal(pstrat.pool(parts).tidy()[list(expected)], expected, rtol=1e-6)


def test_ratios_are_pooled_on_the_log_scale(survival_fits):
    parts = [res.contrast("hazard_ratio") for res in survival_fits]
    logs = by_rubin([{"estimate": np.log(p.params), "std_error": p.bse / p.params} for p in parts])
    pooled = pstrat.pool(parts)
    np.testing.assert_allclose(np.log(pooled.params), logs["estimate"])
    np.testing.assert_allclose(np.log(pooled.conf_int()[1]), logs["conf_high"])
    np.testing.assert_allclose(pooled.tidy()[["p_value", "fmi"]], logs[["p_value", "fmi"]])
    with refused("no covariances to give"):
        pooled.t_test("complier = never")


def test_a_restriction_is_pooled_as_an_estimate_of_its_own(fits):
    tests = [res.t_test("complier = never") for res in fits]
    expected = by_rubin([{"estimate": t.effect.ravel(), "std_error": t.sd.ravel()} for t in tests])
    test = pstrat.pool(fits).t_test("complier = never")
    np.testing.assert_allclose(test.pvalue, expected["p_value"])
    assert "c0" in str(test)


def test_the_joint_test_is_d1(fits):
    values, within = np.array([r.params for r in fits]), np.mean([r.cov_params() for r in fits], 0)
    r = (1 + 1 / M) * np.trace(np.cov(values.T) @ np.linalg.inv(within)) / 3
    mean, t = values.mean(axis=0), 3 * (M - 1)
    test = pstrat.pool(fits).wald_test(np.eye(3))
    assert test.statistic == pytest.approx(mean @ np.linalg.solve(within, mean) / (3 * (1 + r)))
    assert test.df_denom == int(4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2)


def test_the_test_of_two_subgroups_pools_their_difference(fits):
    slopes = [res.moderators("x2").tidy().query("term == 'x2'") for res in fits]
    tests = pstrat.pool(res.subgroups("x2") for res in fits).joint_tests
    np.testing.assert_allclose(tests["p_value"], by_rubin(slopes)["p_value"])


def test_a_subgroup_that_one_imputation_marks_stays_marked(data):
    sizes = (300, 8)
    parts = [fit(data.assign(x2=data.index < size)).subgroups("x2") for size in sizes]
    pooled = pstrat.pool(parts)
    rows = pooled.tidy()
    assert list(rows["mark"]) == ["", "too few"] * 3
    assert rows.loc[rows["mark"] != "", ["estimate", "fmi"]].isna().all(axis=None)
    assert (rows["n_treated"] + rows["n_control"])[1] == np.mean(sizes)
    np.testing.assert_allclose(
        rows["estimate"][::2], np.mean([p.tidy()["estimate"][::2] for p in parts], axis=0)
    )
    assert "In 1 of 2 imputations: No effect is given" in words(pooled)


def test_the_parts_are_left_as_they_were(fits):
    before = words(fits[0])
    assert words(pstrat.pool(dict(enumerate(fits)))) != before == words(fits[0])


def test_one_data_set_passed_many_times_is_pointed_out(fits):
    with warned("All 3 results are the same"):
        pooled = pstrat.pool([fits[0]] * 3)
    np.testing.assert_allclose(pooled.conf_int(), fits[0].conf_int())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: fit(d, method="normalized"), "Method: 'adjusted' against 'normalized'"),
        (lambda d: fit(d, "y ~ x1 | s | z"), r"Covariates: 'x1 \+ x2' against 'x1'"),
        (lambda d: fit(d, "age ~ x1 + x2 | s | z"), "Outcome"),
        (lambda d: fit(d, weights="age"), "weights: None"),
        (lambda d: fit(d, xi=0.1), "Monotonicity"),
        (lambda d: fit(blanked(d, "x1", [1])), "impute every column"),
        (lambda d: fit(d).contrast(), "Analysis"),
        (lambda d: fit(d).sensitivity(), "cannot take a SensitivityResults"),
    ],
)
def test_results_that_do_not_match_are_refused(data, other, message):
    with refused(message):
        pstrat.pool([fit(data), other(data)])


def test_derived_results_that_do_not_match_are_refused(fits):
    one, other = fits[:2]
    with refused("Pass each the same at="):
        pstrat.pool([one.distribution([3, 4]), other.distribution([3, 5])])
    with refused("Unions"):
        pstrat.pool([one.combine({"u": ["always"]}), other.combine({"u": ["never"]})])
    with refused("Subgroups"):
        pstrat.pool([one.subgroups("x2"), other.subgroups("I(x1 > 0)")])
    with refused("at least 2"):
        pstrat.pool(one)
    with refused("needs standard errors"):
        pstrat.pool([res.model.fit(cov_type="none") for res in fits])


def test_a_pooled_survival_time_keeps_an_interval_with_no_end(myeloid):
    shuffled = (myeloid.assign(flt3=np.roll(myeloid["flt3"], shift)) for shift in range(3))
    fits = [
        pstrat.psmodel(
            "Surv(futime, death) ~ flt3 | responded | z", data, score_model="penalized"
        ).fit(horizon=1000)
        for data in shuffled
    ]
    rows = (
        pstrat.pool([each.quantiles([0.4, 0.5]) for each in fits]).tidy().dropna(subset="estimate")
    )
    assert np.isinf(
        rows.query("stratum == 'always' and arm == 'control' and q == 0.5")["conf_high"]
    ).all()
    assert (rows.query("arm != 'difference'")["conf_low"] >= 0).all()
    gaps = rows.query("arm == 'difference'")
    assert list(gaps["p_value"] < 0.05) == list((gaps["conf_low"] > 0) | (gaps["conf_high"] < 0))
    curves = pstrat.pool([each.survival() for each in fits]).tidy()
    assert (curves["fmi"][curves["std_error"] < 1e-12] == 0).all()


@pytest.mark.parametrize(
    ("option", "values"),
    [("weights", ["age", "one"]), ("propensity", [0.5, 0.3])],
)
def test_options_must_match(data, option, values):
    data = data.assign(one=1)
    with refused(f"cannot be pooled. {option}"):
        pstrat.pool([pstrat.psmodel("y ~ x1 | s | z", data, **{option: v}).fit() for v in values])


def test_other_rows_are_pointed_out(data):
    halves = (data.iloc[:300], data.iloc[300:])
    with pytest.warns(pstrat.PStratWarning, match="may not be imputations of one data set"):
        pstrat.pool([pstrat.psmodel("y ~ x1 | s | z", half).fit() for half in halves])


@pytest.fixture(scope="module")
def imputed_models():
    data, rng = worlds.trial(500, 1), np.random.default_rng(1)
    redrawn = (data["x1"].where(data.index % 4 > 0, rng.uniform(-1, 1, 500)) for _ in range(3))
    return [pstrat.psmodel(worlds.FORMULA, data.assign(x1=x1)) for x1 in redrawn]


@pytest.mark.parametrize(
    "analyse",
    [lambda m: m.fit(), lambda m: m.fit_iv(), lambda m: m.fit().moderators("x1 + x2")],
    ids=["fit", "iv", "moderators"],
)
def test_rubins_rules_hold_with_the_data_or_without(imputed_models, analyse):
    parts = list(map(analyse, imputed_models))
    values, errors = (np.array([p.tidy()[key] for p in parts]) for key in ("estimate", "std_error"))
    total = (errors**2).mean(axis=0) + 4 / 3 * values.var(axis=0, ddof=1)
    for _ in range(2):
        rows = pstrat.pool(parts).tidy()
        np.testing.assert_allclose(rows["estimate"], values.mean(axis=0))
        np.testing.assert_allclose(rows["std_error"], np.sqrt(total))
        for part in parts:
            part.remove_data()


def test_pooled_iv_fits_and_moderators_keep_their_own_methods(imputed_models):
    instrumented = pstrat.pool([model.fit_iv() for model in imputed_models])
    ((low, high),) = instrumented.conf_set()
    assert low < instrumented.params.item() < high
    assert "Fieller" in words(instrumented)
    parts, at = [model.fit().moderators("x1") for model in imputed_models], {"x1": [0.5]}
    mean = sum(part.predict(at) for part in parts) / 3
    pd.testing.assert_frame_equal(pstrat.pool(parts).predict(at), mean)
    assert len(pstrat.pool(parts).joint_tests) == 3


def test_results_that_only_look_alike_are_not_pooled(imputed_models):
    fits = [model.fit() for model in imputed_models]
    with refused("follow the imputed values"):
        pstrat.pool([each.moderators("scale(x1)") for each in fits])
    with refused("Definitions"):
        pstrat.pool([f.subgroups({"High": f"I(x1 > {j / 9})"}) for j, f in enumerate(fits)])


def test_pooled_medians_have_one_p_value():
    parts = [pstrat.psmodel(SURVIVAL, worlds.followed(300, j)).fit(horizon=9) for j in range(2)]
    pooled = pstrat.pool([part.quantiles(0.4) for part in parts])
    np.testing.assert_array_equal(pooled.pvalues, pooled.tidy()["p_value"])
    np.testing.assert_array_equal(pooled.tvalues, pooled.tidy()["statistic"])
