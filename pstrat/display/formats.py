"""A report as aligned text, HTML, LaTeX, Markdown or CSV. User text stays text in each."""

from __future__ import annotations

import csv
import html
import io
import itertools
import re
import textwrap
import unicodedata
from collections.abc import Callable, Sequence

from pstrat.display.tables import Report, Table

_WIDTH = 78
_NUMBER = re.compile(r"-?(\d[\d,]*\.?\d*(e[-+]\d+)?|inf)")
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def facts_table(facts: Sequence[tuple[str, str]]) -> Table:
    """The facts in two columns, as at the head of a statsmodels summary."""
    pairs = [(f"{label}:", value) for label, value in facts]
    half = (len(pairs) + 1) // 2
    rows = itertools.zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))
    return Table("", (), [[*left, *right] for left, right in rows], labels=4)


def as_text(report: Report) -> str:
    tables = [facts_table(report.facts), *report.tables] if report.facts else report.tables
    width = max(
        [_WIDTH, *(sum(_widths(table)) + 2 * (len(_widths(table)) - 1) for table in tables)]
    )
    lines = [report.title.center(width).rstrip()] if report.title else []
    for table in tables:
        lines += ["=" * width, *_text_table(table, width)]
        if not table.header and report.sentences:
            lines += ["=" * width, *(textwrap.fill(_one_line(s), width) for s in report.sentences)]
    lines.append("=" * width)
    for count, note in enumerate(report.notes, start=1):
        lines += ["", "Notes:"] * (count == 1)
        lines.append(textwrap.fill(f"[{count}] {_one_line(note)}", width, subsequent_indent="    "))
    return "\n".join(lines)


def _text_table(table: Table, width: int) -> list[str]:
    widths = _widths(table)
    spare = width - sum(widths) - 2 * (len(widths) - 1)
    is_facts = not table.header
    right = [j % 2 == 1 if is_facts else j >= table.labels for j in range(len(widths))]
    growing = [j for j, yes in enumerate(right) if yes] or [len(widths) - 1]
    for place, j in enumerate(growing):
        widths[j] += (spare + place) // len(growing)

    def line(cells: Sequence[str]) -> str:
        padded = (
            " " * (size - _shown_width(c)) + c if flush else c + " " * (size - _shown_width(c))
            for c, size, flush in zip(map(_one_line, cells), widths, right, strict=True)
        )
        return "  ".join(padded).rstrip()

    head = (
        []
        if is_facts
        else [*filter(None, [_one_line(table.title)]), line(table.header), "-" * width]
    )
    return head + [line(row) for row in table.rows]


def _widths(table: Table) -> list[int]:
    rows = [table.header, *table.rows] if table.header else table.rows
    return [max(_shown_width(_one_line(c)) for c in column) for column in zip(*rows, strict=True)]


def _shown_width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _assemble(
    report: Report,
    heading: Callable[[str], str],
    paragraph: Callable[[str], str],
    table: Callable[[Table], str],
) -> list[str]:
    return [
        *([heading(report.title)] if report.title else []),
        *([table(facts_table(report.facts))] if report.facts else []),
        *map(paragraph, report.sentences),
        *map(table, report.tables),
        *(paragraph(f"[{count}] {note}") for count, note in enumerate(report.notes, start=1)),
    ]


def as_html(report: Report) -> str:
    def text(value: str) -> str:
        # Notebooks typeset whatever lies between two dollar signs of one element.
        return html.escape(value).replace("$", "<span>$</span>")

    def table(table: Table) -> str:
        def row(tag: str, cells: Sequence[str]) -> str:
            sides = ("left" if j < table.labels else "right" for j in range(len(cells)))
            shown = (
                f'<{tag} style="text-align:{side}">{text(c)}</{tag}>'
                for c, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(shown)}</tr>"

        caption = (
            "<caption "
            f'style="caption-side:top;text-align:left;font-weight:bold">{text(table.title)}</caption>'
        )
        head = f"<thead>{row('th', table.header)}</thead>" if table.header else ""
        body = "\n".join(row("td", cells) for cells in table.rows)
        opening = '<table class="simpletable" style="margin:0 0 1em;min-width:36em">'
        return f"{opening}{caption * bool(table.title)}{head}<tbody>\n{body}\n</tbody></table>"

    parts = _assemble(
        report,
        lambda title: f"<h4>{text(title)}</h4>",
        lambda words: f'<p style="margin:0 0 0.4em;max-width:50em">{text(words)}</p>',
        table,
    )
    return "\n".join(["<div>", *parts, "</div>"])


def as_latex(report: Report) -> str:
    def text(value: str) -> str:
        if _NUMBER.fullmatch(value):
            return value.replace("-", "$-$")
        return "".join(_LATEX.get(c, c) for c in _one_line(value))

    def table(table: Table) -> str:
        width = len(_widths(table))
        lines = [" & ".join(map(text, row)) + r" \\" for row in table.rows]
        if table.header:
            lines = [" & ".join(map(text, table.header)) + r" \\", r"\midrule", *lines]
        columns = "l" * table.labels + "r" * (width - table.labels)
        title = [text(table.title) + r"\par\nopagebreak\smallskip"] if table.title else []
        tabular = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        return "\n".join([r"\begin{center}\small", *title, *tabular, r"\end{center}"])

    parts = _assemble(
        report,
        lambda title: rf"\begin{{center}}\textbf{{{text(title)}}}\end{{center}}",
        lambda words: rf"{{\footnotesize\noindent {text(words)}\par}}",
        table,
    )
    return "\n".join(parts) + "\n"


def as_markdown(report: Report) -> str:
    def text(value: str) -> str:
        escaped = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", _one_line(value))
        return html.escape(escaped, quote=False)

    def table(table: Table) -> str:
        width = len(_widths(table))
        rule = [":--" if j < table.labels else "--:" for j in range(width)]
        header, *rows = ([*map(text, row)] for row in (table.header or [""] * width, *table.rows))
        lines = "\n".join(f"| {' | '.join(cells)} |" for cells in (header, rule, *rows))
        return f"**{text(table.title)}**\n\n{lines}" if table.title else lines

    return "\n\n".join(_assemble(report, lambda title: f"### {text(title)}", text, table)) + "\n"


def as_csv(report: Report) -> str:
    def text(value: str) -> str:
        # A spreadsheet would run such a cell as a formula.
        runs = value.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(value)
        return "'" * runs + _one_line(value)

    def write(*rows: Sequence[str]) -> str:
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(
            map(text, row) for row in rows if any(row)
        )
        return buffer.getvalue()

    def line(words: str) -> str:
        return write([words])

    return "\n".join(_assemble(report, line, line, lambda t: write([t.title], t.header, *t.rows)))
