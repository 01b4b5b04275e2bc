"""Which design columns belong together: those of one variable, and those of a large factor."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from pstrat.inputs.expressions import Expression
from pstrat.inputs.formula import Term, factors_of
from pstrat.numerics.tracing import Array
from pstrat.specification.names import Names, term_of

#: A factor with more levels than this is large, and is shown in one line.
MOST_LEVELS = 10

# A level under treatment, sum, difference or Helmert contrasts.
_LEVEL = re.compile(r"\[[TSDH]\..*?\](?=:|$)")
_PIECE = re.compile(r"(?:`[^`]*`|\[T\..*?\](?=:|$)|\([^()]*\)|[^:])+")
_CODED = re.compile(r"(?:C|factor|as\.factor|relevel)\(\s*(?:`([^`]+)`|([\w.]+))\s*(?:,.*)?\)")


def large_factors(columns: Sequence[str]) -> dict[str, list[int]]:
    """The places of the columns of each large factor, and of each term as wide as one."""
    places: dict[str, list[int]] = {}
    for place, column in enumerate(columns):
        if _LEVEL.search(column):
            places.setdefault(term_of(_LEVEL.sub("", column)), []).append(place)
    return {term: own for term, own in places.items() if len(own) >= MOST_LEVELS}


def folded(columns: Sequence[str], sizes: Array) -> list[int]:
    """The places of the columns to show. A large factor keeps the one that is largest in size.

    `sizes` run by stratum and then column.
    """
    largest = np.nan_to_num(np.abs(sizes)).reshape(-1, len(columns)).max(axis=0)
    hidden: set[int] = set()
    for places in large_factors(columns).values():
        hidden |= set(places) - {places[largest[places].argmax()]}
    return [place for place in range(len(columns)) if place not in hidden]


def main_effects(
    terms: tuple[Term, ...], columns: Sequence[str]
) -> list[tuple[Expression, list[int]]]:
    """Each variable that is a term by itself, with the places of its columns."""
    texts, places = {e.text for e in factors_of(terms)}, {name: j for j, name in enumerate(columns)}
    joints = {f"]:{e.text}" for term in terms for e in term if len(term) > 1}
    coded = [
        name
        for name in columns
        if name.endswith("]") and name not in texts and not any(j in name for j in joints)
    ]
    found = []
    for (variable,) in (term for term in terms if len(term) == 1):
        text = variable.text
        own = [text] if text in places else [n for n in coded if n.startswith(f"{text}[")]
        if own:
            found.append((variable, [places[name] for name in own]))
    return found


def plain_name(names: Names, column: str) -> str:
    """A column or a factor in words, such as ``race: white`` for ``C(race)[T.white]``."""
    if column in names.labels or not ("[T." in column or _CODED.fullmatch(column)):
        return names.term(column)

    def piece(text: str) -> str:
        if text in names.labels:
            return names.labels[text]
        factor, marked, level = text.partition("[T.")
        shown = names.term(factor)
        if shown == factor and (coded := _CODED.fullmatch(factor)):
            shown = coded[1] or coded[2]
        return f"{shown}: {level[:-1]}" if marked else shown

    return " \N{MULTIPLICATION SIGN} ".join(map(piece, _PIECE.findall(column)))
