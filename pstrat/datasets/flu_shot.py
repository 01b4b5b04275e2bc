"""A simulated encouragement trial of flu vaccination, randomized by physician.

Attributes
----------
DESCR : str
    The codebook.
TRUE_EFFECTS : Series
    Each stratum's effect in the population that the rows were drawn from.
"""

import pandas as pd

from pstrat.datasets.files import read_facts, read_rows

__all__ = ["DESCR", "TRUE_EFFECTS", "load"]

DESCR, TRUE_EFFECTS = read_facts("flu_shot")


def load() -> pd.DataFrame:
    """Load the 2,893 simulated patients.

    Returns
    -------
    DataFrame
        The columns are described in `DESCR`.
    """
    return read_rows("flu_shot")
