"""What a protocol assumes of a trial. `power` plans from it, and `simulate` draws from it."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

from pstrat.errors import PStratError, brief, choose
from pstrat.strata import ALWAYS, COMPLIER, EMPTY, NEVER, Cell

STRATA = {stratum.name: stratum for stratum in (COMPLIER, ALWAYS, NEVER)}


@dataclass(frozen=True)
class Protocol:
    """The strata's shares under monotonicity, the stratum of interest, and the design."""

    complier: float
    always: float
    stratum: str
    treated: float
    r2: float
    cluster_size: float
    icc: float

    def __post_init__(self) -> None:
        checked = {
            "complier": fraction("complier", self.complier, zero=True, one=True),
            "always": fraction("always", self.always, zero=True, one=True),
            "treated": fraction("treated", self.treated),
            "r2": fraction("r2", self.r2, zero=True),
            "cluster_size": finite_number("cluster_size", self.cluster_size),
            "icc": fraction("icc", self.icc, zero=True, one=True),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        choose("stratum", self.stratum, STRATA)
        self._check_shares()
        if self.cluster_size < 1:
            raise PStratError(
                f"cluster_size={self.cluster_size:g} is not valid. Use the number of patients in "
                "a cluster, or 1 if patients are randomized one by one."
            )
        if self.icc and self.cluster_size == 1:
            raise PStratError(
                f"icc={self.icc:g} is a correlation within clusters. Pass cluster_size= too, or "
                "leave icc out if patients are randomized one by one."
            )

    def _check_shares(self) -> None:
        if self.complier + self.always > 1 + EMPTY:
            raise PStratError(
                f"complier={self.complier:g} and always={self.always:g} add up to more than 1. "
                "Set always to the share with S = 1 under control, and complier to what "
                "treatment adds to that share."
            )
        if not self.shares[self.stratum]:
            remedy = {
                "complier": "Use a share above 0 for complier=",
                "always": "Pass always=, the share with S = 1 under control",
                "never": "Use shares of complier and always that add up to less than 1",
            }[self.stratum]
            raise PStratError(
                f"With complier={self.complier:g} and always={self.always:g}, nobody is in the "
                f"stratum {self.stratum!r}. {remedy}, or choose another stratum=."
            )

    @property
    def shares(self) -> dict[str, float]:
        """Each stratum's share of the patients."""
        shares = (self.complier, self.always, 1 - self.complier - self.always)
        return {u: share if share > EMPTY else 0.0 for u, share in zip(STRATA, shares, strict=True)}

    def cell_share(self, cell: Cell) -> float:
        """The share of its arm that is expected in `cell`."""
        return sum(share for u, share in self.shares.items() if cell in STRATA[u].cells)

    def arm_share(self, arm: int) -> float:
        return self.treated if arm else 1 - self.treated


def finite_number(option: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise PStratError(f"{option}={brief(value)} is not valid. Use one finite number.")
    return float(value)


def fraction(option: str, value: object, *, zero: bool = False, one: bool = False) -> float:
    """A number between 0 and 1, which may be `zero` or `one` itself."""
    number = finite_number(option, value)
    if 0 < number < 1 or (zero and number == 0) or (one and number == 1):
        return number
    percent = f" For {number:g}%, write {number / 100:g}." if 1 < number < 100 else ""
    raise PStratError(
        f"{option}={number:g} is not valid. Use a number that is "
        f"{'at least' if zero else 'above'} 0 and {'at most' if one else 'below'} 1.{percent}"
    )
