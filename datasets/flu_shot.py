"""The generator of the simulated flu-shot trial; flu_shot.txt is its codebook."""

import numpy as np
import pandas as pd
from scipy.special import expit

from drawing import draw_events, draw_strata, scores_from

PATIENTS = 2893
PHYSICIANS = 120


def population(size: int, rng: np.random.RandomState) -> tuple[pd.DataFrame, dict, dict]:
    """Patients, their principal scores, and each stratum's risk under both arms."""
    physicians = round(size * PHYSICIANS / PATIENTS)
    physician = np.sort(rng.randint(physicians, size=size))
    age = np.clip(rng.normal(66, 11, size), 25, 98).round().astype(int)
    decades = (age - 66) / 10
    log_odds = {"copd": -0.95, "diabetes": -0.9, "heart": 0.3, "renal": -2.2, "liver": -2.5}
    ill = {
        name: (rng.random_sample(size) < expit(base + 0.15 * decades)) * 1
        for name, base in log_odds.items()
    }
    patients = pd.DataFrame(
        {
            "physician": physician + 1,
            "age": age,
            "sex": rng.choice(["female", "male"], size, p=[0.66, 0.34]),
            "race": rng.choice(["black", "other", "white"], size, p=[0.5, 0.17, 0.33]),
            **ill,
        }
    )
    # A physician's pull on uptake and on risk are independent, so ignorability survives them.
    uptake, risk = (rng.normal(0, sd, physicians)[physician] for sd in (0.15, 0.3))
    white = (patients["race"] == "white").to_numpy()
    scores = scores_from(
        always=0.23 + 0.2 * decades + 0.4 * ill["copd"] + 0.25 * white + uptake,
        never=1.87 - 0.2 * decades - 0.3 * ill["copd"] - uptake,
    )
    risk += -3.08 + 0.1 * decades + 0.5 * ill["copd"] + 0.3 * ill["diabetes"]
    risk += 0.5 * ill["heart"] + 0.7 * ill["renal"] + 0.3 * ill["liver"]
    means = {
        "complier": (expit(risk - 0.3), expit(risk)),
        "always": (expit(risk - 0.3), expit(risk + 0.15)),
        "never": (expit(risk), expit(risk)),
    }
    return patients, scores, means


def trial(rng: np.random.RandomState) -> pd.DataFrame:
    patients, scores, means = population(PATIENTS, rng)
    arm = (rng.permutation(PHYSICIANS) % 2)[patients["physician"] - 1]
    stratum = draw_strata(scores, arm, rng)
    risk = sum((stratum == name) * np.where(arm, *pair) for name, pair in means.items())
    return patients.assign(
        encouraged=arm,
        vaccinated=np.where(stratum == "complier", arm, stratum == "always"),
        hospitalized=draw_events(risk, arm, rng),
    )
