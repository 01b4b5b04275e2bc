import numpy as np
import pandas as pd

import pstrat
import worlds
from pstrat.estimators.moderation import shares_along
from tests.support import fit, fit_on, refused, warned, words


def test_the_best_linear_summary_is_recovered_where_the_effect_is_curved():
    data = worlds.trial(40_000, 1)
    data = data.assign(y1=data["y1"] + data["x1"] ** 2, y=data["y"] + data["z"] * data["x1"] ** 2)
    moderators = fit(data).moderators("x1")
    for stratum, rows in data.groupby("stratum"):
        truth = np.polyfit(rows["x1"], rows["y1"] - rows["y0"], 1)[::-1]
        assert (abs(moderators.params[stratum] - truth) < 4 * moderators.bse[stratum]).all()


def test_a_spline_follows_the_curve():
    data = worlds.trial(20_000, 1)
    data = data.assign(y=data["y"] + data["z"] * data["x1"] ** 2)
    moderators = fit(data).moderators("bs(x1, df=4)")
    x1 = np.array([-1.2, 0.0, 1.2])
    rows = moderators.get_prediction({"x1": x1}).query("stratum == 'complier'")
    assert (abs(rows["estimate"] - (2 + 0.7 * x1 + x1**2)) < 4 * rows["std_error"]).all()


def test_predictions_at_a_factors_levels_are_its_subgroups(data):
    results = fit_on(data, "x1 + g")
    moderators, subgroups = results.moderators("g"), results.subgroups("g")
    columns = ["estimate", "std_error", "conf_low"]
    predicted = moderators.get_prediction(pd.DataFrame({"g": list("abc")}))
    np.testing.assert_allclose(predicted[columns], subgroups.tidy()[columns], rtol=1e-7)
    np.testing.assert_allclose(moderators.joint_tests["p_value"], subgroups.joint_tests["p_value"])


def test_predict_keeps_the_index_and_leaves_incomplete_rows_blank(data):
    moderators = fit(data).moderators("x1 + x2")
    new = pd.DataFrame({"x1": [2.0, np.nan], "x2": [1, 0]}, index=["ann", "bob"])
    predicted = moderators.predict(new)
    np.testing.assert_allclose(predicted.loc["ann"], [1, 2, 1] @ moderators.params)
    assert predicted.loc["bob"].isna().all()
    assert list(moderators.get_prediction(new).index) == ["ann"] * 3


def test_the_units_of_a_moderator_only_rescale_its_slope(data):
    results = fit_on(data, "x1 + age")
    years, days = (results.moderators(t).tidy() for t in ("age", "I(1e6 + 365 * age)"))
    np.testing.assert_allclose(years["statistic"][1::2], days["statistic"][1::2], rtol=1e-6)
    np.testing.assert_allclose(years["estimate"][1::2], 365 * days["estimate"][1::2], rtol=1e-6)


def test_the_plot_draws_the_predictions_with_a_band(data):
    moderators = fit_on(data, "x1 + g").moderators("ns(x1, 2) + g")
    ax = moderators.plot(stratum="complier")
    x, y = max((line.get_data() for line in ax.lines), key=lambda pair: len(pair[0]))
    commonest = data["g"].mode()[0]
    np.testing.assert_allclose(
        y, moderators.predict({"x1": x, "g": [commonest] * len(x)})["complier"]
    )
    assert ax.collections
    assert ax.get_xlabel() == f"x1, at g = {commonest}"
    labels = moderators.plot(covariate="g").get_yticklabels()
    assert labels[0].get_text() == "complier: g = a"
    assert "Tests that all slopes are zero" in words(moderators)


def test_a_stratum_that_lacks_a_level_has_no_summary(data):
    lacking = data[(data["g"] != "c") | (data["z"] == 1) | (data["s"] == 0)]
    with warned("The always stratum has no summary"):
        moderators = fit_on(lacking, "x1 + g", score_model="penalized").moderators("g")
    assert list(moderators.params) == ["complier", "never"]


def test_a_rare_level_is_pointed_out(data):
    rare = data.groupby(["z", "s"]).cumcount() < 3
    with warned("not clearly above zero at some values of|fewer than 5 outcomes at one value"):
        fit_on(data.assign(rare=rare), "x1 + rare").moderators("rare")


def test_a_coefficient_that_one_cluster_determines_is_refused():
    data = worlds.clustered(1200, 1).assign(first=lambda d: d["cluster"] == 0)
    with refused("A single cluster determines"):
        fit_on(data, "x1 + first", groups="cluster").moderators("first")


def test_a_variable_outside_the_model_is_refused(data):
    with refused("'age' is not among the model's covariates.*add it"):
        fit(data).moderators("x1 + x1:age")


def test_a_level_that_no_row_has_is_not_drawn(data):
    data = data.assign(g=pd.Categorical(data["g"], ["a", "unused", "b", "c"]))
    assert len(fit_on(data, "g").moderators("g").plot().get_yticklabels()) == 9


def test_an_outcome_that_never_varies_in_a_stratum_has_no_test(data):
    events = data.assign(y=(data["y"] > 4) * data["s"])
    with warned("coefficient is 0 with no error"):
        slopes = fit(events, "y ~ x1 | s | z").moderators("x1")
    assert list(slopes.joint_tests["stratum"]) == ["complier", "always"]
    assert (slopes.tidy().query("stratum == 'never'")["p_value"] == 1).all()
    assert "never" in str(slopes.summary())


def test_a_weighted_stratum_has_the_same_share_along_any_constant(data):
    model = pstrat.psmodel("y ~ 1 | s | z", data, freq_weights="age")
    stages = model.fit().source.inference.scored.stages()
    shares = shares_along(dict.fromkeys(stages.design.targets, np.full(len(data), 2.0)), stages)
    took = data.eval("s * age").groupby(data["z"]).sum() / data.groupby("z")["age"].sum()
    np.testing.assert_allclose(np.ravel(list(shares)), [took[1] - took[0], took[0], 1 - took[1]])
