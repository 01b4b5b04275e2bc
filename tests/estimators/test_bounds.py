import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pstrat
import worlds
from tests.support import SURVIVAL, assert_same, blanked, fit, misses, refused, warned, words


def cells(outcomes):
    rows = [(z, s, y) for (z, s), values in outcomes.items() for y in values]
    return pd.DataFrame(rows, columns=["z", "s", "y"])


def test_a_case_worked_on_paper():
    # p1 = 0.6 and p0 = 0.3: compliers 0.3, always 0.3, never 0.4.
    data = cells({(1, 1): range(1, 7), (1, 0): [2] * 4, (0, 1): [1, 2, 3], (0, 0): range(7)})
    # Cell (1, 1) is half each: 2 to 5. Cell (0, 0) gives compliers 1 to 5, never 1.5 to 4.5.
    expected = [[2 - 5, 5 - 1], [2 - 2, 5 - 2], [2 - 4.5, 2 - 1.5]]
    np.testing.assert_allclose(
        pstrat.psmodel("y ~ 1 | s | z", data).bounds().bounds, expected, atol=1e-12
    )


def test_the_share_trimmed_is_reported():
    data = cells({(1, 1): range(1, 7), (1, 0): [2] * 4, (0, 1): [1, 2, 3], (0, 0): range(7)})
    results = pstrat.psmodel("y ~ 1 | s | z", data).bounds()
    np.testing.assert_allclose(results.trimmed, [[1 / 2, 4 / 7], [1 / 2, 0], [0, 3 / 7]])
    said = "50.0% of the treated cell for the always stratum; 42.9% of the control cell for"
    assert said in words(results)
    assert said in " ".join(str(pstrat.table(results)).split())
    # In a second group of the same size the treated cell is a quarter compliers.
    other = cells({(1, 1): range(8), (1, 0): [1, 2], (0, 1): range(6), (0, 0): range(4)})
    both = pd.concat([data.assign(g=0), other.assign(g=1)], ignore_index=True)
    trimmed = pstrat.psmodel("y ~ 1 | s | z", both).bounds("g").trimmed
    assert trimmed.loc["always", "treated"] == pytest.approx((3 + 2) / (6 + 8))


def test_ties_in_a_binary_outcome_are_split():
    # Survivors are 5/8 of the treated cell, in which 6 of 8 have y = 1: from 3/5 to 5/5.
    data = cells(
        {
            (1, 1): [1] * 6 + [0] * 2,
            (1, 0): [np.nan] * 2,
            (0, 1): [1, 1, 0, 0, 0],
            (0, 0): [np.nan] * 5,
        }
    )
    bounds = pstrat.psmodel("y ~ 1 | s | z", data).bounds().bounds
    np.testing.assert_allclose(bounds.loc["always"], [0.6 - 0.4, 1 - 0.4])


@pytest.mark.parametrize("xi", [0, 0.2])
def test_they_hold_the_truth_when_ignorability_is_badly_violated(xi):
    data = worlds.trial(50_000, 1, xi=xi, eps=(3, -3))
    model, truth = pstrat.psmodel(worlds.FORMULA, data, xi=xi), worlds.effects(data)
    assert misses(model.fit(), truth).max() > 20
    plain, tightened = model.bounds().bounds, model.bounds("x2 + I(x1 > 0)").bounds
    for bounds in (plain, tightened):
        assert pd.Series(truth)[bounds.index].between(bounds["lower"], bounds["upper"]).all()
    assert (tightened["upper"] - tightened["lower"] < plain["upper"] - plain["lower"]).all()


def test_intervals_go_from_two_sided_to_one_sided_as_the_bounds_part(data):
    wide = pstrat.psmodel(worlds.FORMULA, data).bounds().tidy().iloc[0]
    assert (wide.estimate - wide.conf_low) / wide.std_error == pytest.approx(stats.norm.ppf(0.95))
    complied = data.assign(s=data["z"])
    point = pstrat.psmodel(worlds.FORMULA, complied).bounds()
    np.testing.assert_allclose(point.conf_int(), fit(complied, method="normalized").conf_int())


def test_refusals(data):
    with refused("coarser|subgroups"):
        pstrat.psmodel(worlds.FORMULA, data).bounds("x1")
    with refused("needs a positive horizon"):
        pstrat.psmodel(SURVIVAL, worlds.censored(300, 1)).bounds()


def test_a_resample_in_which_a_stratum_is_empty_is_counted(data):
    weak = data.assign(s=data.groupby("z").cumcount() < 120 + 5 * data["z"])
    results = pstrat.psmodel(worlds.FORMULA, weak).fit(cov_type="bootstrap", n_boot=20, rng=1)
    with warned("leave an estimate undefined"):
        assert results.compare().tidy()["conf_low"].notna().all()


