import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pstrat import datasets
from tests.support import assert_recovers, fit, misses
from worlds import effects

ROOT = Path(__file__).parents[2]


def test_the_generators_rebuild_the_bundled_files(tmp_path):
    subprocess.run([sys.executable, ROOT / "datasets" / "build.py", tmp_path], check=True)
    built = sorted(tmp_path.iterdir())
    assert len(built) == 4
    for path in built:
        assert path.read_text() == (Path(datasets.__file__).parent / path.name).read_text()


@pytest.mark.parametrize("dataset", [datasets.flu_shot, datasets.swog])
def test_each_is_labelled_simulated_and_fully_described(dataset):
    assert "SIMULATED" in dataset.DESCR.splitlines()[0]
    assert all(f"\n{column} " in dataset.DESCR for column in dataset.load())


def test_flu_shot():
    flu = datasets.flu_shot.load()
    assert len(flu) == 2893
    assert flu.groupby("physician")["encouraged"].nunique().max() == 1
    np.testing.assert_allclose(
        flu.groupby("encouraged")["vaccinated"].mean(), [0.19, 0.31], atol=0.015
    )
    assert flu["hospitalized"].mean() == pytest.approx(0.085, abs=0.005)
    results = fit(
        flu, "hospitalized ~ age + copd + race | vaccinated | encouraged", groups="physician"
    )
    assert_recovers(results, datasets.flu_shot.TRUE_EFFECTS)


def test_swog():
    swog = datasets.swog.load()
    assert len(swog) == 674
    np.testing.assert_allclose(swog.groupby("treated")["alive"].mean(), [0.389, 0.496], atol=0.015)
    assert swog["qol_change"].isna().equals(swog["alive"] == 0)
    assert_recovers(fit(swog, "qol_change ~ . | alive | treated"), datasets.swog.TRUE_EFFECTS)


@pytest.mark.parametrize(
    ("design", "truth", "coefficients"),
    [
        ("strong", {"complier": 1, "never": -1}, [[0, 0.5, 0.5, 1, 1, -1]]),
        (
            "monotone",
            {"complier": 3, "always": 2, "never": 2},
            [[0.25, 0.5, 0.5, 1, 1, -1], [-0.25, 1, 1, 0.5, 0.5, -1]],
        ),
    ],
)
def test_simulate_gives_the_papers_designs(design, truth, coefficients):
    data = datasets.simulate(design, 200_000, theta=-1, rng=1)
    assert effects(data) == pytest.approx(truth, abs=0.03)
    results = fit(data, "y ~ x1 + x2 + x3 + x4 + x5 | s | z")
    scores = results.score_results
    assert (np.abs(scores.params - np.transpose(coefficients)) < 4 * scores.bse).all(axis=None)
    assert_recovers(results, truth)
    assert misses(fit(data, "y ~ x1 + x2 + x3 + x4 | s | z"), truth).max() > 4
