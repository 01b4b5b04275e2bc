"""The step-down test, against plain simulation of its definition."""

import numpy as np
import pytest
from scipy import stats

from pstrat.analyses.multiplicity import adjusted


@pytest.mark.parametrize("df", [6, 1e8])
def test_the_steps_are_westfall_and_youngs(df):
    # The first two nearly tie, so the second step alone would give the lesser p-value.
    t, correlation = np.array([2.3, 2.28, 1.9, 0.8]), 0.6 + 0.4 * np.eye(4)
    draws = np.abs(stats.multivariate_t(shape=correlation, df=df, seed=1).rvs(400_000))
    steps = [(draws[:, j:].max(axis=1) >= t[j]).mean() for j in range(4)]
    order, scales = [2, 0, 3, 1], np.array([1.0, 5.0, 0.2, 2.0])
    raw, covariance = 2 * stats.t.sf(t[order], df), correlation * np.outer(scales, scales)
    found = adjusted("max_t", raw, covariance, df, np.ones(4, dtype=bool))
    np.testing.assert_allclose(found.p_values, np.maximum.accumulate(steps)[order], atol=3e-3)
    critical = stats.t.isf(found.each_alpha(0.05) / 2, df)
    assert (draws.max(axis=1) > critical).mean() == pytest.approx(0.05, abs=2e-3)
