"""The real JOBS II trial, written to files and read back as a user would."""

import io

import pandas as pd
import polars as pl
import pytest

from tests.support import assert_same, fit, refused

FORMULA = "depress2 ~ depress1 + I(age^2) + sex + marital | comply | treat"


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(("kind", "suffix"), [("csv", "csv"), ("stata", "dta"), ("excel", "xlsx")])
def test_round_trips(jobs, tmp_path, kind, suffix):
    path = tmp_path / f"jobs.{suffix}"
    getattr(jobs.astype({"marital": "category", "sex": "int8"}), f"to_{kind}")(path)
    assert_same(fit(getattr(pd, f"read_{kind}")(path), FORMULA), fit(jobs, FORMULA))


def test_semicolons_and_decimal_commas(jobs):
    text = jobs.to_csv(sep=";", decimal=",", index=False)
    with refused("sep=';'"):
        fit(read(jobs.to_csv(sep=";", index=False)), FORMULA)
    with refused("decimal=','"):
        fit(read(text, sep=";"), FORMULA)
    assert_same(fit(read(text, sep=";", decimal=","), FORMULA), fit(jobs, FORMULA))


def test_padded_headers_a_title_row_and_blank_rows(jobs):
    with refused(r"str\.strip"):
        fit(jobs.add_prefix(" "), FORMULA)
    text, blank = jobs.to_csv(index=False), "," * (jobs.shape[1] - 1) + "\n"
    with refused("skiprows="):
        fit(read("JOBS II" + blank + text), FORMULA)
    assert_same(fit(read(text + blank * 3), FORMULA), fit(jobs, FORMULA))


def test_what_is_not_a_table_in_memory(data):
    with refused(r"\.collect\(\)"):
        fit(pl.from_pandas(data).lazy())
    with refused("not a table"):
        fit("trial.csv")
    with refused("no rows"):
        fit(data.head(0))
