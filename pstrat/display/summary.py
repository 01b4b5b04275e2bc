"""statsmodels' `Summary` and `SimpleTable`, rendered by pstrat's formats."""

from __future__ import annotations

from typing import Any

from statsmodels.iolib import summary, table

from pstrat.display import formats
from pstrat.display.tables import Report, Table


class _Rendered:
    def _content(self) -> Report:
        raise NotImplementedError

    def as_text(self) -> str:
        """Aligned plain text."""
        return formats.as_text(self._content())

    def as_html(self) -> str:
        """An HTML fragment."""
        return formats.as_html(self._content())

    def as_latex(self) -> str:
        """A LaTeX fragment, which needs the booktabs package."""
        return formats.as_latex(self._content())

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        return formats.as_markdown(self._content())

    def as_csv(self) -> str:
        """Comma-separated text, a blank line between its parts."""
        return formats.as_csv(self._content())

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class SummaryTable(_Rendered, table.SimpleTable):  # type: ignore[misc]
    """One table of a summary, with the same formats as the whole."""

    def __init__(self, content: Table) -> None:
        header = list(content.header) or None
        super().__init__([list(row) for row in content.rows], headers=header, title=content.title)
        self._table = content

    def _content(self) -> Report:
        return Report("", (), (), [self._table], ())

    def as_latex_tabular(self, *_: Any, **__: Any) -> str:
        """The bare ``tabular`` environment, to place in a table of your own."""
        latex, end = self.as_latex(), r"\end{tabular}"
        return latex[latex.index(r"\begin{tabular}") : latex.index(end) + len(end)]

    def __reduce__(self) -> tuple[Any, ...]:
        return SummaryTable, (self._table,)


class Summary(_Rendered, summary.Summary):  # type: ignore[misc]
    """A statsmodels summary that also gives Markdown, and escapes user text in every format.

    Attributes
    ----------
    tables : list of SimpleTable
        The facts at its head, then each table. Each has the same ``as_`` methods.
    """

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report = report
        self.tables = [SummaryTable(t) for t in (formats.facts_table(report.facts), *report.tables)]

    def _content(self) -> Report:
        added = self.extra_txt.splitlines() if self.extra_txt else []
        return self._report._replace(notes=[*self._report.notes, *added])
