"""Draws that keep a trial's totals close to their targets."""

import numpy as np


def draw_events(chances: np.ndarray, arm: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """Systematic sampling: each row keeps its chance, and each arm its expected total."""
    events = np.empty(len(arm), dtype=int)
    for rows in (rng.permutation(np.flatnonzero(arm == z)) for z in (0, 1)):
        running = np.floor(np.cumsum(chances[rows]) + rng.random_sample())
        events[rows] = np.diff(running, prepend=0)
    return events


def draw_strata(scores: dict, arm: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """First the intermediate, then the stratum among those that share the cell."""
    chance = scores["always"] + arm * scores["complier"]
    s = draw_events(chance, arm, rng)
    complies = rng.random_sample(len(arm)) * np.where(s, chance, 1 - chance) < scores["complier"]
    return np.where(complies & (s == arm), "complier", np.where(s, "always", "never"))


def scores_from(always: np.ndarray, never: np.ndarray) -> dict:
    """Principal scores, from each stratum's log odds against the compliers."""
    total = 1 + np.exp(always) + np.exp(never)
    return {"complier": 1 / total, "always": np.exp(always) / total, "never": np.exp(never) / total}
