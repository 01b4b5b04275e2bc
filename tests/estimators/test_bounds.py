import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pstrat
import worlds
from tests.support import SURVIVAL, fit, misses, refused, warned, words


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
