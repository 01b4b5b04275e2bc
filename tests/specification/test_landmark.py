import re

import numpy as np
import pytest
from statsmodels.duration.survfunc import survdiff

import pstrat
import trials
import worlds
from tests.support import SURVIVAL, assert_same, codes, refused, warned, words


def fitted(data, formula=SURVIVAL, **options):
    return pstrat.psmodel(formula, data, score_model="penalized", **options).fit(horizon=18)


@pytest.mark.parametrize("design", ["strong", "monotone"])
def test_a_landmark_removes_the_effect_that_immortal_time_gives_a_null_drug(design):
    data = worlds.measured_late(8000, 1, design)
    naive = fitted(data.fillna({"s": 0}))
    assert naive.tvalues.abs().max() > 4
    assert codes(naive) == ["immortal-time"]
    results = fitted(data, landmark=2)
    assert results.tvalues.abs().max() < 3
    assert not codes(results)
    assert_same(results, fitted(data[data["time"] >= 2]))
    assert "immortal-time" in codes(fitted(data.fillna({"s": 0}), landmark=1))


def test_the_summary_and_the_table_count_the_early_events_and_test_them():
    data = worlds.measured_late(2000, 2, harm=1.2)
    results, early = fitted(data, landmark=2), data["time"] < 2
    (facts,) = (note.facts for note in results.record.notes if note.code == "early-events")
    assert facts["events"] == [(early & (data["z"] == z)).sum() for z in (1, 0)]
    expected = survdiff(data["time"].clip(upper=2), early, data["z"])[1]
    assert facts["p_value"] == pytest.approx(expected, rel=0.05)
    for text in (words(results), " ".join(str(pstrat.table(results)).split())):
        assert "treatment does not change who has an event before time 2" in text
        assert f"{facts['events'][0]} of 1,000 treated" in text


def test_where_treatment_changes_early_events_the_advice_gives_bounds_that_hold():
    data = worlds.measured_late(6000, 3, harm=3)
    with warned("change who reaches the landmark") as caught:
        pstrat.psmodel(SURVIVAL, data, landmark=2)
    (remedy,) = re.findall(r"with \| (.*) \|\.$", str(caught[0].message))
    limits = pstrat.psmodel(f"Surv(time, event) ~ 1 | {remedy} | z", data).bounds(horizon=18).bounds
    responds = (data["stratum"] == "complier") & (data["y1"] >= 2)
    truth = (data["y1"].clip(upper=18) - data["y0"].clip(upper=18)).groupby(~responds).mean()
    assert truth.between(*limits.to_numpy().T).all()


def test_it_combines_with_a_subset_arrays_and_later_clusters():
    data = worlds.measured_late(900, 4).assign(site=lambda d: d.index % 50)
    weights, options = 1 + data.index.to_numpy() % 3, {"landmark": 2, "subset": "x1 < 1.5"}
    model = pstrat.psmodel(SURVIVAL, data, weights=weights, **options)
    results = model.fit(horizon=18, cov_kwds={"groups": data["site"].to_numpy()})
    kept = data.assign(w=weights).query("x1 < 1.5 and time >= 2")
    assert_same(results, pstrat.psmodel(SURVIVAL, kept, weights="w", groups="site").fit(horizon=18))
    assert words(results).count("Left out at the landmark") == 1


def test_recurrence_within_a_year_needs_a_landmark_in_the_colon_trial():
    for landmark, expected in ((None, True), (365, False)):
        options = {"monotonicity": "decreasing", "score_model": "penalized", "landmark": landmark}
        results = pstrat.psmodel(trials.COLON, trials.colon(), **options).fit(horizon=1826)
        assert ("immortal-time" in codes(results)) == expected


def test_bad_landmarks():
    data = worlds.measured_late(400, 1)
    for landmark in (0, -1, np.nan, "2", True):
        with refused("one positive number"):
            fitted(data, landmark=landmark)
    for formula in ("time ~ x1 | s | z", "~ x1 | s | z"):
        with refused("needs a survival outcome"):
            pstrat.psmodel(formula, data, landmark=2)
    with refused("past the follow-up of an arm"):
        fitted(data, landmark=60)
    with refused("use a later horizon"):
        fitted(data, landmark=18)


def test_a_row_whose_time_is_the_landmark_is_kept():
    data = worlds.censored(500, 1)
    assert (data["time"] == 2).any()
    assert_same(fitted(data, landmark=2), fitted(data[data["time"] >= 2]))


def test_the_early_events_are_tested_with_their_clusters_and_counts():
    def p_value(rows, **options):
        notes = fitted(rows, landmark=2, **options).record.notes
        return next(note.facts["p_value"] for note in notes if note.code == "early-events")

    data = worlds.measured_late(600, 2, harm=1.5).assign(patient=range(600), count=3)
    copies = data.loc[data.index.repeat(3)].reset_index(drop=True)
    assert p_value(copies, groups="patient") == pytest.approx(p_value(data))
    assert p_value(data, freq_weights="count") == pytest.approx(p_value(copies))
    assert p_value(copies) < p_value(data)


def test_counts_enter_the_treated_shares_of_the_blocks():
    data = worlds.measured_late(600, 2, harm=1.5).assign(block=lambda d: d.index // 2 % 3)
    data["count"] = 1 + 4 * ((data["block"] == 0) & (data["z"] == 1))
    copies = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    found, expected = (
        next(note.facts["p_value"] for note in res.record.notes if note.code == "early-events")
        for res in (
            fitted(data, landmark=2, blocks="block", freq_weights="count"),
            fitted(copies, landmark=2, blocks="block"),
        )
    )
    assert found == pytest.approx(expected)
