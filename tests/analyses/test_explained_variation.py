import pytest
import statsmodels.formula.api as smf

import pstrat
import worlds


def test_with_a_saturated_model_it_is_the_adjusted_r_squared_of_least_squares():
    data = worlds.trial(400, 1, "strong").assign(g=lambda d: d["x1"].rank() // 70)
    scores = pstrat.psmodel("~ C(g) | s | z", data, score_model="multinomial").fit_scores()
    expected = smf.ols("s ~ C(g)", data.query("z == 1")).fit().rsquared_adj
    assert scores.balance().record.explained == pytest.approx(expected)
