import random

import numpy as np
import pandas as pd
import patsy
import pytest

import pstrat
from pstrat.inputs.restrictions import read_restrictions
from tests.support import refused

NAMES = ["complier", "always", "never"]
ALIASES = {"always-survivor": "always", "Responders (any)": "complier", "harmed": "defier"}


def rows(spec, names=NAMES, **options):
    return np.column_stack(read_restrictions(spec, names, ALIASES, **options)).tolist()


@pytest.mark.parametrize(
    "spec",
    [
        "always = never = 0",
        "complier = always = never",
        "complier = -0.1",
        "2 * (always - never) / 4 = 1e-2, complier",
        "-complier + 3 = never * -2",
        ["always = 1", "never = .5"],
        {"always": 2, 0: -1},
        (np.eye(3)[:2], [[1], [2]]),
        [1, -1, 0],
    ],
)
def test_restrictions_read_as_statsmodels_reads_them(spec):
    expected = patsy.DesignInfo(NAMES).linear_constraint(spec)
    assert rows(spec) == np.hstack([expected.coefs, expected.constants]).tolist()
    assert rows(expected) == rows(spec)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("always-survivor - never = 1", [[0, 1, -1, 1]]),
        ("Responders (any) = `always-survivor`", [[1, -1, 0, 0]]),
        ("always-never == 1.", [[0, 1, -1, 1]]),
        ("always / -2 * 3 = 0", [[0, -1.5, 0, 0]]),
        ({"complier - never": 2, "Responders (any)": 1}, [[1, 0, -1, 2], [1, 0, 0, 1]]),
        (("always", "never"), [[0, 1, 0, 0], [0, 0, 1, 0]]),
        (pd.Series({"never": 1, "complier": -1}), [[-1, 0, 1, 0]]),
        ((pd.DataFrame([[1, 2, 3]], columns=NAMES[::-1]), 4), [[3, 2, 1, 4]]),
    ],
)
def test_labels_and_other_spellings(spec, expected):
    assert rows(spec) == expected


def test_a_stratum_named_by_a_number_needs_backticks():
    assert rows("`2` - `1` = 1", ["0", "1", "2"]) == [[0, -1, 1, 1]]
    assert rows({"1": 2}, ["0", "1", "2"]) == [[0, 1, 0, 2]]
    with refused('such as "`0` = 0"'):
        rows("2 = 1", ["0", "1", "2"])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("compliers = 0", "Did you mean 'complier'"),
        ("harmed = 0", "'harmed', which has no estimate"),
        ("always * never = 0", "multiply one variable"),
        ("always / 0 = 1", "not finite"),
        ("always > 0", "linear equations"),
        ("", "Cannot read"),
        ([], "no restriction"),
        (np.eye(2), "3 columns"),
        ((np.eye(3), [1, 2]), "one number in q"),
        (None, "Cannot read"),
        ("always = 0, 2 * always = 1", "contradict"),
    ],
)
def test_what_cannot_be_tested(spec, message):
    with refused(message):
        rows(spec, joint=True)


def test_only_a_joint_test_needs_consistent_restrictions():
    assert len(rows("always = 0, always = 1")) == 2
    assert len(rows("always = 1, never = 2, always - never = -1", joint=True)) == 3


def test_any_text_is_refused_or_means_what_it_means_in_python():
    rng, point = random.Random(0), {"complier": 0.37, "always": -1.9, "never": 2.3}
    operands, operators = [*NAMES, "2", "0.5", "3e1", "(never - 1)"], [*"+-*/", "- -", "* -", "/ -"]
    noise = [*"()=,`<>^.\n\x00é", "", "0", "1e999", "always-survivor", "((((("]
    read = 0
    for _ in range(2000):
        pieces = [
            rng.choice(operators if j % 2 else operands) for j in range(rng.choice([3, 5, 7]))
        ]
        clean = rng.random() < 0.5
        if not clean:
            pieces[rng.randrange(len(pieces))] += rng.choice(noise)
        try:
            matrix, values = read_restrictions(text := " ".join(pieces), NAMES, ALIASES, True)
        except pstrat.PStratError:
            continue
        if clean:
            read += 1
            assert matrix @ list(point.values()) - values == pytest.approx(eval(text, dict(point)))
    assert read > 200


def test_hundreds_of_restrictions_or_terms_in_one_string():
    names = [f"b{j}" for j in range(500)]
    listed = read_restrictions(", ".join(f"{name} = {j}" for j, name in enumerate(names)), names)
    np.testing.assert_array_equal(
        np.column_stack(listed), np.column_stack([np.eye(500), range(500)])
    )
    chained = read_restrictions(" = ".join(names), names).matrix
    np.testing.assert_array_equal(chained, -np.diff(np.eye(500), axis=0))
    summed = read_restrictions(" - 1e-1 * ".join(names) + " + 2 * -(b0 - 1) = 3", names)
    np.testing.assert_allclose(np.column_stack(summed), [[-1, *[-0.1] * 499, 1]])
