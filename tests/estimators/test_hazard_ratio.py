import numpy as np
import pytest
from scipy import optimize
from statsmodels.duration.hazard_regression import PHReg

import pstrat
import worlds
from tests.support import SURVIVAL, fit, refused, warned, words


def hazard_ratios(data, horizon=12, **options):
    return pstrat.psmodel(SURVIVAL, data, **options).fit(horizon=horizon).contrast("hazard_ratio")


def test_it_maximizes_breslows_weighted_partial_likelihood():
    data = worlds.censored(400, 1)
    results = pstrat.psmodel(SURVIVAL, data).fit(horizon=12)
    e = results.score_results.scores
    mate = np.where(data["z"], e["always"], e["never"])
    w = (e["complier"] / (e["complier"] + mate) * (data["s"] == data["z"])).to_numpy()
    time, z = data["time"].to_numpy(), data["z"].to_numpy()
    events, at_risk = w * data["event"].to_numpy() * (time <= 12), time >= time[:, None]
    best = optimize.minimize_scalar(
        lambda b: events @ (np.log(at_risk @ (w * np.exp(b * z))) - b * z)
    )
    ratios = results.contrast("hazard_ratio")
    assert np.log(ratios.params["complier"]) == pytest.approx(best.x, abs=1e-6)
    assert "averages over follow-up" in words(ratios)
    assert "not collapsible" in words(ratios)


def test_censoring_that_follows_a_covariate_is_weighted_out():
    # Under no effect the ratio is 1, whoever is censored; only the treated leave according to x1.
    rng = np.random.default_rng(1)
    data = worlds.trial(40_000, rng)
    failure = rng.exponential(12 * np.exp(-0.8 * data["x1"]))
    leaves = rng.exponential(20 * np.exp(-0.8 * data["x1"] * data["z"]))
    data = data.assign(time=np.minimum(failure, leaves), event=failure < leaves)
    assert hazard_ratios(data, censoring="x1").tvalues.abs().max() < 4
    assert hazard_ratios(data).tvalues.abs().max() > 4


def test_a_rare_level_neither_warns_of_censoring_nor_spoils_its_weights():
    for seed in range(12):
        data = worlds.followed(300, seed).assign(rare=np.arange(300) % 30 == 0)
        # One of the few is censored before anything else happens.
        data.loc[0, ["time", "event"]] = 0.01, 0
        formula = "Surv(time, event) ~ x1 + rare | s | z"
        plain, weighted = (
            pstrat.psmodel(formula, data, score_model="penalized", **options).fit(horizon=10)
            for options in ({}, {"censoring": "rare"})
        )
        assert "predict censoring" not in words(plain)
        np.testing.assert_allclose(
            *(r.contrast("hazard_ratio").params for r in (plain, weighted)), rtol=0.15
        )


def test_what_has_no_hazard_ratio(data):
    with refused("needs a survival outcome"):
        fit(data).contrast("hazard_ratio")
    cohort = worlds.followed(600, 1)
    spared = cohort.index[(cohort["z"] == 1) & (cohort["s"] == 0) & (cohort["event"] == 1)]
    cohort.loc[spared[3:], "event"] = 0
    with warned(r"cell \(z = 1, s = 0\) has only . events"):
        hazard_ratios(cohort, horizon=20)
    cohort.loc[spared, "event"] = 0
    with refused("never stratum's hazard ratio is 0 or infinite"):
        hazard_ratios(cohort)


def at_scans(n, seed):
    """A true hazard ratio of 0.5 for everybody, with progression seen every three months."""
    rng = np.random.default_rng(seed)
    data = worlds.trial(n, rng)
    time = 3 * np.ceil(rng.exponential(5 * 2.0 ** data["z"]) / 3)
    return data.assign(time=np.minimum(time, 24), event=time <= 24)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_without_strata_to_tell_apart_it_is_statsmodels_cox_model(ties):
    data = at_scans(300, 1).assign(s=lambda d: d["z"], count=lambda d: 1 + d.index % 3)
    results = pstrat.psmodel(SURVIVAL, data, freq_weights="count").fit(horizon=24)
    rows = data.loc[data.index.repeat(data["count"])]
    expected = PHReg(rows["time"], rows[["z"]], rows["event"] * 1, ties=ties).fit().params
    np.testing.assert_allclose(np.log(results.contrast("hazard_ratio", ties=ties).params), expected)


