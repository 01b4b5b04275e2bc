import numpy as np
import pytest
from matplotlib import pyplot

import pstrat
import worlds
from tests.support import SURVIVAL, fit, fit_on

PLOTS = {
    "effects": lambda r, ax: r.plot(ax),
    "scores": lambda r, ax: r.score_results.plot(ax, stratum="never"),
    "balance": lambda r, ax: r.balance().plot(ax),
    "love": lambda r, ax: r.balance().plot(ax, kind="love"),
    "profile": lambda r, ax: r.score_results.profile().plot(ax),
    "curve": lambda r, ax: r.sensitivity(xi=[0, 0.1, 0.2]).plot(ax),
    "point": lambda r, ax: r.sensitivity(eps1=2).plot(ax),
    "odds ratios": lambda r, ax: r.sensitivity(odds_ratio=[1, 3, np.inf]).plot(ax),
    "contour": lambda r, ax: r.sensitivity().plot(ax),
    "exclusion": lambda r, ax: r.test_exclusion().plot(ax),
    "comparison": lambda r, ax: r.compare().plot(ax),
    "bounds": lambda r, ax: r.model.bounds().plot(ax),
    "ratio": lambda r, ax: r.contrast().plot(ax),
    "distribution": lambda r, ax: r.distribution().plot(ax),
    "quantiles": lambda r, ax: r.quantiles().plot(ax, kind="difference"),
}


@pytest.mark.parametrize("name", PLOTS)
def test_each_draws_on_the_axes_given_and_never_shows(data, name, monkeypatch):
    figure, ax = pyplot.subplots()
    monkeypatch.setattr(pyplot, "show", None)
    results = fit(data.rename(columns={"y": "$a_$", "x1": "$x^$"}), "`$a_$` ~ `$x^$` + x2 | s | z")
    assert PLOTS[name](results, ax) is ax
    figure.canvas.draw()
    assert ax.has_data()
    assert ax.get_xlabel()
    assert pyplot.get_fignums() == [figure.number]


def test_the_forest_shows_the_intervals(data):
    results = fit(data)
    ax = results.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(results.params.index)
    np.testing.assert_allclose([line.get_xdata() for line in ax.lines[1::2]], results.conf_int())


def test_the_contour_marks_where_the_interval_covers_zero(data):
    sensitivity = fit(data.assign(y=data["y"] + 5 - 2 * data["z"])).sensitivity()
    region = sensitivity.plot().collections[0].get_paths()[0]
    rows = sensitivity.tidy().query("stratum == 'complier' and 0.5 < eps1 < 2 and 0.5 < eps0 < 2")
    covers = (rows["conf_low"] < 0) & (rows["conf_high"] > 0)
    assert 0 < covers.mean() < 1
    np.testing.assert_array_equal(region.contains_points(rows[["eps1", "eps0"]].to_numpy()), covers)


def test_thirty_covariates_do_not_overlap(data):
    noise = {f"covariate_{j}": np.random.default_rng(j).normal(size=600) for j in range(30)}
    ax = fit_on(data.assign(**noise), " + ".join(noise)).balance().plot(kind="love")
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 30


def test_survival_has_a_curve_and_band_for_each_stratum_and_arm():
    ax = pstrat.psmodel(SURVIVAL, worlds.censored(500, 1)).fit(horizon=12).survival().plot()
    assert len(ax.lines) == len(ax.collections) == 6


@pytest.mark.parametrize("xi", [0, 0.1])
def test_under_decreasing_monotonicity_the_contour_is_the_defiers(xi):
    results = fit(worlds.trial(600, 1, "decreasing"), monotonicity="decreasing", xi=xi)
    assert results.sensitivity().plot().get_title("left") == "Effect on y: defier"
