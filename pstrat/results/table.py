"""`pstrat.table`: one result or several, as the table of a manuscript."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pstrat.display.manuscript import COLUMNS, Exhibit, ManuscriptTable, side_by_side
from pstrat.display.numbers import check_digits
from pstrat.display.rendered import check_caption, check_label
from pstrat.errors import PStratError, brief, checks_keywords, choose, listing
from pstrat.inference.estimates import check_alpha
from pstrat.limits import MAX_TABLE_RESULTS
from pstrat.results.base import Results, percent
from pstrat.results.bounds import BoundsResults
from pstrat.results.effects import PSResults

_BOUND_COLUMNS = ["stratum", "lower", "upper", "bounds_low", "bounds_high"]


@checks_keywords
def table(
    results: Results | Sequence[Results] | Mapping[Any, Results],
    *,
    digits: int | None = None,
    caption: str | None = None,
    label: str | None = None,
    alpha: float = 0.05,
    columns: str | Sequence[str] | None = None,
    bounds: bool | BoundsResults = False,
    notes: bool | str | Sequence[str] = True,
) -> ManuscriptTable:
    r"""Lay results out for a paper, each effect as ``-0.018 (-0.050, 0.014)``.

    Parameters
    ----------
    results : Results, list or dict
        Any result, or several to set side by side. A dict's keys head their columns.
    digits : int, optional
        The decimals of estimates, means and limits. By default, enough for two digits of the
        standard errors.
    caption : str, optional
        The table's title, as plain text. By default it says what is estimated.
    label : str, optional
        The key for LaTeX's ``\ref``, and the ``id`` in HTML.
    alpha : float
        Intervals have level ``1 - alpha``.
    columns : list of str, optional
        What to show of each result, in order, among "share", "means", "estimate", "std_error",
        "p_value" and "bounds". By default one result shows the strata's shares, the means under
        both arms, the estimate and its p-value; several show the last two. Subgroups show their
        "counts", and the p-value for "interaction" in place of their own.
    bounds : bool or BoundsResults
        Add the bounds that hold without principal ignorability: those of each fit's
        ``model.bounds()``, or the ones given.
    notes : bool, str or list of str
        The footnotes. By default they give the method, the sample size and the assumptions.

    Returns
    -------
    ManuscriptTable
        It has ``as_text``, ``as_html``, ``as_markdown``, ``as_csv``, ``as_latex``, ``as_word``
        and ``as_frame``.

    Examples
    --------
    >>> import pstrat
    >>> flu = pstrat.datasets.flu_shot.load()
    >>> res = pstrat.psmodel("hospitalized ~ age + copd | vaccinated | encouraged", flu).fit()
    >>> list(pstrat.table(res).as_frame().columns)
    ['Share', 'Treated', 'Control', 'Effect (95% CI)', 'P-value']
    """
    named, level = _named(results), percent(check_alpha(alpha))
    asked = _asked(columns)
    if not isinstance(bounds, bool | BoundsResults):
        raise PStratError("bounds= is not valid. Use True, False or the result of model.bounds().")
    exhibits = {name: _exhibit(each, alpha) for name, each in named.items()}
    if bounds is not False or "bounds" in asked:
        asked = asked and list(dict.fromkeys([*asked, "bounds"]))
        exhibits = _with_bounds(named, exhibits, bounds, alpha)
    if missing := [c for c in asked if not any(e.has(c) for e in exhibits.values())]:
        offered = [c for c in COLUMNS if any(e.has(c) for e in exhibits.values())]
        raise PStratError(
            f"These results have no {listing(missing)} to show. Use columns among "
            f"{listing(offered)}."
        )
    test = "interaction" if all(e.has("interaction") for e in exhibits.values()) else "p_value"
    usual = ["counts", "share", "means"] * (len(named) == 1) + ["estimate", test, "bounds"]
    if len(named) == 1 and isinstance(results, PSResults) and "means" in (asked or usual):
        means = "Treated and Control are the stratum's means under each arm."
        exhibits = {name: e._replace(notes=[*e.notes, means]) for name, e in exhibits.items()}
    content = side_by_side(exhibits, asked or usual, check_digits(digits), level)
    if check_caption(caption) is None:
        titles = {exhibit.title for exhibit in exhibits.values()}
        caption = titles.pop() if len(titles) == 1 else "Estimates by principal stratum"
    content = content._replace(title=str(caption))
    footnotes = _footnotes(notes, exhibits, str(caption))
    return ManuscriptTable(content, footnotes, str(caption), check_label(label))


def _exhibit(results: Results, alpha: float) -> Exhibit:
    exhibit = results.exhibit(alpha)
    if exhibit.rows.empty:
        raise PStratError(
            f"This {type(results).__name__} has no estimates to put in a table. Use its summary()."
        )
    return exhibit


def _named(results: Any) -> dict[str, Results]:
    if isinstance(results, Mapping):
        pairs = [(str(name), each) for name, each in results.items()]
    elif isinstance(results, list | tuple):
        pairs = [(f"({j})" * (len(results) > 1), each) for j, each in enumerate(results, start=1)]
    else:
        pairs = [("", results)]
    wrong = [type(each).__name__ for _, each in pairs if not isinstance(each, Results)]
    if wrong or not pairs:
        raise PStratError(
            f"table() got {'a ' + wrong[0] if wrong else 'nothing to show'}. Give it a result, "
            "such as model.fit(), or a list or a dict of results."
        )
    if len(pairs) > MAX_TABLE_RESULTS:
        raise PStratError(
            f"table() got {len(pairs):,} results, past the limit of {MAX_TABLE_RESULTS}. Make "
            "several tables, or join each result's tidy() with pandas.concat."
        )
    if len(dict(pairs)) < len(pairs):
        raise PStratError("Two results have the same name. Give each a name of its own.")
    return dict(pairs)


def _asked(columns: Any) -> list[str]:
    if columns is None:
        return []
    names = list(columns) if isinstance(columns, list | tuple) and columns else [columns]
    return list(dict.fromkeys(choose("columns", name, COLUMNS) for name in names))


def _with_bounds(
    named: Mapping[str, Results],
    exhibits: Mapping[str, Exhibit],
    given: bool | BoundsResults,
    alpha: float,
) -> dict[str, Exhibit]:
    joined = dict(exhibits)
    for name, each in named.items():
        if not isinstance(each, PSResults):
            continue
        found = given if isinstance(given, BoundsResults) else each.bounds()
        own, limits = exhibits[name], _exhibit(found, alpha)
        if difference := each.setting.difference_from(found.setting):
            raise PStratError(
                f"The bounds given are of another {difference} than the fit. "
                "Use bounds=True for each fit's own."
            )
        by = found.record.by
        within = f", are tightened within {found.setting.names.term(by)}," if by else ""
        note = (
            f"The bounds do not assume principal ignorability{within} and have Imbens and "
            "Manski's interval for the effect."
        )
        rows = own.rows.merge(limits.rows[_BOUND_COLUMNS], how="left", on="stratum")
        joined[name] = own._replace(rows=rows, notes=[*own.notes, note])
    if not any(exhibit.has("bounds") for exhibit in joined.values()):
        raise PStratError(
            "Bounds go beside the effects of fit(), and these results are of another kind. Leave "
            "bounds= out, or list model.bounds() among the results."
        )
    return joined


def _footnotes(notes: Any, exhibits: Mapping[str, Exhibit], caption: str) -> list[str]:
    if isinstance(notes, bool):
        return list(_own_notes(exhibits, caption)) if notes else []
    if isinstance(notes, str):
        return [notes]
    if not (isinstance(notes, list | tuple) and all(isinstance(note, str) for note in notes)):
        raise PStratError(
            f"notes={brief(notes)} is not valid. Use True, False, text or a list of text."
        )
    return list(notes)


def _own_notes(exhibits: Mapping[str, Exhibit], caption: str) -> Iterator[str]:
    """What holds for every result, said once, and then what holds for each alone."""
    # Under another caption, the title is all that says what is estimated, and to what horizon.
    notes = {
        name: [f"{exhibit.title}."] * (exhibit.title != caption) + [*exhibit.notes]
        for name, exhibit in exhibits.items()
    }
    first, *others = notes.values()
    shared = [note for note in first if all(note in other for other in others)]
    if shared:
        yield " ".join(shared)
    for name, listed in notes.items():
        if own := [note for note in listed if note not in shared]:
            yield " ".join([name if name.startswith("(") else f"({name})", *own])
