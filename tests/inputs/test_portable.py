"""Stored models open anywhere. ``.ci/portable.py`` tries that in real environments."""

import copy
import datetime
import enum
import io
import pickle
import sys
import threading
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import pstrat
from pstrat.inputs import portable
from tests.support import assert_same, fit_on, refused, words

FORMULA = "y ~ log(age) + g + cut(x1, c(-Inf, 0, Inf)) | s | z"


class Strict(pickle.Unpickler):
    """Knows only pstrat, NumPy, cloudpickle and the standard library."""

    def find_class(self, module, name):
        known = {"pstrat", "numpy", "cloudpickle", *sys.stdlib_module_names}
        assert module.partition(".")[0] in known, module
        return super().find_class(module, name)


def reopened(thing):
    return Strict(io.BytesIO(pickle.dumps(thing))).load()


COLUMNS = [
    *(pd.Series([1, 0, None], dtype=t) for t in ("Int8", "Float32", "boolean", "double[pyarrow]")),
    *(
        pd.Series(["a", "", None], dtype=t)
        for t in (object, "string", "string[pyarrow]", "category")
    ),
    *(pd.Series([2**60 + 1, 3, None], dtype=t) for t in (object, "UInt64", "int64[pyarrow]")),
    pd.Series(["a", "b", "c"]),
    pd.Series([Decimal("1.1"), b"a", datetime.date(2020, 1, 1)]),
    pd.Series(pd.cut([1, 2, np.nan], [0, 1.5, 3, 4])),
    pd.Series(pd.to_datetime(["2020-01-01", "2020-07-01", None])),
    pd.Series(pd.to_datetime(["2020-01-01", "2020-07-01", None]).tz_localize("Europe/Paris")),
    pd.Series(pd.period_range("2020", periods=3, freq="M")),
    pd.Series([0.0, 1.0, np.nan], dtype="Sparse[float]"),
]


@pytest.mark.parametrize("column", COLUMNS, ids=lambda column: str(column.dtype))
def test_columns_and_indexes_come_back_as_they_were(column):
    pd.testing.assert_series_equal(reopened(portable.packed(column, "it")), column)
    for index in (pd.Index(column, name="id"), pd.MultiIndex.from_arrays([column, [3, 2, 1]])):
        pd.testing.assert_index_equal(reopened(portable.packed(index, "it")), index)


