import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import softmax

import pstrat
import worlds
from pstrat.numerics import newton
from pstrat.numerics.logit import CoarsenedLogit
from tests.support import FLU, JOBS, fit, warned


def expectation_maximization(x, z, s, xi):
    """The paper's algorithm, over (switchers, always, never). Returns the scores and likelihood."""
    switcher = np.where(z == s, 1, xi) / (1 + xi)
    allowed = np.column_stack([switcher, s == 1, s == 0])
    slopes, width = np.zeros((3, x.shape[1])), x.shape[1]
    for _ in range(5000):
        scores = softmax(x @ slopes.T, axis=1)
        posterior = scores * allowed / (scores * allowed).sum(axis=1, keepdims=True)
        free = scores[:, 1:]
        curvature = free[:, :, None] * (np.eye(2) - free[:, None, :])
        blocks = [[x.T @ (x * curvature[:, j, k, None]) for k in (0, 1)] for j in (0, 1)]
        step = np.linalg.solve(np.block(blocks), ((posterior - scores)[:, 1:].T @ x).ravel())
        slopes[1:] += step.reshape(2, width)
        if np.abs(step).max() < 1e-9:
            return scores, np.log((scores * allowed).sum(axis=1)).sum()
    raise AssertionError("EM did not converge")


@pytest.mark.parametrize("xi", [0.0, 0.2])
def test_newton_reaches_the_point_that_em_reaches(xi):
    data = worlds.trial(800, 1, xi=xi)
    x = sm.add_constant(data[["x1", "x2"]].to_numpy())
    scores, llf = expectation_maximization(x, data["z"].to_numpy(), data["s"].to_numpy(), xi)
    ours = pstrat.psmodel(worlds.FORMULA, data, xi=xi).fit_scores()
    assert ours.converged
    assert ours.llf == pytest.approx(llf, abs=1e-8)
    np.testing.assert_allclose(ours.scores[["always", "never"]], scores[:, 1:], atol=1e-7)


def test_em_agrees_on_the_flu_trial(flu):
    x = sm.add_constant(flu.drop(columns=["outcome", "receive", "assign"]).to_numpy(float))
    scores, _ = expectation_maximization(x, flu["assign"].to_numpy(), flu["receive"].to_numpy(), 0)
    np.testing.assert_allclose(pstrat.psmodel(FLU, flu).fit_scores().scores, scores, atol=1e-6)


def test_two_strata_are_a_logit_in_the_treated_arm(jobs):
    ours, treated = pstrat.psmodel(JOBS, jobs).fit_scores(), jobs[jobs["treat"] == 1]
    x = sm.add_constant(treated[["depress1", "econ_hard", "sex", "age"]])
    theirs = sm.Logit(treated["comply"], x).fit(disp=False, cov_type="HC0")
    np.testing.assert_allclose(ours.params["complier"], theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.bse["complier"], theirs.bse, rtol=1e-5)


def test_doses_are_a_multinomial_logit_in_the_treated_arm():
    data = worlds.dosed(800, 1)
    ours, treated = pstrat.psmodel("y ~ x1 + x2 | C(s) | z", data).fit_scores(), data[data.z == 1]
    theirs = sm.MNLogit(treated["s"], sm.add_constant(treated[["x1", "x2"]])).fit(disp=False)
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-6)


def test_the_boundary_is_reached_and_reported_once_with_its_covariate(data):
    rare = data.assign(rare=(data.s == 0) & (np.arange(len(data)) < 60))
    with warned("boundary.*'rare'") as caught:
        results = fit(rare, "y ~ x1 + rare | s | z", "normalized")
    assert sum("boundary" in str(w.message) for w in caught) == 1
    scores = results.score_results
    assert scores.converged
    assert scores.scores.loc[rare["rare"], "always"].max() < 1e-8
    assert np.isinf(scores.bse.loc["rare"]).all()
    assert np.isfinite(scores.bse.loc["x1"]).all()
    assert np.isfinite(results.bse).all()


@pytest.mark.parametrize("categories", [2, 3, 5])
def test_the_rows_with_a_vanishing_probability_are_those_of_the_softmax(categories):
    rng = np.random.default_rng(1)
    x, slopes = rng.normal(size=(3, 20_000)), 4 * rng.normal(size=(categories - 1, 3))
    logit = CoarsenedLogit(np.eye(categories), slice(0, 20_000), slopes.ravel())
    expected = softmax(np.vstack([np.zeros(3), slopes]) @ x, axis=0).min(axis=0) < 1e-4
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(logit.rows_below(1e-4, x), expected)


def refitted(data, penalized, start=None):
    scored = pstrat.psmodel(worlds.FORMULA, data).fit_scores()._scored
    sample, (logit,) = scored.sample, scored.scores.logits
    given = (logit.mixing, logit.rows, sample.covariates.basis, sample.labels, sample.weights)
    return sample, CoarsenedLogit.fit(*given, penalized, start)


@pytest.mark.parametrize("penalized", [False, True])
def test_the_objective_is_the_likelihood_less_half_the_predictors_variances(data, penalized):
    sample, logit = refitted(data, penalized)
    predictors = np.vstack([np.zeros(3), logit.coefficients.reshape(2, 3)]) @ sample.x
    llf = np.log((softmax(predictors, axis=0) * logit.mixing[:, sample.labels]).sum(axis=0)).sum()
    penalty = (predictors - predictors.mean(axis=0)).var(axis=1).sum() / 2
    assert logit.objective == pytest.approx(llf - penalized * penalty, abs=1e-8)


def test_a_fit_begins_at_its_start(data, monkeypatch):
    _, logit = refitted(data, penalized=True)
    monkeypatch.setattr(newton, "_MAX_ITERATIONS", 1)
    assert not refitted(data, True)[1].converged
    assert refitted(data, True, logit.coefficients)[1].converged
