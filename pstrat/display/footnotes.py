"""The footnote of a manuscript's table, which says each thing once."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from pstrat.display.cells import MARKS
from pstrat.display.entries import Look
from pstrat.display.manuscript import Exhibit
from pstrat.notes import Note, in_brief, remark

_SIGNS = MARKS.replace("*", "")
_MOST_WORDINGS = 2


def doubts_of(exhibits: Iterable[Exhibit]) -> dict[str, list[Note]]:
    """The notes that touch some row, by their code."""
    doubts: dict[str, dict[str, Note]] = {}
    for note in (n for exhibit in exhibits for row in exhibit.rows["doubts"] for n in row):
        doubts.setdefault(note.code, {})[note.brief] = note
    return {code: list(notes.values()) for code, notes in doubts.items()}


def signs_for(codes: Iterable[str]) -> dict[str, str]:
    return {code: _SIGNS[j % len(_SIGNS)] * (1 + j // len(_SIGNS)) for j, code in enumerate(codes)}


def explained_marks(
    exhibits: Collection[Exhibit], asked: Sequence[str], look: Look
) -> Iterator[str]:
    """What a reader needs in order not to misread a cell, whatever else the footnote says."""
    adjusted = "p_adjusted" in asked and any(exhibit.has("p_adjusted") for exhibit in exhibits)
    if adjusted and look.adjusted_under:
        yield "Adjusted p-values are in square brackets."
    if look.stars:
        levels = ", ".join(f"{'*' * j} p < {p:g}" for j, p in enumerate(look.stars, start=1))
        yield (
            f"Stars: {levels}."
            + " They follow the adjusted p-values, where there are any." * adjusted
        )
    for code, notes in doubts_of(exhibits).items():
        briefs = [note.brief for note in notes]
        if len(briefs) > 1 and (general := notes[0].facts.get("general")):
            briefs = [general]
        if len(briefs) > _MOST_WORDINGS:
            briefs = [f"For example: {briefs[0]}"]
        yield f"{look.marks[code]} {' '.join(briefs)}"
    if any(isinstance(each, list) for e in exhibits for each in e.rows.get("conf_set", ())):
        yield (
            f"A weak instrument's row has Fieller's {look.level} confidence set, which holds at "
            f"any strength, and the p-value that goes with it."
        )


def explained_cells(
    exhibits: Collection[Exhibit], asked: Sequence[str], look: Look, headed: bool
) -> Iterator[Note]:
    """`headed` says that the columns' own headings name the intervals."""

    def shown(column: str) -> bool:
        return column in asked and any(exhibit.has(column) for exhibit in exhibits)

    if look.errors_under and shown("estimate"):
        yield remark("cells", "Standard errors are in parentheses.")
    if (look.errors_under and shown("bounds")) or not (look.errors_under or headed):
        under = " under bounds" * look.errors_under
        yield remark("cells", f"{look.level} confidence intervals are in parentheses{under}.")
    if shown("means") and all(e.has("share") for e in exhibits):
        yield remark("cells", "Treated and Control are the stratum's means under each arm.")
    if shown("control_mean"):
        yield remark("cells", "The control arm's mean is over all its strata.")
    if shown("n"):
        yield remark("cells", "In the table, N counts the observations that have the outcome.")


def own_notes(exhibits: Mapping[str, Exhibit], caption: str, last: Iterable[Note]) -> Iterator[str]:
    """What holds for every result, said once, and then what holds for each alone."""
    # Under another caption, the title is all that says what is estimated, and to what horizon.
    notes = {
        name: [remark("title", f"{exhibit.title}.")] * (not caption.startswith(exhibit.title))
        + [*exhibit.notes]
        for name, exhibit in exhibits.items()
    }
    shared = set.intersection(*({note.brief for note in own} for own in notes.values()))
    if common := in_brief([*(n for n in next(iter(notes.values())) if n.brief in shared), *last]):
        yield " ".join(common)
    for name, listed in notes.items():
        if own := in_brief(note for note in listed if note.brief not in shared):
            yield " ".join([name if name.startswith("(") else f"({name})", *own])
