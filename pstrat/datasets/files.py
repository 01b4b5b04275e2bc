"""The files that ship with each data set."""

from __future__ import annotations

import json
from importlib import resources

import pandas as pd


def read_rows(name: str) -> pd.DataFrame:
    with resources.files("pstrat.datasets").joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def read_facts(name: str) -> tuple[str, pd.Series]:
    """The codebook and the true effects."""
    facts = json.loads(resources.files("pstrat.datasets").joinpath(f"{name}.json").read_bytes())
    effects = pd.Series(facts["true_effects"], name="true_effect").rename_axis("stratum")
    return "\n".join(facts["codebook"]), effects