@pytest.mark.parametrize(
    "container",
    [
        lambda d: d.set_axis([f"p{j}" for j in range(len(d))]),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow").set_index(["x2", "g"], drop=False),
        pl.from_pandas,
        pa.Table.from_pandas,
        dict,
    ],
)
def test_new_work_on_a_model_from_any_container(data, container):
    table = container(data.assign(site=data["age"] // 2, w=data["age"] / 50))
    options = {"groups": table["site"], "weights": table["w"], "subset": "x1 > -2"}
    model = pstrat.psmodel(FORMULA, table, **options)
    old, new = (
        m.fit_scores(cov_kwds={"groups": "age"}) for m in (model, reopened(copy.deepcopy(model)))
    )
    for work in (
        lambda r: r.scores,
        lambda r: r.balance("x2").tidy(),
        lambda r: r.predict(data[:4]),
    ):
        pd.testing.assert_frame_equal(work(new), work(old), check_exact=True)


def test_a_series_of_weights_is_still_matched_by_its_index(data):
    model = pstrat.psmodel(FORMULA, data, weights=(data["age"] / 50)[::-1])
    expected = pstrat.psmodel(FORMULA, data, weights=data["age"].to_numpy(), groups="age").fit()
    assert_same(reopened(model).fit(cov_kwds={"groups": "age"}), expected)


def test_a_slice_is_stored_without_the_rest(data):
    ids = pa.array([f"patient{j}" for j in range(600)])
    table = pa.table({**data, "id": ids, "coded": ids.dictionary_encode()})
    for part in (
        table[:300],
        pl.from_arrow(table)[:300],
        table.to_pandas(types_mapper=pd.ArrowDtype)[:300],
    ):
        content = pickle.dumps(pstrat.psmodel(FORMULA, part))
        assert b"patient299" in content
        assert b"patient300" not in content
        assert data["x1"].to_numpy()[400].tobytes() not in content


def test_exotic_columns_stop_only_what_uses_them(data, monkeypatch):
    Colour = enum.Enum("Colour", "red blue")
    colours = [Colour.red, Colour.blue] * 300
    table = data.assign(lock=threading.Lock(), colour=colours).set_axis(colours)
    content = pickle.dumps(results := fit_on(table, "x1"))
    assert len(pickle.loads(content).balance("colour").tidy())
    monkeypatch.setattr(portable.cloudpickle, "loads", lambda _: __import__("paints"))
    again = pickle.loads(content)
    assert_same(again.model.fit(), results, 0)
    assert again.score_results.scores.index[0] == "Colour.red"
    with refused("column 'colour'.* needs paints, which is not installed"):
        again.balance("colour")
    with refused("column 'lock', which was not stored"):
        again.balance("lock")


def test_a_function_from_another_python_is_never_run(data, monkeypatch):
    def scale(x):
        return x**2

    results = pstrat.psmodel("y ~ scale(x1) + x2 | s | z", data).fit()
    content = pickle.dumps(results)
    with monkeypatch.context() as patch:
        patch.setattr(portable, "_python", lambda: "4.0")
        again = pickle.loads(content)
        assert words(again) == words(results)
        assert_same(again.model.fit(), results, 0)
        for work in (
            lambda: again.score_results.predict(data),
            lambda: again.model.fit(cov_kwds={"groups": "age"}),
        ):
            with refused(r"your own scale\(\).* Python 3\.\d+, and this is 4\.0"):
                work()
        content = pickle.dumps(again)
    scores = pickle.loads(content).score_results
    pd.testing.assert_frame_equal(scores.predict(data), scores.scores)


def test_a_function_that_cannot_be_stored_is_named(data):
    def locked(x, lock=threading.Lock()):  # noqa: B008
        return x

    with refused(r"Cannot store your own locked\(\)"):
        pickle.dumps(pstrat.psmodel("y ~ locked(x1) | s | z", data))


@pytest.fixture
def learned(data):
    classifier = make_pipeline(FunctionTransformer(lambda x: x**3), LogisticRegression(C=0.5))
    model = pstrat.psmodel(
        "y ~ x1 + x2 | s | z", data, score_model=classifier, propensity=classifier
    )
    return model.fit("multiply_robust", outcome_model=LinearRegression(), folds=2, rng=1)


def refitted(results):
    return results.model.fit("multiply_robust", outcome_model=LinearRegression(), folds=2, rng=1)


def test_a_learner_with_a_lambda(data, learned):
    again = reopened(learned)
    assert_same(refitted(again), learned, 0)
    pd.testing.assert_frame_equal(*(r.score_results.predict(data) for r in (again, learned)))


def test_without_the_learners_library(data, learned, monkeypatch):
    content = pickle.dumps(learned)
    for name in [name for name in sys.modules if name.startswith("sklearn")]:
        monkeypatch.setitem(sys.modules, name, None)
    again = pickle.loads(content)
    assert words(again) == words(learned)
    for work in (
        lambda: again.score_results.predict(data),
        lambda: again.model.fit("multiply_robust"),
        lambda: again.model.fit("multiply_robust", cov_kwds={"groups": "age"}),
    ):
        with refused(r"\w=\w+\(\).* needs scikit-learn, which is not installed"):
            work()


def test_another_version_of_it_fits_again_but_does_not_predict(data, learned, monkeypatch):
    content = pickle.dumps(learned)
    monkeypatch.setattr(sys.modules["sklearn"], "__version__", "9.1.0")
    again = pickle.loads(content)
    assert_same(refitted(again), learned, 0)
    with refused(r"fitted by scikit-learn 1\.\d+, and this is 9\.1"):
        again.score_results.predict(data)


def test_the_tables_that_a_function_uses_are_portable_too(data, monkeypatch):
    def centred(x):
        return x - data.groupby("g")["x1"].mean()[codes].iloc[0]

    codes = pd.Index(["b"])
    results = pstrat.psmodel("y ~ centred(x1) | s | z", data).fit_scores()
    monkeypatch.setattr(portable.cloudpickle, "loads", lambda b: Strict(io.BytesIO(b)).load())
    pd.testing.assert_frame_equal(reopened(results).predict(data), results.scores)
