import numpy as np

import pstrat
import worlds


def test_unequal_chances_give_the_bounds_of_the_trial_that_their_weights_restore():
    # Where x1 is high, three copies of each treated row make the chance of treatment 3 / 4.
    trial = worlds.trial(600, 1)
    trial["chance"] = np.where(trial["x1"] > 0, 0.75, 0.5)
    high = trial["x1"] > 0
    unequal = trial.loc[trial.index.repeat(np.where(high & (trial["z"] == 1), 3, 1))]
    unequal = unequal.reset_index(drop=True)
    # Those rows are then twice as many as before, in both arms once they are weighted.
    restored = trial.loc[trial.index.repeat(np.where(high, 2, 1))].reset_index(drop=True)
    found = pstrat.psmodel("y ~ 1 | s | z", unequal, propensity=unequal["chance"]).bounds()
    np.testing.assert_allclose(
        found.bounds, pstrat.psmodel("y ~ 1 | s | z", restored).bounds().bounds
    )