def test_bounds_on_residuals_match_an_independent_implementation(jobs):
    model = pstrat.psmodel("depress2 ~ 1 | comply | treat", jobs)
    bounds = model.bounds(covariates="depress1 + econ_hard + sex + age").bounds
    np.testing.assert_allclose(bounds.loc["complier"], [-0.41185909, 0.29806352], atol=1e-6)


def refitted_residuals(data, weights, units, fitted):
    """The outcome less a regression that is fitted anew without each unit."""
    x = np.column_stack([np.ones(len(data)), data["x1"], data["x2"]])
    design, y = x, data["y"].to_numpy()
    if data.loc[fitted, "z"].nunique() == 2:
        design = np.column_stack([x, data["z"] - np.average(data["z"], weights=weights * fitted)])
    residuals = y.copy()
    for unit in np.unique(units):
        rows = fitted & (units != unit) & np.isfinite(y)
        root = np.sqrt(weights[rows])
        slopes = np.linalg.lstsq(design[rows] * root[:, None], y[rows] * root, rcond=None)[0]
        residuals[units == unit] -= x[units == unit] @ slopes[:3]
    return residuals


@pytest.mark.parametrize("option", ["plain", "weights", "groups", "propensity", "missing", "by"])
def test_the_residuals_are_those_of_refitting_without_each_unit(data, option):
    data = data[:200].assign(site=np.arange(200) % 25, w=lambda d: d["age"] / 100)
    data = blanked(data, "y", range(0, 200, 9)) if option == "missing" else data
    options = {"weights": "w", "groups": "site", "propensity": data["w"].to_numpy()}
    options = {option: options[option]} if option in options else {}
    inverse = 1 / np.where(data["z"], data["w"], 1 - data["w"])
    weights = {"weights": data["w"].to_numpy(), "propensity": inverse}.get(option, np.ones(200))
    units = data["site"].to_numpy() if option == "groups" else np.arange(200)
    by = "x2" if option == "by" else None
    ours = pstrat.psmodel("y ~ 1 | s | z", data, **options).bounds(by, covariates="x1 + x2").tidy()
    for stratum, trimmed in {"complier": [0, 2], "always": [2], "never": [0]}.items():
        fitted = ((data["s"] + data["z"]).isin(trimmed) & data["y"].notna()).to_numpy()
        residuals = data.assign(y=refitted_residuals(data, weights, units, fitted))
        theirs = pstrat.psmodel("y ~ 1 | s | z", residuals, **options).bounds(by).tidy()
        pd.testing.assert_frame_equal(*(t[t["stratum"] == stratum] for t in (ours, theirs)))


@pytest.mark.parametrize("groups", [None, "site"])
def test_frequency_weights_are_repeated_rows_with_covariates(data, groups):
    data = data.assign(n=1 + data["age"] % 3, site=data.index % 40)
    repeated = data.loc[data.index.repeat(data["n"])].reset_index(drop=True)
    counted = pstrat.psmodel("y ~ 1 | s | z", data, freq_weights="n", groups=groups)
    written = pstrat.psmodel("y ~ 1 | s | z", repeated, groups=groups)
    assert_same(counted.bounds(covariates="x1 + g"), written.bounds(covariates="x1 + g"))


@pytest.mark.parametrize("groups", [None, "site"])
def test_a_level_that_one_unit_has_does_not_predict_that_unit(data, groups):
    row = data.index[(data["z"] == 1) & (data["s"] == 1)][0]
    data = data.assign(rare=data.index == row, site=data.index % 40)
    highest = []
    for outlier in (1e3, 2e3):
        changed = data.assign(y=data["y"].mask(data["rare"], outlier))
        model = pstrat.psmodel("y ~ 1 | s | z", changed, groups=groups)
        results = (model.bounds(covariates="x1 + rare"), model.bounds())
        highest.append([each.bounds.loc["always", "upper"] for each in results])
    # The outlier moves the upper bound as much as it does without covariates.
    np.testing.assert_allclose(*np.diff(highest, axis=0)[0], rtol=0.05)


@pytest.mark.parametrize("errors", [{"cov_type": "jackknife"}, {"cov_type": "bootstrap", "rng": 1}])
def test_resampling_agrees_with_the_sandwich_on_residuals(data, errors):
    model = pstrat.psmodel(worlds.FORMULA, data.assign(site=data.index % 100), groups="site")
    sandwich = model.bounds(covariates="x1 + x2").tidy()
    resampled = model.bounds(covariates="x1 + x2", **errors)
    np.testing.assert_allclose(resampled.tidy()["estimate"], sandwich["estimate"])
    np.testing.assert_allclose(resampled.tidy()["std_error"], sandwich["std_error"], rtol=0.15)
