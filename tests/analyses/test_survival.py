"""Survival times, sensitivity at a time and bounds, against what is known without pstrat."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import pstrat
import worlds
from tests.support import SURVIVAL, assert_same, fit, refused, words

PLAIN = "Surv(time, event) ~ 1 | s | z"


def kaplan_meier(data, z, s):
    cell = data[(data["z"] == z) & (data["s"] == s)]
    return SurvfuncRight(cell["time"], cell["event"])


@pytest.mark.parametrize("options", [{}, {"cov_type": "bootstrap", "n_boot": 20, "rng": 1}])
def test_survival_times_are_kaplan_meiers_where_the_curve_gets_that_far(options):
    data = worlds.followed(900, 1)
    times = pstrat.psmodel(PLAIN, data).fit(horizon=12, **options).quantiles([0.3, 0.99])
    rows = times.tidy().set_index(["stratum", "arm", "q"])
    assert rows.loc[("never", "treated", 0.3), "estimate"] == kaplan_meier(data, 1, 0).quantile(0.3)
    assert np.isfinite(rows.xs(0.3, level="q")).all(axis=None)
    assert rows.loc[("never", "treated", 0.99)].isna().all()
    assert rows.loc[("never", "difference", 0.99)].isna().all()
    assert "does not get that far" in words(times)
    assert "replicates leave" not in words(times)


def test_without_censoring_survival_times_are_the_outcomes_quantiles():
    data = worlds.followed(900, 1)
    times = pstrat.psmodel("Surv(y, one) ~ x1 + x2 | s | z", data.assign(one=1)).fit(horizon=12)
    ours, usual = times.quantiles(0.5).tidy(), fit(data).quantiles(0.5).tidy()
    np.testing.assert_allclose(ours["estimate"], usual["estimate"])


def test_a_median_before_a_plateau_has_the_interval_of_kaplan_meiers_curve(myeloid):
    model = pstrat.psmodel("Surv(futime, death) ~ 1 | responded | z", myeloid)
    medians = model.fit(horizon=1000).quantiles(0.5)
    rows = medians.tidy().set_index(["stratum", "arm"])
    patients = myeloid.query("z and not responded")  # the never stratum has this cell to itself
    curve = SurvfuncRight(patients["futime"], patients["death"])
    limits = rows.loc[("never", "treated"), ["conf_low", "conf_high"]]
    np.testing.assert_allclose(limits, curve.quantile_ci(0.5, method="linear"), rtol=0.1)
    arms = rows.drop("difference", level="arm").dropna()
    assert (arms["conf_low"] > 0).all()
    widths = [
        medians.tidy(alpha).eval("conf_high - conf_low").dropna() for alpha in (0.2, 0.05, 0.03)
    ]
    assert (widths[0] <= widths[1]).all()
    assert (widths[1] <= widths[2]).all()


def test_without_censoring_sensitivity_at_a_time_is_that_of_surviving_past_it():
    data, grid = worlds.followed(900, 1), {"eps1": [0.9, 1.1], "eps0": 1.05}
    times = pstrat.psmodel("Surv(y, one) ~ x1 + x2 | s | z", data.assign(one=1)).fit(horizon=12)
    at_nine = times.sensitivity(**grid, time=9)
    assert_same(at_nine, fit(data.assign(y=data["y"] > 9)).sensitivity(**grid))
    assert "survival at time 9" in words(at_nine)
    with refused("time= needs a survival outcome"):
        fit(data).sensitivity(time=9)


def test_bounds_integrate_the_bounds_on_kaplan_meiers_curves():
    data = worlds.censored(900, 1)
    model = pstrat.psmodel(PLAIN, data)
    p1, p0 = data.groupby("z")["s"].mean()[[1, 0]]

    def areas(curve, q):
        m = np.append(1, curve.surv_prob)[np.searchsorted(curve.surv_times, range(12), "right")]
        return np.maximum(0, (m - 1 + q) / q).sum(), np.minimum(1, m / q).sum()

    treated = areas(kaplan_meier(data, 1, 1), (p1 - p0) / p1)
    control = areas(kaplan_meier(data, 0, 0), (p1 - p0) / (1 - p0))
    bounds = model.bounds(horizon=12)
    expected = [treated[0] - control[1], treated[1] - control[0]]
    np.testing.assert_allclose(bounds.bounds.loc["complier"], expected)
    assert "mean survival up to time 12" in words(bounds)
    with refused(r"Call bounds\(horizon=t\)"):
        model.bounds()


def test_without_censoring_bounds_trim_the_restricted_times():
    data = worlds.followed(900, 1)
    ours = pstrat.psmodel(SURVIVAL, data.assign(time=data["y"], event=1)).bounds("x2", horizon=12)
    assert_same(
        ours, pstrat.psmodel(worlds.FORMULA, data.assign(y=data["y"].clip(upper=12))).bounds("x2")
    )


def test_the_interval_of_a_difference_in_medians_allows_for_correlated_arms():
    # Each treated patient has a twin under control who fares the same, so the arms move as one.
    twins = worlds.followed(800, 1).assign(pair=range(800))
    data = pd.concat([twins.assign(z=z, s=z) for z in (0, 1)], ignore_index=True)

    def widths(**options):
        rows = pstrat.psmodel(PLAIN, data, **options).fit(horizon=12).quantiles(0.5).tidy()
        return rows.set_index("arm").eval("conf_high - conf_low")

    apart, paired = widths(), widths(groups="pair")
    assert apart["difference"] == pytest.approx(np.sqrt(2) * apart["treated"], rel=0.1)
    assert paired["difference"] < 0.5 * paired["treated"]


def test_numbers_at_risk_count_every_patient_that_a_row_stands_for():
    data = worlds.censored(300, 1).assign(count=lambda d: 1 + d.index % 3)
    curves = pstrat.psmodel(PLAIN, data, freq_weights="count").fit(horizon=12).survival()
    times, numbers = curves.record.at_risk[0]
    cell = data.query("z == 1 and s == 0")  # the never stratum has it to itself
    expected = [cell["count"][cell["time"] >= time].sum() for time in times]
    np.testing.assert_allclose(numbers[-2], expected)
