"""A page as a Word document, written by python-docx."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pstrat.display.cells import (
    is_numeric,
    one_line,
    pieces,
    tail,
    width_in_ems,
    with_true_signs,
    words,
)
from pstrat.display.layout import Layout, Paper, Size, layouts
from pstrat.display.tables import Page
from pstrat.errors import PStratError

# Every system has this font, or one with its widths.
_FONT = "Times New Roman"
_NOTE_POINTS = 9
_PAPER = Paper(
    451.0,  # A4 with margins of an inch; US letter is wider
    # An em is counted a twentieth wide, since headings are bold.
    [Size(f"{n}", 1.05 * n, 1.15 * n, gap) for n, gap in ((10, 5), (9, 4), (8, 3), (7, 2))],
    longest_name=24.0,
)


def as_word(page: Page) -> Any:
    document = _blank_document()
    if page.title:
        _write(document.add_heading(level=2), one_line(page.title))
    for place, part in enumerate(page.body):
        if isinstance(part, str):
            _write(_spaced(document.add_paragraph(), 6, 0), one_line(part))
            continue
        for count, layout in enumerate(layouts(part, _PAPER) if part.width else []):
            title = one_line(part.title) + " (continued)" * bool(count and part.title)
            if title or place or count:  # Word joins two tables that have no paragraph between
                caption = _spaced(document.add_paragraph(style="Caption"), 10, 4)
                caption.paragraph_format.keep_with_next = True
                _write(caption, title)
            _add_table(document, layout)
    for lead, notes in (("Warning: ", page.warnings), ("", page.notes)):
        for note in notes:
            paragraph = _spaced(document.add_paragraph(), 4, 0)
            _write(paragraph, lead, _NOTE_POINTS, bold=True)
            _write(paragraph, one_line(note), _NOTE_POINTS)
    return document


def _blank_document() -> Any:
    try:
        import docx
        from docx.shared import Inches, Pt, RGBColor
    except ImportError as error:
        raise PStratError(
            'Word documents need python-docx. Install it with pip install "pstrat[word]".'
        ) from error
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    for name, points in (("Normal", 10), ("Caption", 10), ("Heading 2", 12)):
        font = document.styles[name].font
        font.name, font.size, font.color.rgb = _FONT, Pt(points), RGBColor(0, 0, 0)
    return document


def _add_table(document: Any, layout: Layout) -> None:
    """Rules above, below and under the header, as journals set tables."""
    from docx.enum.text import WD_ALIGN_PARAGRAPH as ALIGN
    from docx.shared import Pt

    table, size = layout.table, layout.size
    head = [row for row in ([""] * len(table.groups), table.header) if row]
    spare = (_PAPER.room(table, size) - sum(layout.widths)) / table.width
    ems = [width + max(spare, 0.0) for width in layout.widths]
    grid = _grid(document, len(head) + len(table.rows), ems, size)
    widths = [column.width for column in grid.columns]
    stacked, hangs, points = layout.stacked, layout.hangs, int(size.name)
    for place, (row, texts) in enumerate(zip(grid.rows, [*head, *table.rows], strict=True)):
        line = place - len(head)
        in_head, continued = line < 0, table.continues(line + 1)
        row._tr.get_or_add_trPr().extend(map(_element, ["cantSplit", *["tblHeader"] * in_head]))
        for j, (cell, text) in enumerate(zip(row.cells, map(one_line, texts), strict=True)):
            cell.width = widths[j]
            paragraph = _spaced(
                cell.paragraphs[0], 2 * (not table.continues(line)), 2 * (not continued)
            )
            paragraph.alignment = ALIGN.LEFT if j < table.labels else ALIGN.RIGHT
            paragraph.paragraph_format.keep_with_next = in_head or continued
            numeric = is_numeric(text) and not in_head
            if numeric and hangs[j]:
                paragraph.paragraph_format.right_indent = Pt(points * (hangs[j] - _tail_ems(text)))
            if numeric and j in stacked:
                shown = with_true_signs("\n".join(words(text)), numeric=True)
            else:
                shown = text if numeric else _wrapped(text, ems[j])
            _write(paragraph, shown, points, bold=in_head)
            named = bool(place == 0 and table.groups and table.groups[j])
            below = named or line in (-1, len(table.rows) - 1) or line + 1 in table.rules
            _finish(cell, ["top"] * (place == 0) + ["bottom"] * below, in_head)
    for name, columns in table.spans:
        paragraph = grid.cell(0, columns[0]).merge(grid.cell(0, columns[-1])).paragraphs[0]
        paragraph.alignment = ALIGN.CENTER
        _write(paragraph, _wrapped(one_line(name), sum(ems[j] for j in columns)), points, bold=True)


def _grid(document: Any, rows: int, ems: Sequence[float], size: Size) -> Any:
    """An empty table whose columns keep these widths."""
    from docx.shared import Pt

    grid = document.add_table(rows, len(ems))
    grid.autofit = False
    for column, width in zip(grid.columns, ems, strict=True):
        column.width = Pt(width * size.em + 2 * size.padding)
    margins = _element("tblCellMar")
    margins.extend(_element(side, w=20 * size.padding, type="dxa") for side in ("left", "right"))
    grid._tbl.tblPr.insert_element_before(margins, "w:tblLook")
    return grid


def _tail_ems(text: str) -> float:
    """The width in Times of what follows a cell's digits."""
    return sum(1 / 3 if c in ")]" else 0.5 for c in tail(text))


def _wrapped(text: str, width: float) -> str:
    """Text in which Word finds only good places to break a line of this many ems."""
    if width_in_ems(text) <= width:
        return text
    broken = []
    for word in words(text):
        lines = [""]
        for piece in pieces(word.replace(" ", "\N{NO-BREAK SPACE}"), width + 0.5):
            if lines[-1] and width_in_ems(lines[-1] + piece) > width + 0.5:
                lines.append("")
            lines[-1] += piece
        broken.append("\n".join(lines))
    return " ".join(broken)


def _spaced(paragraph: Any, before: int, after: int) -> Any:
    from docx.shared import Pt

    form = paragraph.paragraph_format
    form.space_before, form.space_after, form.line_spacing = Pt(before), Pt(after), 1.0
    return paragraph


def _write(paragraph: Any, text: str, points: int | None = None, bold: bool = False) -> None:
    from docx.shared import Pt

    if text:
        # The run names its font, so that it keeps its widths when pasted into a manuscript.
        font = paragraph.add_run(with_true_signs(text)).font
        font.name, font.size, font.bold = _FONT, points and Pt(points), bold or None


def _finish(cell: Any, ruled: Sequence[str], in_head: bool) -> None:
    properties = cell._tc.get_or_add_tcPr()
    if ruled:
        borders = _element("tcBorders")
        borders.extend(_element(side, val="single", sz=6) for side in ruled)
        properties.append(borders)
    if in_head:
        properties.append(_element("vAlign", val="bottom"))


def _element(tag: str, **attributes: object) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{tag}", {qn(f"w:{name}"): str(v) for name, v in attributes.items()})
