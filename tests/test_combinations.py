"""Walks the manual's table of which options combine."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import pstrat
import worlds
from tests.support import METHODS

PAGE = Path(__file__).parents[1] / "docs" / "combinations.md"
MODEL_OPTIONS = {
    "groups": {"groups": "site"},
    "weights": {"weights": "weight"},
    "freq_weights": {"freq_weights": "count"},
    "propensity": {"propensity": "x1"},
    "learners": {"score_model": LogisticRegression()},
    "xi": {"xi": 0.1},
    "odds_ratio": {"odds_ratio": 3},
    "truncated": {"truncated": True},
    'missing="weight"': {"missing": "weight"},
}


def cells():
    lines = [line for line in PAGE.read_text(encoding="utf-8").splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    for row in rows:
        yield from ((row[0], *pair) for pair in zip(header[1:], row[1:], strict=True) if pair[1])


def analyse(asked):
    data, rng = worlds.censored(500, 1), np.random.default_rng(0)
    data = data.assign(
        site=data.index % 40, weight=rng.uniform(1, 2, 500), count=data.index % 3 + 1
    )
    if 'missing="weight"' in asked:
        data.loc[rng.random(500) < 0.15, ["y", "time"]] = np.nan
    if "C(s)" in asked:
        data["s"] = data["z"] * (data["s"] + (data.index % 2) * data["s"])
    survival = bool(asked & {"Surv", "survival()"})
    formula = (
        f"{'Surv(time, event)' if survival else 'y'} ~ x1 + x2 | "
        f"{'C(s)' if 'C(s)' in asked else 's'} | z"
    )
    options = {key: value for name in asked for key, value in MODEL_OPTIONS.get(name, {}).items()}
    model = pstrat.psmodel(formula, data, **options)
    if "bounds()" in asked:
        return model.bounds()
    method = next(
        iter(asked & set(METHODS)), "multiply_robust" if "learners" in asked else "adjusted"
    )
    resampling = {"cov_type": "bootstrap", "n_boot": 5} if "bootstrap" in asked else {}
    results = model.fit(method, horizon=12 if survival else None, rng=1, **resampling)
    calls = [name[:-2] for name in asked if name.endswith("()")]
    return getattr(results, calls[0])() if calls else results


def test_the_table_was_read():
    names = {name for row, column, _ in cells() for name in (row, column)}
    assert {name for name in names if not name.endswith("()")} == {
        *MODEL_OPTIONS,
        *METHODS,
        "bootstrap",
        "Surv",
        "C(s)",
    }


@pytest.mark.parametrize(("row", "column", "verdict"), list(cells()))
def test_each_combination_works_or_is_refused_with_a_reason(row, column, verdict):
    if verdict == "yes":
        rows = analyse({row, column}).tidy()
        assert np.isfinite(rows[["estimate", "std_error", "conf_low", "conf_high"]]).all(axis=None)
        assert (rows["std_error"] > 0).any()
    else:
        with pytest.raises(pstrat.PStratError, match=r"\. (Use|Give|Leave|Repeat|For) "):
            analyse({row, column})
