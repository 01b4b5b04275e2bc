import numpy as np
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import LinearRegression

import pstrat
import worlds
from tests.support import assert_recovers, assert_same, blanked, misses, refused, warned, words


@pytest.fixture
def model(data):
    return pstrat.psmodel(worlds.FORMULA, data)


@pytest.mark.parametrize("method", ["adjusted", "stabilized", "multiply_robust"])
def test_the_formulas_own_covariates_change_nothing(model, method):
    assert_same(model.fit(method, outcome_covariates="x2 + x1"), model.fit(method))


def test_without_outcome_covariates_the_stabilized_estimate_is_the_normalized_one(model):
    assert_same(model.fit("stabilized", outcome_covariates="1"), model.fit("normalized"))


def test_the_regressions_use_them_and_the_scores_do_not():
    data = worlds.trial(600, 1, "strong")
    results = pstrat.psmodel("y ~ 1 | s | z", data).fit("stabilized", outcome_covariates="x1")
    cells = data.query("z == 0 or s == 1")
    # With constant scores, both cells count row for row.
    regression = smf.ols("y ~ z * center(x1)", cells).fit()
    assert results.params["complier"] == pytest.approx(regression.params["z"])
    assert results.score_results.params.size == 1
    assert "have their own covariates: x1" in words(results)


@pytest.mark.parametrize("outcome_model", ["gaussian", LinearRegression()])
def test_a_richer_outcome_model_removes_the_bias_of_two_wrong_models(outcome_model):
    data = worlds.observational(20_000, 1, wrong=["propensity", "outcome"])
    model = pstrat.psmodel(worlds.FORMULA, data, propensity="x1 + x2", score_model="separate")
    options = {"outcome_model": outcome_model, "rng": 1}
    truth = worlds.effects(data)
    assert_recovers(
        model.fit("multiply_robust", outcome_covariates="x1 + I(x1^2)", **options), truth
    )
    assert model.fit("multiply_robust", **options).params["always"] > truth["always"] + 0.3


def test_they_belong_to_one_fit(model):
    results = model.fit(outcome_covariates="age")
    assert_same(results.model.fit(), model.fit())
    assert "own covariates" not in words(results.model.bounds())


def test_a_benchmark_leaves_its_covariate_out_of_both_models():
    model = pstrat.psmodel(worlds.FORMULA, worlds.trial(1500, 1, outcome="binary"))
    own, same = (
        model.fit("multiply_robust", outcome_covariates=terms)
        .sensitivity(scale="odds")
        .benchmarks()
        for terms in (None, "I(2 * x1) + x2")
    )
    np.testing.assert_allclose(own, same, rtol=1e-5)


def test_bad_outcome_covariates(data, model):
    with refused("'age' is missing on 2 of the rows"):
        pstrat.psmodel(worlds.FORMULA, blanked(data, "age", [3, 4])).fit(outcome_covariates="age")
    with refused("is not a list of covariates"):
        model.fit(outcome_covariates=3)
    with refused("Learners need covariates"):
        model.fit("multiply_robust", outcome_model=LinearRegression(), outcome_covariates="1")
    with refused("has .* outcomes for .* regression coefficients"):
        model.fit(outcome_covariates="C(age) * x1")
    with warned("collinear with earlier terms of outcome_covariates"):
        model.fit(outcome_covariates="x1 + I(2 * x1)")


@pytest.mark.parametrize("outcome_model", ["auto", "gaussian"])
def test_a_range_only_changes_the_units_of_a_binary_outcome(outcome_model):
    data = blanked(worlds.trial(900, 1, outcome="binary"), "y", [1, 2, 3])

    def tilted(frame, **options):
        model = pstrat.psmodel(worlds.FORMULA, frame)
        results = model.fit("multiply_robust", outcome_model=outcome_model, **options)
        return results.sensitivity(eps1=[1, 3], eps0=0.5, scale="odds").tidy()

    scored, binary = tilted(data.assign(y=20 + 5 * data["y"]), outcome_range=(20, 25)), tilted(data)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(scored[columns], 5 * binary[columns], rtol=1e-6)


def test_a_range_belongs_to_one_fit_and_its_summary_states_it(model):
    results = model.fit("multiply_robust", outcome_range=[-5, 12])
    assert "binomial" in words(results)
    assert "The outcome lies from -5 to 12" in words(results)
    assert_same(results.model.fit("multiply_robust"), model.fit("multiply_robust"))


@pytest.mark.parametrize(
    "ends", [5, (5, 1), (0, np.inf), (1, 2, 3), "15", ("a", "b"), [[0, 9]] * 2]
)
def test_a_range_is_two_rising_numbers(model, ends):
    with refused("is not valid. Give the least and the greatest"):
        model.fit("multiply_robust", outcome_range=ends)


def test_a_range_holds_every_outcome(model):
    with refused(r"rows lie outside outcome_range=\(1, 5\)"):
        model.fit("multiply_robust", outcome_range=(1, 5))


def test_a_covariate_of_the_outcome_alone_that_predicts_the_strata_is_pointed_out():
    data = worlds.trial(20_000, 1, "strong").assign(
        noise=np.random.default_rng(1).normal(size=20_000)
    )
    truth, model = worlds.effects(data), pstrat.psmodel("y ~ x2 | s | z", data)
    with warned(r"only outcome_covariates has \(x1\) predict s"):
        assert misses(model.fit(outcome_covariates="x1 + x2"), truth).max() > 4
    advised = [model.fit("multiply_robust", outcome_covariates="x1 + x2")]
    advised += [
        pstrat.psmodel(worlds.FORMULA, data).fit("stabilized", outcome_covariates="x1 + x2 + noise")
    ]
    for results in advised:
        assert_recovers(results, truth)
        assert not results.warnings
