"""The generator of the simulated cancer trial; swog.txt is its codebook."""

import numpy as np
import pandas as pd

from drawing import draw_strata, scores_from

PATIENTS = 674


def population(size: int, rng: np.random.RandomState) -> tuple[pd.DataFrame, dict, dict]:
    """Patients, their principal scores, and the survivors' mean change under both arms."""
    age = np.clip(rng.normal(69, 8, size), 45, 90).round().astype(int)
    race = rng.choice(["black", "white"], size, p=[0.2, 0.8])
    baseline = np.clip(rng.normal(62, 20, size), 0, 100).round().astype(int)
    decades, wellbeing = (age - 69) / 10, (baseline - 62) / 20
    scores = scores_from(
        always=1.245 + 0.5 * wellbeing - 0.2 * decades,
        never=1.527 - 0.1 * wellbeing + 0.1 * decades,
    )
    control = -6 - 9 * wellbeing - 1.5 * decades
    patients = pd.DataFrame({"age": age, "race": race, "qol_baseline": baseline})
    return patients, scores, {"always": (control + 3, control)}


def trial(rng: np.random.RandomState) -> pd.DataFrame:
    patients, scores, means = population(PATIENTS, rng)
    arm = rng.permutation(PATIENTS) % 2
    stratum = draw_strata(scores, arm, rng)
    alive = np.where(stratum == "complier", arm, stratum == "always")
    # The protected have the always-survivors' mean under treatment: principal ignorability.
    change = np.where(arm, *means["always"]) + rng.normal(0, 18, PATIENTS)
    return patients.assign(
        treated=arm, alive=alive, qol_change=np.where(alive, change.round(1) + 0.0, np.nan)
    )
