import csv
import io

import docx
import numpy as np
import pytest

import pstrat
import trials
import worlds
from pstrat import table
from tests.display.test_formats import HOSTILE, compiled
from tests.results.kinds import of_every_class
from tests.support import blanked, fit, refused


def test_one_fit_has_shares_means_intervals_and_p_values(data):
    results = fit(data)
    row, tidy = table(results, digits=2, alpha=0.1).as_frame().loc["always"], results.tidy(0.1)
    estimate, low, high = tidy.loc[1, ["estimate", "conf_low", "conf_high"]]
    assert row.to_dict() == {
        "Share": f"{results.proportions['always']:.3f}",
        "Treated": f"{results.means.loc['always', 'treated']:.2f}",
        "Control": f"{results.means.loc['always', 'control']:.2f}",
        "Effect (90% CI)": f"{estimate:.2f} ({low:.2f}, {high:.2f})",
        "P-value": "<0.001",
    }


def test_results_side_by_side_meet_on_their_strata(data):
    fits = {"All": fit(data), "Survivors": fit(data, truncated=True, labels={"always": "always"})}
    made = table(fits, digits=3)
    cells = made.as_frame()["Survivors"]["Effect (95% CI)"]
    assert cells["always"].startswith(f"{fits['Survivors'].params['always']:.3f} (")
    assert cells["complier"] == cells["never"] == ""
    assert str(made).count("N = 600") == 1


def test_bounds_go_beside_the_effects(data):
    results = fit(data)
    for given, found in ((True, results.model.bounds()), (results.model.bounds("g"),) * 2):
        limits = (*found.bounds.loc["complier"], *found.conf_int().loc["complier"])
        cell = table(results, bounds=given, digits=2).as_frame().loc["complier", "Bounds (95% CI)"]
        assert cell == "{:.2f} to {:.2f} ({:.2f}, {:.2f})".format(*limits)
    with refused("of another outcome"):
        table(results, bounds=fit(data, "x2 ~ x1 | s | z").model.bounds())


def test_the_footnote_owns_up_to_dropped_rows_and_assumptions(pbc):
    results = fit(pbc, trials.PBC.replace("age", "chol"))
    text = " ".join(str(table(results)).split())
    known = pbc["chol"].notna()
    assert f"N = {known.sum()}, with {(~known).sum()} more dropped." in text
    assert "principal ignorability" in text
    assert "outcomes missing completely at random" in text
    assert "Effects of z on albumin4. N = " in str(table(results, caption="Albumin"))
    assert "N = " not in str(table(results, notes=False))
    assert str(table(results, notes=["Mine."])).endswith("\nMine.")


def test_the_footnote_states_the_assumption_about_a_missing_intermediate(data):
    results = fit(blanked(data, "s", range(40)), missing="weight", response="age")
    assert "s missing at random on 40 rows, given age." in " ".join(str(table(results)).split())


def test_every_class_makes_a_table_that_fits_the_page(data, tmp_path):
    labels = dict(zip(["complier", "x1", "y", "s"], HOSTILE, strict=True))
    kinds = of_every_class(data, labels=labels | {"never": 'âge ≥ 65 "years"'})
    tables = [table(results) for results in kinds.values()]
    tables += [table([kinds["effects"]] * 5, bounds=True, caption="5% of $", label="tab:five")]
    for made, results in zip(tables, kinds.values(), strict=False):
        assert made.as_frame().stack().str.contains(r"\d \(-?\d").any(), type(results)
    log = compiled(
        "\n\\clearpage".join(t.as_latex() for t in tables), tmp_path, "booktabs,longtable"
    )
    assert "Overfull" not in log
    assert "too large" not in log
    assert r"\newlabel{tab:five}" in (tmp_path / "all.aux").read_text(encoding="utf-8")


def test_user_text_stays_text(data, tmp_path):
    made = table({"=A1": fit(data, labels={"never": "<b>x</b>"})}, caption="<i>*Pain*")
    assert "<b>" not in made.as_html() + made.as_markdown()
    assert "<i>" not in made.as_html() + made.as_markdown()
    assert not any(c.startswith("=") for row in csv.reader(io.StringIO(made.as_csv())) for c in row)
    made.as_word(tmp_path / "table.docx")
    rows = docx.Document(tmp_path / "table.docx").tables[0].rows
    assert [cell.text for cell in rows[-1].cells] == ["<b>x</b>", *made.as_frame().iloc[-1]]


def test_a_median_that_is_not_reached_says_so():
    model = pstrat.psmodel(trials.COLON, trials.colon(), monotonicity="decreasing")
    results = model.fit(horizon=1826)
    row = table(results.quantiles(0.5)).as_frame().loc["defier", "0.5"]
    assert (row["Treated"], row.iloc[-1]) == ("not reached", "not estimated")
    legend = results.quantiles().plot(stratum="defier").get_legend()
    assert legend.get_texts()[0].get_text() == "Treated (2 of 3 not estimated)"
    assert table(results.quantiles(0.999)).as_frame().shape == (3, 3)


def test_without_standard_errors_there_is_no_interval(data):
    results = fit(data).model.fit(cov_type="none")
    assert list(table(results).as_frame()) == ["Share", "Treated", "Control", "Effect"]
    with refused("no 'p_value' to show"):
        table(results, columns=["estimate", "p_value"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"results": []}, "nothing to show"),
        ({"results": np.ones(3)}, "got a ndarray"),
        ({"columns": ["mean"]}, "Did you mean 'means'"),
        ({"digits": 1.5}, "digits=1.5"),
        ({"alpha": 95}, "alpha=95"),
        ({"bounds": "yes"}, "bounds= is not valid"),
        ({"notes": 3}, "notes=3"),
        ({"labels": {}}, "Did you mean 'label'"),
        ({"label": {"never": "No"}}, "give the model labels="),
    ],
)
def test_bad_arguments_are_refused(data, options, message):
    with refused(message):
        table(**{"results": fit(data), **options})


def test_the_footnote_of_a_comparison_keeps_the_weak_instrument():
    results = fit(worlds.encouraged(400, 3, compliers=0.1), score_model="penalized")
    assert "The instrument is weak (F =" in " ".join(str(table(results.compare())).split())


def test_bounds_of_other_patients_or_another_intermediate_are_refused(data):
    results = fit(data.head(500))
    others = [data.tail(500), data.head(500).assign(s=lambda d: d["s"].mask(d.index < 9, d["z"]))]
    for other in others:
        with refused("another sample, intermediate or treatment"):
            table(results, bounds=pstrat.psmodel("y ~ x1 | s | z", other).bounds())
    shuffled = pstrat.psmodel("y ~ 1 | s | z", data.head(500).sample(frac=1, random_state=1))
    assert str(table(results, bounds=shuffled.bounds())) == str(table(results, bounds=True))
