"""What terms mean in a fitted model. test_against_r.py compares their values with R's."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest

import pstrat
from pstrat.inputs.formula import Parser
from pstrat.inputs.frames import Frame
from tests.support import assert_same, blanked, fit, fit_on, refused, warned, words

pytestmark = pytest.mark.filterwarnings("error:Column|.*(never equals|your own|missing on)")

GRADES = ["poor", "fair", "good"]


def by_hand(data, *columns):
    return pstrat.PSModel(data.y, np.column_stack(columns) * 1.0, data.s, data.z).fit()


@pytest.fixture
def trial(data):
    return data.assign(
        b=data["x2"] == 1,
        flag=np.where(data["x2"] == 1, "Yes", "No"),
        packs=data["age"].where(data["x2"] == 1),
        grade=pd.Categorical.from_codes(data["age"] % 3, GRADES, ordered=True),
    )


TERMS = {
    "pmax(x1, 0, age / 50)": lambda d: [np.max([d.x1, 0 * d.x1, d.age / 50], axis=0)],
    "I(2 * age %% 10)": lambda d: [2 * (d.age % 10)],
    "I(x1 * x2 %in% c(1, 2))": lambda d: [d.x1 * d.x2],
    "I(age %in% 20:40)": lambda d: [d.age <= 40],
    "ifelse(x2 == 1, packs, 0)": lambda d: [d.age * d.x2],
    "ifelse(b, np.log(packs), 0)": lambda d: [np.log(d.age) * d.x2],
    "np.sqrt(ifelse(b, packs, 0))": lambda d: [d.age**0.5 * d.x2],
    "np.where(b, packs, 0)": lambda d: [d.age * d.x2],
    "I(b & packs > 50)": lambda d: [d.b & (d.age > 50)],
    "I(age > median(packs, na.rm=TRUE))": lambda d: [d.age > d.packs.median()],
    "is.na(packs) + ifelse(is.na(packs), 0, packs)": lambda d: [d.x2, d.age * d.x2],
    "ifelse(flag, x1, 0)": lambda d: [d.x1 * d.x2],
    "np.where(flag, x1, 0)": lambda d: [d.x1 * d.x2],
    "I(np.logical_and(flag, x1 > 0))": lambda d: [d.b & (d.x1 > 0)],
    "np.add(b, x1 > 0)": lambda d: [d.x2 + (d.x1 > 0)],
    "I(x1 * (1 - flag))": lambda d: [d.x1 * (1 - d.x2)],
    "I(!flag | x1 > 0)": lambda d: [~d.b | (d.x1 > 0)],
    "I(x1 * (flag == 1))": lambda d: [d.x1 * d.x2],
    "b:x1": lambda d: [d.x1 * d.x2, d.x1 * (1 - d.x2)],
    "I(age > 50):x1": lambda d: [d.x1 * (d.age > 50), d.x1 * (d.age <= 50)],
    'g.map({"a": 1, "b": 5, "c": 6})': lambda d: [1 + 4 * (d.g != "a") + (d.g == "c")],
    'I(grade >= "fair")': lambda d: [d.age % 3 >= 1],
    "x1.apply(lambda v: max(v, 0) ** 2)": lambda d: [d.x1.clip(0) ** 2],
    "I((lambda v: np.tanh(v))(x1))": lambda d: [np.tanh(d.x1)],
    "np.column_stack([x1**j for j in (1, 2)])": lambda d: [d.x1, d.x1**2],
    "I(30 < age <= 60)": lambda d: [d.age.between(31, 60)],
    "{x1 + age}": lambda d: [d.x1 + d.age],
    "poly(x1, 2, raw=T)": lambda d: [d.x1, d.x1**2],
    'cut(age, c(20, 50, 89), include.lowest=TRUE, labels=c("young", "old"))': lambda d: [
        d.age > 50
    ],
    "x1 %in% (x2 + age)": lambda d: [d.x1 * d.x2 * d.age],
}


@pytest.mark.parametrize("term", TERMS)
def test_terms_keep_every_row_and_predict_as_they_fitted(trial, term):
    before = trial.copy()
    results = fit_on(trial, term)
    assert_same(results, by_hand(trial, *TERMS[term](trial)), 1e-6)
    scores = pickle.loads(pickle.dumps(results)).score_results
    pd.testing.assert_frame_equal(scores.predict(trial[:7]), scores.scores[:7])
    pd.testing.assert_frame_equal(trial, before)


def test_truth_values_are_two_levels_only_where_that_matters(trial):
    names = pstrat.psmodel("y ~ b * x1 | s | z", trial).exog_names
    assert names == ["Intercept", "b", "x1", "b:x1"]
    assert_same(fit_on(trial, "b:x1", engine="patsy"), fit_on(trial, "b:x1"))


def test_a_missing_value_that_a_term_needs_still_drops_its_row(trial):
    lost = trial.index[trial["b"]][:5]
    results = fit_on(blanked(trial, "packs", lost), "ifelse(b, packs, 0)")
    assert_same(results, fit_on(trial.drop(lost), "I(age * x2)"))
    assert "missing values (ifelse(b, packs, 0): 5)" in words(results)


@pytest.mark.parametrize(
    "term",
    ["np.greater(age, 50)", "age.gt(50)", "age.apply(lambda v: v > 50)", "I(age %in% 51:99)"],
)
def test_a_missing_value_never_becomes_false(data, term):
    expected = fit_on(data.drop([3, 4]), "I(age > 50)")
    assert_same(fit_on(blanked(data, "age", [3, 4]), term), expected)


def test_roles_keep_the_rows_whose_missing_values_they_do_not_need(data):
    gappy = data.assign(qol=data["y"].where(data["s"] == 1), took=data["s"].where(data["z"] == 1))
    assert_same(
        fit(gappy, "ifelse(s == 1, qol, age) ~ x1 + x2 | s | z"),
        fit(data.assign(y=gappy["qol"].fillna(data["age"]))),
    )
    assert_same(
        fit(gappy, "y ~ x1 + x2 | I(z == 1 & took == 1) | z"), fit(data.assign(s=data.s * data.z))
    )


def test_yes_and_no_in_a_role(data):
    assert_same(
        fit(data.assign(died=np.where(data.s, "no", "yes")), "y ~ x1 + x2 | 1 - died | z"),
        fit(data),
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ('status == "Dead" ~ x1 | s | z', "holds 'alive', 'dead'.*Did you mean 'dead'"),
        ("status == 1 ~ x1 | s | z", "compares 'status' with 1, which it never equals"),
        ('y ~ x1 | status != "Dead" | z', "never equals"),
        ('y ~ x1 | s | I(status %in% c("alive", "Dead"))', "never equals"),
        ('Surv(age, status == "died") ~ x1 | s | z', "never equals"),
        ('x2 == "F" ~ x1 | s | z', "compares 'x2' with 'F'.*holds 0, 1"),
        ("labelled == 1 ~ x1 | s | z", "holds 'No', 'Yes'"),
    ],
)
def test_a_role_compared_with_what_it_cannot_be(trial, formula, message):
    coded = trial.assign(
        status=np.where(trial.b, "dead", "alive"), labelled=pd.Categorical(trial.flag)
    )
    with refused(message):
        fit(coded, formula)


@pytest.mark.parametrize(
    "term",
    ['I(g == "A")', 'I(g %in% c("a", "d"))', "g.isin(['A', 'b'])", 'I(g.str.upper() == "a")'],
)
def test_a_covariate_compared_with_what_it_cannot_be(data, term):
    with pytest.warns(pstrat.PStratWarning) as caught:
        fit_on(data, f"x1 + {term}")
    assert "never equals: it holds" in str(caught[0].message)


def test_one_of_several_outcomes_may_not_have_happened(data):
    with warned("with 'lost', which it never equals"):
        results = fit(data, 'I(g == "a" | g == "lost") ~ x1 | s | z')
    assert_same(results, fit(data, 'g == "a" ~ x1 | s | z'))


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
        lambda d: pl.from_pandas(d).with_columns(
            pl.col("grade").cast(pl.String).cast(pl.Enum(GRADES))
        ),
    ],
)
def test_any_ordered_type_keeps_its_order(trial, convert):
    assert_same(fit_on(convert(trial), 'I(grade >= "fair")'), fit_on(trial, "I(age %% 3 >= 1)"))
    assert fit_on(convert(trial), "grade").model.exog_names[1:] == [
        "grade[T.fair]",
        "grade[T.good]",
    ]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ('I(g > "a")', "have no order"),
        ('I(grade > "great")', "not one of the values 'poor', 'fair', 'good'"),
        ("I(age == c(30, 40))", r"%in%"),
        ("ifelse(g, 1, 0)", "needs numbers, and gets 'a', 'b', 'c'"),
        ("np.maximum(x1, x2, age)", "would overwrite its last argument"),
        ("sqrt(age, x1)", "one argument"),
        ("max(x1, 0)", r"pmax\(\)"),
        ("mean(x1, age)", r"\(a \+ b\) / 2"),
        ("I(log(x1) > 0)", "not finite"),
        ("I(age = 30)", "To compare, write =="),
        ("I(x1 * id)", "no column 'id'"),
        ("x1.fillna(0)", r"is\.na\(x\)"),
        ("x1 + (1 | g)", "groups='g'"),
        ("d$age", "without its table, as in age"),
        ("i.g", r"C\(g\)"),
        ("Hmisc::rcs(x1, 3)", "R package"),
    ],
)
def test_mistakes_are_named(trial, term, message):
    with refused(message):
        fit_on(trial, term)


def test_the_callers_own_function_is_pointed_out(data):
    def scale(x):
        return x**2

    with warned(r"your own scale\(\).*base::scale"):
        own = pstrat.psmodel("y ~ scale(x1) | s | z", data).fit()
    assert_same(own, fit_on(data, "I(x1^2)"))
    assert_same(pstrat.psmodel("y ~ base::scale(x1) | s | z", data).fit(), fit_on(data, "x1"))


def test_a_constant_does_not_hide_the_function_of_its_name(data):
    c = 50  # noqa: F841
    model = pstrat.psmodel('y ~ I(age > c & g %in% c("a", "b")) | s | z', data)
    assert_same(model.fit(), by_hand(data, (data.age > 50) & (data.g != "c")))


def test_a_subscript_that_r_would_read_otherwise(data):
    with warned("count from 0"):
        fit_on(data, "I(age > quantile(age, c(0.2, 0.8))[1])")


def test_a_name_that_needs_backticks(data):
    named = data.rename(columns={"age": "pre-test", "x1": "body mass"})
    for name in ("pre-test", "body mass"):
        with refused(f"write `{name}` with the backticks"):
            fit_on(named, f"x2 + {name}")
    with warned("read as a subtraction.*`pre-test`"):
        fit_on(named.assign(pre=data.x1, test=data.x2), "pre-test")


def test_formulas_laid_out_on_several_lines(data):
    text = """
        (y + x1) -
        x1 ~ x1 +  # baseline
        x2 | s
           | z
    """
    assert_same(fit(data, text), fit(data))


def test_formula_objects(data):
    named = data.rename(columns={"age": "age in years"})
    text = "y ~ I(x1^2) + C(g):x2 + `age in years` + {x1 + 1} | s | z"
    model = pstrat.psmodel(formulaic.Formula(text), named, propensity=formulaic.Formula("x1 + x2"))
    assert isinstance(model.formula, str)
    assert_same(model.fit(), fit(named, text, propensity="x1 + x2"))
    described = patsy.ModelDesc.from_formula("z ~ x1 + x2")
    assert_same(fit(data, propensity=described), fit(data, propensity="x1 + x2"))


def test_only_the_treatment_may_stand_left_of_another_model(data):
    assert_same(fit(data, propensity="z ~ x1 + x2"), fit(data, propensity="x1 + x2"))
    with refused("left of the ~"):
        fit(data, propensity="s ~ x1")


@pytest.mark.filterwarnings("ignore::pstrat.PStratWarning")
def test_r_packages_may_be_named_in_every_formula(data):
    def answers(prefix):
        term, timed = f"{prefix}ns(x1, 2)", data.assign(event=data.index % 4 > 0)
        survival = "survival::" if prefix else ""
        model = pstrat.psmodel(
            f"{survival}Surv(age, event) ~ {term} | s | z", timed, propensity=term, censoring=term
        )
        results, coarse = model.fit(horizon=60), f"{'base::' if prefix else ''}factor(x2)"
        others = results.balance(term), results.score_results.profile(term)
        return [r.tidy() for r in (results, *others, fit(data).model.bounds(by=coarse))]

    for with_prefix, without in zip(answers("splines::"), answers(""), strict=True):
        pd.testing.assert_frame_equal(with_prefix, without)


def test_a_package_name_in_quotes_is_only_text(data):
    named = data.assign(g=data["g"].replace("a", "stats::a"))
    assert_same(fit_on(named, 'I(g == "stats::a")'), fit_on(data, 'I(g == "a")'))


def test_new_rows_that_are_all_incomplete(data):
    scores = fit_on(data, "scale(x1) + bs(age) + g").score_results
    predicted = scores.predict(data[:2].assign(x1=np.nan))
    assert predicted.shape == (2, 3)
    assert predicted.isna().all(axis=None)


@pytest.mark.parametrize(
    ("options", "labels"),
    [("", ["[20, 50]", "(50, 89]"]), (", right=FALSE", ["[20, 50)", "[50, 89]"])],
)
def test_an_included_end_is_shown_as_included(data, options, labels):
    term = f"cut(age, c(20, 50, 89), include.lowest=TRUE{options})"
    results = fit_on(data, f"x1:{term}")
    assert results.model.exog_names[1:] == [f"x1:{term}[{label}]" for label in labels]
    # As a stored model of an earlier release has its levels.
    side = "left" if options else "right"
    results.model._study.spec._levels[term] = list(pd.IntervalIndex.from_breaks([20, 50, 89], side))
    assert results.model._study.spec.apply(Frame(data))[1].all()


@pytest.mark.parametrize(
    ("arguments", "values"),
    [
        ("to=30, length.out=3", [28, 29, 30]),
        ("to=30, by=5, length.out=3", [20, 25, 30]),
        ("to=30, by=-5, length.out=2", [35, 30]),
        ("30, length.out=2", [30, 31]),
        ("30, by=-5", [30, 25, 20]),
        ("to=30, by=10", [21]),
        ("21", [20, 21]),
    ],
)
def test_sequences_as_in_r(data, arguments, values):
    assert_same(
        fit_on(data, f"I(x1 + age %in% seq({arguments}))"),
        by_hand(data, data["x1"] + data["age"].isin(values)),
    )


def test_the_variance_is_the_samples():
    """A scale factor leaves the effects as they are, so the column itself is compared."""
    x = np.array([1.0, 2.0, 6.0])  # the squared deviations sum to 14
    frame = Frame({"x": x})
    for term, expected in (("x * var(x)", 7 * x), ("x * sd(x)", 7**0.5 * x)):
        expression = Parser(frame, {}, "formulaic", print).condition(term)
        assert expression.evaluate(
            {"x": frame.column("x")}, "formulaic", {}
        ).tolist() == pytest.approx(expected)
