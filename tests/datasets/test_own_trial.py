import doctest

import numpy as np
import pytest
import statsmodels.formula.api as smf

from pstrat import datasets
from pstrat.datasets import simulate
from tests.support import assert_recovers, fit, misses, refused
from worlds import effects

ROWS = 200_000
FORMULA = "y ~ x1 + x2 | s | z"


@pytest.mark.parametrize(
    ("design", "outcome", "total"),
    [
        ("monotone", "normal", 3182.368485),
        ("monotone", "bernoulli", 564),
        ("monotone", "quadratic", 7537.732991),
        ("strong", "normal", 2295.121772),
        ("strong", "bernoulli", 581),
        ("strong", "quadratic", 5876.440926),
    ],
)
def test_the_papers_designs_keep_the_draws_of_release_0_2(design, outcome, total):
    d = simulate(design, 301, outcome=outcome, theta=0.5, rng=1)
    assert (d.y * (1 + d.z + 2 * d.s) + d.y0).sum() == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("outcome", ["normal", "bernoulli"])
@pytest.mark.parametrize(("stratum", "slope"), [("complier", 0), ("always", 1), ("never", -20)])
def test_the_shares_effects_and_baseline_are_those_asked_for(outcome, stratum, slope):
    truth = {"complier": 0.15, "always": -0.1, "never": 0.05}
    shape = {"outcome": outcome, "stratum": stratum, "strata_slope": slope, "r2": 0.2}
    data = simulate(n=ROWS, complier=0.3, always=0.25, effect=truth, baseline=0.4, rng=1, **shape)
    shares = data["stratum"].value_counts(normalize=True).to_dict()
    assert shares == pytest.approx({"complier": 0.3, "always": 0.25, "never": 0.45}, abs=0.005)
    tolerance = 0.025 if outcome == "normal" else 0.01  # four standard errors
    assert effects(data) == pytest.approx(truth, abs=tolerance)
    assert data.y0[data.stratum == stratum].mean() == pytest.approx(0.4, abs=tolerance)


def test_ignorability_holds_given_x1_and_the_scores_are_a_logit():
    truth = {"complier": 0.5, "always": -0.3, "never": 0.2}
    data = simulate(n=40_000, complier=0.4, always=0.3, effect=truth, r2=0.5, strata_slope=1, rng=1)
    results = fit(data, FORMULA)
    assert_recovers(results, truth)
    scores = results.score_results
    errors = (scores.params - np.array([[0, 0], [1, -1], [0, 0]])) / scores.bse
    assert errors.iloc[1:].abs().max(axis=None) < 4
    assert misses(fit(data, "y ~ x2 | s | z"), truth).min() > 4


def test_one_effect_leaves_the_exclusion_restriction_true():
    data = simulate(n=40_000, complier=0.4, always=0.3, effect=0.5, r2=0.5, strata_slope=2, rng=1)
    assert_recovers(fit(data, FORMULA).model.fit_iv(), {"complier": 0.5})


@pytest.mark.parametrize("outcome", [{}, {"outcome": "bernoulli", "baseline": 0.25}])
def test_the_variance_is_shared_as_asked(outcome):
    data = simulate(n=ROWS, complier=0.5, r2=0.2, rng=1, **outcome)
    assert data.y.var() == pytest.approx(0.25 * 0.75 if outcome else 1, rel=0.015)
    assert smf.ols("y ~ x1 + x2", data).fit().rsquared == pytest.approx(0.2, abs=0.007)
    design = {"cluster_size": 2, "icc": 0.15, "blocks": ROWS // 4, "block_r2": 0.1}
    blocks = simulate(n=ROWS, complier=0.5, r2=0.1, rng=1, **design, **outcome).y.to_numpy()
    correlations = np.corrcoef(blocks.reshape(-1, 4).T)
    assert correlations[0, 1:] == pytest.approx([0.25, 0.1, 0.1], abs=0.02)


def test_clusters_are_randomized_within_blocks():
    data = simulate(n=595, complier=0.5, treated=2 / 3, cluster_size=10, blocks=10, rng=1)
    clusters = data.groupby("cluster")
    assert (clusters[["z", "block"]].nunique() == 1).all(axis=None)
    assert clusters.size().tolist() == [10] * 59 + [5]
    assert clusters.first().groupby("block")["z"].sum().tolist() == [4] * 10
    pairs = simulate(n=400, complier=0.5, blocks=200, rng=1).groupby("block")["z"]
    assert (pairs.sum() == 1).all()
    assert 70 < pairs.first().sum() < 130
    assert simulate(n=300, complier=0.5, blocks=100, rng=1).z.sum() == 150


@pytest.mark.parametrize("complier", [0, 0.2])
def test_truncation(complier):
    data = simulate(n=20_000, complier=complier, always=0.6, effect=0.4, truncated=True, rng=1)
    assert data.y.isna().equals(data.s == 0)
    assert (data.y1 - data.y0).notna().equals(data.stratum == "always")
    assert_recovers(fit(data, FORMULA, monotonicity="increasing"), {"always": 0.4})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"complier": None, "treated": 0.7}, "treated= describes a trial of your own"),
        ({"complier": None, "effect": {"never": 1}}, "effect= describes"),
        ({"complier": 60}, "For 60%, write 0.6"),
        ({"always": 0.6}, "add up to more than 1"),
        ({"theta": 1}, "theta= belongs to the paper's"),
        ({"outcome": "quadratic"}, "belongs to the paper's"),
        ({"design": "strong", "always": 0.1}, "no stratum always"),
        ({"effect": {"always": 1}}, "leave empty"),
        ({"effect": {"compliers": 1}}, "Did you mean 'complier'"),
        ({"effect": [1, 2]}, "one finite number"),
        ({"truncated": True}, "Pass always="),
        ({"truncated": True, "always": 0.2, "stratum": "complier"}, "Under truncation"),
        ({"truncated": "yes"}, "True or False"),
        ({"icc": 0.1}, "Pass cluster_size="),
        ({"cluster_size": 2.5}, "an integer"),
        ({"cluster_size": 900}, "With 1 cluster, .* leaves an arm empty"),
        ({"blocks": 10**12}, "fewer blocks"),
        ({"blocks": 250, "treated": 0.8}, "fewer blocks"),
        ({"block_r2": 0.1}, "Pass blocks="),
        ({"r2": 0.7, "icc": 0.3, "cluster_size": 5}, "separate shares"),
        ({"outcome": "bernoulli", "r2": 0.7}, "a 0/1 outcome with a risk of 0.5"),
        ({"outcome": "bernoulli", "effect": 0.6}, "a risk of 1.1"),
        ({"strata_slope": 1000}, "past the limit"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, message):
    with refused(message):
        simulate(**{"complier": 0.5, **options})


@pytest.mark.parametrize("module", [datasets.designs, datasets.flu_shot, datasets.swog])
def test_the_examples_run(module):
    failed, tried = doctest.testmod(module)
    assert tried
    assert not failed
