"""A simulated cancer trial in which death truncates quality of life.

Attributes
----------
DESCR : str
    The codebook.
TRUE_EFFECTS : Series
    The survivors' effect in the population that the rows were drawn from.
"""

import pandas as pd

from pstrat.datasets.files import read_facts, read_rows

__all__ = ["DESCR", "TRUE_EFFECTS", "load"]

DESCR, TRUE_EFFECTS = read_facts("swog")


def load() -> pd.DataFrame:
    """Load the 674 simulated patients.

    Returns
    -------
    DataFrame
        The columns are described in `DESCR`.
    """
    return read_rows("swog")
