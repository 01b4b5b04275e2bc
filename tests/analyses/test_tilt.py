import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pstrat
import worlds
from tests.support import SURVIVAL, fit, refused, words

ENDS = [-np.inf, np.inf]


def model_of(data, **options):
    return pstrat.psmodel("y ~ 1 | s | z", data, **options)


@pytest.mark.parametrize("beta", [-30, -1, 0.3, 5])
def test_it_is_the_weighted_mean_of_the_definition(data, beta):
    treated, control = (data.query(f"z == {z} and s == 1")["y"] for z in (1, 0))
    share = len(control) / len(treated)  # the arms are of one size
    root = optimize.brentq(lambda a: special.expit(a + beta * treated).mean() - share, -500, 500)
    expected = np.average(treated, weights=special.expit(root + beta * treated)) - control.mean()
    assert model_of(data).tilt(beta1=beta).tidy()["estimate"].item() == pytest.approx(expected)


def test_the_truth_is_recovered_where_no_selection_is_biased():
    rows = model_of(worlds.selected(40_000, 1, beta=1.5)).tilt(beta1=[1.5, 0]).tidy()
    right, wrong = abs(rows["estimate"] - 1) / rows["std_error"]
    assert right < 4 < 20 < wrong


@pytest.mark.parametrize("options", [{}, {"xi": 0.1}, {"odds_ratio": 3}, {"propensity": "x1"}])
@pytest.mark.parametrize("outcome", ["normal", "binary"])
def test_infinity_gives_the_bounds(outcome, options):
    model = pstrat.psmodel(worlds.FORMULA, worlds.trial(600, 1, outcome=outcome), **options)
    both = {"beta0": ENDS} if options.keys() & {"xi", "odds_ratio"} else {}
    tilted = model.tilt(beta1=ENDS, **both)
    rows = tilted.tidy().sort_values("estimate").iloc[[0, -1]]
    bounds = model.bounds().tidy().query("stratum == 'always'")
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(rows[columns], bounds[columns], rtol=1e-6)
    np.testing.assert_allclose(tilted.bounds.loc["always"], bounds["estimate"])


def test_the_effect_rises_steadily_from_one_bound_to_the_other(data):
    betas = [-np.inf, -1e15, -1e6, -10, -1e-14, 0, 1e-9, 1, 1e3, 1e11, np.inf]
    rows = model_of(data).tilt(beta1=betas).tidy()
    assert (np.diff(rows["estimate"]) > -1e-9).all()
    assert rows["estimate"][5] == pytest.approx(fit(data, "y ~ 1 | s | z").params["always"])
    np.testing.assert_allclose(rows["std_error"][4:7], rows["std_error"][5], rtol=1e-5)


def test_the_covariates_do_not_enter(data):
    pd.testing.assert_frame_equal(
        pstrat.psmodel(worlds.FORMULA, data).tilt().tidy(), model_of(data).tilt().tidy()
    )


def test_tipping_points_are_roots_whatever_the_grid(data):
    model = model_of(data.assign(y=data["y"] - 1.2 * data["z"]))
    point = model.tilt(beta1=[0, 0.01]).tipping_point().iloc[0]
    for quantity in ("estimate", "conf_low", "conf_high"):
        at_root = model.tilt(beta1=point[quantity]).tidy()
        assert at_root[quantity].item() == pytest.approx(0, abs=1e-6)
    assert f"changes sign if beta1 is below {point['estimate']:.3g}" in words(model.tilt())


def test_an_effect_that_no_selection_explains_has_no_tipping_point(data):
    tilted = model_of(data.assign(y=data["y"] + 9 * data["z"])).tilt()
    assert tilted.tipping_point()[["estimate", "conf_low"]].isna().all(axis=None)
    assert "with no selection, and stays so" in words(tilted)


def test_the_plot_shows_the_bounds(data):
    tilted = model_of(data).tilt()
    heights = [line.get_ydata()[0] for line in tilted.plot().lines]
    assert set(tilted.bounds.loc["always"]) <= set(heights)
    both = model_of(data, odds_ratio=3).tilt()
    assert "beta0" in both.plot().get_ylabel()
    assert "at beta1 = 0" in " ".join(both.plot(parameter="beta0").get_xlabel().split())


def test_what_cannot_be_tilted_is_refused(data):
    with refused("beta0 cannot change the effect.*Vary beta1"):
        model_of(data).tilt(beta0=[0, 1])
    with refused("this design has no such stratum"):
        model_of(worlds.trial(300, 1, "strong")).tilt()
    with refused("censoring hides"):
        pstrat.psmodel(SURVIVAL, worlds.censored(300, 1)).tilt()
    with refused("is not valid"):
        model_of(data).tilt(beta1=[0, np.nan])
