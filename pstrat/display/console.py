"""Text for a console whose encoding lacks some characters, such as cp1251."""

from __future__ import annotations

import sys
import unicodedata

from pstrat.display.tables import Page, Table

_SIGNS = {
    "\N{MULTIPLICATION SIGN}": "x",
    "\N{MINUS SIGN}": "-",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{PLUS-MINUS SIGN}": "+/-",
    "\N{DAGGER}": "+",
    "\N{DOUBLE DAGGER}": "#",
}


def printable(page: Page, letters: bool) -> Page:
    """The page with ASCII for the signs that standard output lacks, and if asked the `letters`."""
    encoding = getattr(sys.stdout, "encoding", None)
    if not isinstance(encoding, str) or encoding.lower().startswith("utf"):
        return page

    def character(c: str) -> str:
        if c.encode(encoding, "ignore"):
            return c
        return _SIGNS.get(c) or (_spelled(c) if letters else c)

    def text(value: str) -> str:
        return "".join(map(character, unicodedata.normalize("NFC", value)))

    def table(old: Table) -> Table:
        header, groups, *rows = ([*map(text, row)] for row in (old.header, old.groups, *old.rows))
        return old._replace(title=text(old.title), header=header, groups=groups, rows=rows)

    body = [table(part) if isinstance(part, Table) else text(part) for part in page.body]
    return Page(text(page.title), body, [*map(text, page.warnings)], [*map(text, page.notes)])


def _spelled(character: str) -> str:
    """A Latin letter without its accents, a Greek one by name, and anything else as its escape."""
    base, *accents = list(unicodedata.normalize("NFD", character))
    name = unicodedata.name(base, "").replace("LAMDA", "LAMBDA").split()
    if name[:1] == ["GREEK"] and "LETTER" in name:
        return name[-1].lower() if base.islower() else name[-1].capitalize()
    if accents and base.isascii() and base.isalpha():
        return base
    return character.encode("ascii", "backslashreplace").decode()
