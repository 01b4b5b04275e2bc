"""Known truths, on samples so large that a bias would be many standard errors."""

import numpy as np
import pytest

import pstrat
import worlds
from tests.support import METHODS, assert_recovers, fit, misses
from worlds import FORMULA, effects

N = 100_000


@pytest.mark.parametrize("design", worlds.DESIGNS)
def test_every_design_and_method(design):
    data = worlds.trial(N, 1, design)
    model = pstrat.psmodel(FORMULA, data, monotonicity=design if design == "decreasing" else "auto")
    for method in METHODS:
        results = model.fit(method)
        assert_recovers(results, effects(data))
        true_means = data.groupby("stratum")[["y1", "y0"]].mean().loc[results.params.index]
        np.testing.assert_allclose(results.means, true_means, atol=0.05)
        np.testing.assert_allclose(
            results.means["treated"] - results.means["control"], results.params
        )
        shares = data["stratum"].value_counts(normalize=True).to_dict()
        assert results.proportions.to_dict() == pytest.approx(shares, abs=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("truncated", [False, True])
def test_defiers(method, truncated):
    data = worlds.trial(N, 2, xi=0.25)
    results = fit(data, method=method, xi=0.25, truncated=truncated)
    assert list(results.params.index) == (["always"] if truncated else list(worlds.STRATA))
    assert_recovers(results, effects(data))


@pytest.mark.parametrize("method", METHODS)
def test_an_odds_ratio(method):
    data = worlds.associated(N, 3, odds_ratio=4)
    assert_recovers(fit(data, method=method, odds_ratio=4), effects(data))


def test_an_infinite_odds_ratio_is_monotonicity(data):
    np.testing.assert_allclose(fit(data, odds_ratio=np.inf).params, fit(data).params)


@pytest.mark.parametrize("method", METHODS)
def test_a_propensity_removes_confounding(method):
    data = worlds.observational(N, 4)
    known = 1 / (1 + np.exp(0.3 * data["x2"] - 0.4 * data["x1"]))
    for propensity in ("x1 + x2", known):
        results = fit(data, method=method, propensity=propensity, score_model="separate")
        assert_recovers(results, effects(data))
    assert misses(fit(data, method="normalized"), effects(data)).max() > 10


@pytest.mark.parametrize(
    "wrong",
    [
        (),
        ("propensity",),
        ("score",),
        ("outcome",),
        ("propensity", "score"),
        ("propensity", "outcome"),
        ("score", "outcome"),
    ],
)
def test_multiple_robustness(wrong):
    data = worlds.observational(2 * N, 5, wrong)
    results = fit(data, method="multiply_robust", propensity="x1 + x2", score_model="separate")
    assert (misses(results, effects(data)).max() < 4) == (len(wrong) < 2)


def test_a_poisson_outcome_model():
    data = worlds.trial(N, 6, outcome="count")
    results = pstrat.psmodel(FORMULA, data).fit("multiply_robust", outcome_model="poisson")
    assert_recovers(results, effects(data))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("truncated", [False, True])
def test_outcomes_missing_at_random(method, truncated):
    data = worlds.incomplete(2 * N, 7, truncated)
    assert_recovers(fit(data, method=method, missing="weight"), effects(data))
    assert misses(fit(data, method="normalized"), effects(data)).max() > 10


@pytest.mark.parametrize("method", METHODS)
def test_doses(method):
    data = worlds.dosed(N, 8)
    results = fit(data, "y ~ x1 + x2 | C(s) | z", method)
    assert list(results.params.index) == ["0", "1", "2"]
    assert_recovers(results, effects(data))
    assert misses(fit(data, "y ~ 1 | C(s) | z", method), effects(data)).max() > 10


def test_intervals_cover_on_the_papers_design():
    """A quick guard: 95% of 200, give or take three and a half standard deviations."""
    formula, truth = "y ~ x1 + x2 + x3 + x4 + x5 | s | z", {"complier": 3, "always": 2, "never": 2}
    errors = [
        misses(fit(pstrat.datasets.simulate(theta=0.5, rng=j), formula), truth) for j in range(200)
    ]
    assert (np.mean(np.array(errors) < 1.96, axis=0) > 0.895).all()
    assert 0.8 < np.sqrt(np.mean(np.square(errors))) < 1.15


@pytest.mark.parametrize("method", METHODS)
def test_randomization_stratified_by_something_that_the_scores_leave_out(method):
    rng = np.random.default_rng(9)
    x, site = rng.integers(2, size=(2, N))
    chance = np.where(site, 0.8, 0.2)
    z = rng.random(N) < chance
    s = z & (rng.random(N) < np.array([[0.1, 0.7], [0.6, 0.8]])[x, site])
    data = {"x": x, "site": site, "z": z, "s": s, "y": 3 * x + s + rng.normal(size=N)}
    for propensity in (chance, "site"):
        results = fit(data, "y ~ x | s | z", method, propensity=propensity)
        assert_recovers(results, {"complier": 1, "never": 0})
