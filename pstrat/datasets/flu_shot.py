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

    See Also
    --------
    pstrat.datasets.swog.load : A simulated trial with truncation by death.
    pstrat.datasets.simulate : Draw a trial of any size and design.

    Examples
    --------
    >>> import pstrat
    >>> flu = pstrat.datasets.flu_shot.load()
    >>> flu.groupby("encouraged")["vaccinated"].mean().round(2).tolist()
    [0.2, 0.32]
    """
    return read_rows("flu_shot")