@pytest.mark.parametrize("censoring", [None, "x1"])
def test_efrons_errors_are_those_of_finite_differences(censoring):
    data = worlds.censored(300, 2).assign(site=lambda d: d.index % 4)

    def ratios(weights):
        model = pstrat.psmodel(
            SURVIVAL,
            data,
            weights=weights,
            groups="site",
            censoring=censoring,
            score_model="separate",
        )
        return model.fit(horizon=12).contrast("hazard_ratio", ties="efron")

    moved = [[ratios(1 + h * (data["site"] == j)).params for h in (1e-4, -1e-4)] for j in range(4)]
    slopes = np.array([(up - down) / 2e-4 for up, down in moved])
    np.testing.assert_allclose(
        ratios(None).bse, np.sqrt((slopes**2).sum(axis=0) * 4 / 3), rtol=1e-3
    )


def test_ties_that_matter_give_a_warning_whose_advice_removes_the_bias():
    results = pstrat.psmodel(SURVIVAL, at_scans(6000, 1)).fit(horizon=24)
    with warned('Pass ties="efron"'):
        breslow = results.contrast("hazard_ratio")
    efron = results.contrast("hazard_ratio", ties="efron")
    assert breslow.params.mean() > 0.54
    assert (abs(efron.params - 0.5) < 3 * efron.bse).all()
    assert "Efron's ties" in words(efron)
    assert not efron.warnings + hazard_ratios(worlds.followed(600, 1)).warnings
    with refused("leave ties out"):
        results.contrast("ratio", ties="efron")


def test_a_median_on_a_plateau_is_its_start():
    data = {"time": [*range(1, 11)] * 2, "event": [1] * 20, "z": [1] * 10 + [0] * 10}
    results = pstrat.psmodel("Surv(time, event) ~ 1 | s | z", data | {"s": data["z"]}).fit(
        horizon=6
    )
    assert results.quantiles(0.5).tidy()["estimate"].tolist() == [5, 5, 0]
    assert "start of that plateau" in words(results.quantiles(0.5))


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_subgroups_have_the_hazard_ratios_of_their_own_fits(ties):
    # Saturated scores are the same whether the subgroups are fitted together or apart.
    data = worlds.censored(1500, 3)
    data = data.assign(old=data["x1"] > 0)
    formula = "Surv(time, event) ~ old * x2 | s | z"
    results = pstrat.psmodel(formula, data, propensity="old * x2").fit(horizon=12)
    subgroups = results.subgroups("x2", kind="hazard_ratio", ties=ties)
    found = subgroups.tidy().set_index(["level", "stratum"])
    logs = []
    for level, rows in data.groupby("x2"):
        alone = pstrat.psmodel(formula.replace(" * x2", ""), rows, propensity="old").fit(horizon=12)
        expected = alone.contrast("hazard_ratio", ties=ties).tidy().set_index("stratum")
        columns = ["estimate", "std_error", "conf_low", "p_value"]
        np.testing.assert_allclose(found.loc[level, columns], expected[columns], rtol=1e-5)
        logs.append([np.log(expected["estimate"]), expected["std_error"] / expected["estimate"]])
    (first, one), (second, other) = logs
    chi2 = (first - second) ** 2 / (one**2 + other**2)
    np.testing.assert_allclose(subgroups.joint_tests["statistic"], chi2, rtol=1e-5)
    assert subgroups.plot().get_xscale() == "log"
    assert "Hazard ratio (95% CI)" in str(pstrat.table(subgroups))
    pooled = pstrat.pool([subgroups, subgroups]).tidy()
    np.testing.assert_allclose(pooled["estimate"], found["estimate"])
    with refused("'hazard ratio' against 'difference'"):
        pstrat.pool([subgroups, results.subgroups("x2")])


def test_a_subgroup_with_few_events_has_no_hazard_ratio(data):
    followed = worlds.followed(1000, 2)
    followed.loc[(followed["x2"] == 1) & (followed["z"] == 1), "event"] = 0
    results = pstrat.psmodel(SURVIVAL, followed).fit(horizon=12)
    rows = results.subgroups("x2", kind="hazard_ratio").tidy()
    assert list(rows["mark"]) == ["", "few events"] * 3
    with refused("needs a survival outcome"):
        fit(data).subgroups("x2", kind="hazard_ratio")
