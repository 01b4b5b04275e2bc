"""The real JOBS II trial, written to files and read back as a user would."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import pstrat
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


@pytest.mark.parametrize("container", [lambda t: t.to_batches()[0], lambda t: t.to_reader(100)])
def test_arrow_batches_and_readers(data, container):
    expected = fit(data)
    assert_same(fit(container(pa.table(data).combine_chunks())), expected)
    exog = container(pa.table(data[["x1", "x2"]]))
    assert_same(pstrat.PSModel(data.y, exog, data.s, data.z).fit(), expected)


@pytest.mark.parametrize("column", ["y", "x1", "s", "z", "site", "w", "chosen"])
def test_nan_is_missing_in_every_container_and_role(data, column):
    data = data.assign(site=data["age"], w=data["age"] / 50, chosen=1).drop(columns="g")
    arrays = {name: data[name].to_numpy(float, copy=True) for name in data}
    arrays[column][:40] = np.nan
    table = pa.table(arrays)
    assert not table[column].null_count

    def fitted(given, by_name=True):
        named = {"groups": "site", "weights": "w", "subset": "chosen"}
        return fit(given, **(named if by_name else {k: given[v] for k, v in named.items()}))

    expected = fitted(pd.DataFrame(arrays))
    assert expected.nobs == (600 if column == "y" else 560)
    masked = {name: pd.arrays.FloatingArray(v, np.zeros(600, bool)) for name, v in arrays.items()}
    for given in (table, table.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(table), masked):
        assert_same(fitted(given), expected)
        assert_same(fitted(given, by_name=False), expected)
