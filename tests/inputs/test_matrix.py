"""A fitted design matrix without the rows that it was fitted to."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import stateful_transform

import pstrat
from pstrat.inputs.frames import Frame
from tests.support import refused


def applied(spec, data):
    return pd.DataFrame(dict(spec.apply(Frame(data))[0]))


@pytest.mark.parametrize("engine", ["formulaic", "patsy"])
@pytest.mark.parametrize(
    "terms",
    [
        "log(age) + I(x1 > median(x1)) + g * scale(x1)",
        "bs(age, df=4) + ns(age, 2) + poly(x1, 2) + center(x1)",
        'I(id == "patient7" | x1 > 0) + relevel(g, ref="b") + I(grade > "low")',
        "cut(x1, c(-Inf, 0, Inf)) + half(x1) + g.map(points)",
    ],
)
def test_it_holds_no_value_and_applies_as_before(data, terms, engine):
    def half(x):
        return x / 2

    points = {"a": 1, "b": 5, "c": 6}  # noqa: F841
    grade = pd.cut(data["x2"], [-9, 0.5, 9], labels=["low", "high"])
    data = data.assign(id=[f"patient{j}" for j in range(600)], grade=grade)
    spec = pstrat.psmodel(f"y ~ {terms} | s | z", data, engine=engine)._study.spec
    marks = [data["x1"].to_numpy()[0].tobytes(), b"patient599"]
    content = pickle.dumps(spec.without_rows())
    assert not any(mark in content for mark in marks)
    assert marks[0] in pickle.dumps(spec)
    pd.testing.assert_frame_equal(applied(pickle.loads(content), data[:5]), applied(spec, data[:5]))


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("x1.rank()", "depends on the other rows"),
        ("ecdf(x1)", "needs the rows that it was fitted to"),
        ("centred(x1)", r"your own centred\(\), which remove_data\(\) took out"),
    ],
)
def test_what_needs_the_rows_loses_them_and_says_so(data, term, reason):
    @stateful_transform
    def ecdf(x, _state=None):
        return np.searchsorted(_state.setdefault("sorted", np.sort(x)), x)

    def centred(x):
        return x - data["x1"].mean()

    content = pickle.dumps(pstrat.psmodel(f"y ~ {term} | s | z", data)._study.spec.without_rows())
    assert data["x1"].to_numpy()[0].tobytes() not in content
    with refused(reason):
        applied(pickle.loads(content), data)
