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

    See Also
    --------
    pstrat.datasets.flu_shot.load : A simulated trial with noncompliance.
    pstrat.datasets.simulate : Draw a trial of any size and design.

    Examples
    --------
    >>> import pstrat
    >>> swog = pstrat.datasets.swog.load()
    >>> swog.groupby("treated")["alive"].mean().round(2).tolist()
    [0.4, 0.5]
    """
    return read_rows("swog")
