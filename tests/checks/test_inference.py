import warnings

import pytest
from scipy import stats

import pstrat
import trials
import worlds
from tests.support import codes, fit, warned, words


def test_a_small_stratum_sends_the_user_to_the_bootstrap(data):
    model = pstrat.psmodel(
        trials.COLON, trials.colon(), monotonicity="decreasing", score_model="penalized"
    )
    with warned('defier stratum\'s share is only 3.7 standard errors.*cov_type="bootstrap"'):
        model.fit(horizon=1826)
    resampled = model.fit(horizon=1826, cov_type="bootstrap", n_boot=5, rng=1)
    assert "standard errors above zero" not in words(resampled) + words(fit(data))


def test_clusters_are_counted_in_each_cell():
    model = pstrat.psmodel(worlds.FORMULA, worlds.complying_clusters(60, 1), groups="cluster")
    (note,) = (n for n in model.fit().warnings if n.code == "few-clusters-in-cell")
    assert (note.facts["clusters"], note.facts["strata"]) == (6, ["complier"])
    assert "few-clusters-in-cell" in codes(model.bounds())
    assert "few-clusters-in-cell" not in codes(model.fit(cov_type="jackknife"))
    assert not codes(fit(worlds.clustered(600, 1, 10), groups="cluster", score_model="penalized"))


def test_a_joint_test_with_few_clusters_keeps_its_numbers_and_warns():
    results = fit(worlds.clustered(360, 1), groups="cluster")
    with pytest.warns(pstrat.InferenceWarning, match="rejects too often") as caught:
        test = results.wald_test("complier = 2.3, always = 1.5, never = 1")
    assert test.pvalue == pytest.approx(stats.f.sf(test.fvalue, 3, 11))
    assert f"p = {stats.f.sf(test.fvalue * 9 / 11, 3, 9):.3f}" in str(caught[0].message)
    assert "liberal-joint-test" in codes(results.test_exclusion())
    many = fit(worlds.clustered(600, 1, 10), groups="cluster")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        many.wald_test("always = 0, never = 0")
        results.wald_test("always = 0")
