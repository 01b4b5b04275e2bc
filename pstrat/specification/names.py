"""What the user's variables, cells and strata are called."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from pstrat.inputs.display_names import Labels, check_labels, stratum_label, term_label
from pstrat.strata import BINARY_STRATA, Cell, Design, Stratum

_MOST_TERMS = 40
_COLUMN_OF_TERM = re.compile(r"\[T\..*?\](?=:|$)|(?<=\))\[\d+\](?=:|$)")
_SURVIVAL_NAMES = {
    "complier": "protected",
    "always": "always-survivor",
    "never": "never-survivor",
    "defier": "harmed",
}


class Names(NamedTuple):
    """What readers are shown for the three roles, and the intermediate's levels.

    With `labels` the roles are words to read, not code to paste into a formula.
    """

    outcome: str | None
    intermediate: str
    treatment: str
    levels: tuple[str, ...]
    labels: Labels = {}  # noqa: RUF012 - never changed

    def labelled(self, labels: Labels) -> Names:
        return self._replace(
            outcome=self.outcome and term_label(labels, self.outcome),
            intermediate=term_label(labels, self.intermediate),
            treatment=term_label(labels, self.treatment),
            labels=labels,
        )

    def check(self, design: Design, columns: Collection[str], terms: Collection[str]) -> None:
        """Refuse labels that name nothing, or that would confuse two strata."""
        if self.labels:
            usual = {u.name: _usual_name(design, u) for u in nameable_strata(design)}
            check_labels(self.labels, usual, columns, terms)

    def cell(self, cell: Cell) -> str:
        return f"({self.treatment} = {cell.arm}, {self.intermediate} = {self.levels[cell.level]})"

    def stratum(self, design: Design, stratum: Stratum) -> str:
        """The stratum's name in tables, plots and messages."""
        return stratum_label(self.labels, stratum.name, _usual_name(design, stratum))

    def strata(self, design: Design, names: Iterable[str]) -> list[str]:
        """`stratum` for each name in `tidy`. One that is no stratum's is left as it is."""
        shown = {u.name: self.stratum(design, u) for u in nameable_strata(design)}
        return [shown.get(name, name) for name in names]

    def term(self, name: str) -> str:
        """A variable's, a term's or a design column's name in tables, plots and messages."""
        return term_label(self.labels, name)

    def listed(self, columns: Iterable[str], nothing: str = "none") -> str:
        """The terms behind some design columns. A factor or a spline is named once."""
        terms = list(dict.fromkeys(map(term_of, columns)))
        shown = ", ".join(map(self.term, terms[:_MOST_TERMS])) or nothing
        return shown + f" and {len(terms) - _MOST_TERMS:,} more" * (len(terms) > _MOST_TERMS)

    def aliases(self, design: Design) -> dict[str, str]:
        """Each word that an argument may use for a stratum, and its name in `tidy`."""
        return {
            word: u.name
            for u in nameable_strata(design)
            for word in (u.name, _usual_name(design, u), self.stratum(design, u))
        }


def term_of(column: str) -> str:
    """The term that a design column belongs to, such as ``C(site)`` for ``C(site)[T.4]``."""
    return _COLUMN_OF_TERM.sub("", column)


def nameable_strata(design: Design) -> tuple[Stratum, ...]:
    """The design's strata, and those that relaxing monotonicity would add."""
    return design.strata if design.switcher is None else BINARY_STRATA


def _usual_name(design: Design, stratum: Stratum) -> str:
    return _SURVIVAL_NAMES[stratum.name] if design.truncated else stratum.name
