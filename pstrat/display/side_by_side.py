"""Results side by side: a row for each key, a group of columns for each result, and a foot."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from pstrat.display.entries import FACTS, Lines, Look, columns_of, fact_cells
from pstrat.display.manuscript import Exhibit
from pstrat.display.tables import Table, label_text

_HEADINGS = {"at": "Value", "q": "Quantile"}
_AS_WRITTEN = ("eps", "xi", "beta")
#: A row's keys as text, and a count that tells apart rows that read the same.
Place = tuple[tuple[str, ...], int]
#: A result's name, and the level of any key that is spread across the columns.
Group = tuple[str, str]


class _Column(NamedTuple):
    group: Group | None
    heading: str
    cells: Mapping[Place, Lines]


def side_by_side(
    exhibits: Mapping[Group, Exhibit], asked: Sequence[str], look: Look, digits: int | None
) -> Table:
    keys = list(dict.fromkeys(key for exhibit in exhibits.values() for key in exhibit.keys))
    places = {group: _places(exhibit, keys) for group, exhibit in exhibits.items()}
    order = list(dict.fromkeys(row for rows in places.values() for row in rows))
    leading = list(dict.fromkeys(texts[:1] for texts, _ in order))
    order.sort(key=lambda row: leading.index(row[0][:1]))
    own = {
        group: [
            _Column(group, heading, dict(zip(places[group], cells, strict=True)))
            for heading, cells in columns_of(exhibit, asked, look)
        ]
        for group, exhibit in exhibits.items()
    }
    shared: list[_Column] = []
    foot: dict[str, dict[Group, str]] = {}
    beneath: dict[str, dict[str, dict[Group, str]]] = {}
    for fact in (fact for fact in asked if fact in FACTS):
        values = {
            group: dict(zip(places[group], fact_cells(exhibit, fact), strict=True))
            for group, exhibit in exhibits.items()
            if exhibit.has(fact)
        }
        # Without estimates there is no column to put a foot under.
        if all(own.values()) and (lines := _at_the_foot(FACTS[fact], values, keys)):
            foot |= lines
            continue
        merged = {place: text for cells in values.values() for place, text in cells.items()}
        exact = {
            (p, getattr(t, "values", t)) for cells in values.values() for p, t in cells.items()
        }
        if len(values) == len(exhibits) and len(exact) == len(merged):
            shared.append(_Column(None, FACTS[fact], _once(merged, order)))
        elif (
            all(own.values())
            and len(keys) > 1
            and keys[0] in ("outcome", "result", "arm")
            and (lines_of := _by_key(values, 0))
        ):
            beneath[FACTS[fact]] = lines_of
        else:
            # Where results share an arm's facts, the first shows them for all.
            firsts: dict[Hashable, Group] = {}
            for group, cells in values.items():
                same = tuple((p, getattr(t, "values", t)) for p, t in cells.items())
                if firsts.setdefault((group[1], same), group) == group or not (
                    group[1] and own[group]
                ):
                    own[group].append(_Column(group, FACTS[fact], _once(cells, order)))
    before = [column for column in shared if column.heading == FACTS["control_mean"]]
    columns = [*before, *itertools.chain(*own.values()), *(c for c in shared if c not in before)]
    labels = Table("", (), [texts for texts, _ in order], len(keys))
    if "variable" in keys or any(exhibit.several for exhibit in exhibits.values()):
        labels = labels.without_repeats()
    # A fact goes under its result's estimates, or else under its first column.
    under = {
        g: next((c for c in cs if c.heading.startswith(exhibits[g].heading)), cs[0])
        for g, cs in own.items()
        if cs
    }

    def fact_row(heading: str, at: int, texts: Mapping[Group, str]) -> list[str]:
        cells = (texts.get(c.group, "") if c.group and c is under[c.group] else "" for c in columns)
        return [*(heading * (j == at) for j in range(len(keys))), *cells]

    rows: list[list[str]] = []
    for place, texts, following in itertools.zip_longest(order, labels.rows, order[1:]):
        parts = (*zip(texts), *(column.cells.get(place, ()) for column in columns))
        rows += map(list, itertools.zip_longest(*parts, fillvalue=""))
        if following is None or following[0][0] != place[0][0]:
            rows += [fact_row(name, 1, each.get(place[0][0], {})) for name, each in beneath.items()]
    rules = [len(rows)] * bool(foot)
    rows += [fact_row(heading, 0, texts) for heading, texts in foot.items()]
    groups, header = _headings(columns, all(len(each) == 1 for each in own.values()))
    groups = [""] * len(keys) + groups if any(groups) else []
    return Table(
        "", [*map(_heading, keys), *header], rows, len(keys), groups, rules=rules
    ).formatted(digits)


def _at_the_foot(
    heading: str, values: Mapping[Group, Mapping[Place, str]], keys: Sequence[str]
) -> dict[str, dict[Group, str]]:
    """One line if each result has one value of the fact, or a line for each arm; else none."""
    for key in (None, *["arm"] * ("arm" in keys)):
        if lines := _by_key(values, None if key is None else keys.index(key)):
            return {", ".join(filter(None, [heading, name])): line for name, line in lines.items()}
    return {}


def _by_key(
    values: Mapping[Group, Mapping[Place, str]], key: int | None
) -> dict[str, dict[Group, str]]:
    """Each result's value at each level of one key, or in all; nothing if there are several."""
    lines: dict[str, dict[Group, set[str]]] = {}
    for group, cells in values.items():
        for (texts, _), text in cells.items():
            lines.setdefault("" if key is None else texts[key], {}).setdefault(group, set()).add(
                text
            )
    if any(len(texts) > 1 for line in lines.values() for texts in line.values()):
        return {}
    return {name: {g: texts.pop() for g, texts in line.items()} for name, line in lines.items()}


def _once(cells: Mapping[Place, str], order: Sequence[Place]) -> dict[Place, Lines]:
    """The cells, less those that repeat the row above under the same leading label."""
    kept: dict[Place, Lines] = {}
    above = None
    for place in (place for place in order if place in cells):
        if above != (above := (place[0][0], cells[place])):
            kept[place] = [cells[place]]
    return kept


def _headings(columns: Sequence[_Column], one_each: bool) -> tuple[list[str], list[str]]:
    """The groups and the header. A level with a single column is that column's heading."""
    groups, header = [], []
    for column in columns:
        name, level = column.group or ("", "")
        groups.append(name if one_each else ": ".join(filter(None, [name, level])))
        header.append(level if one_each and level else column.heading)
    return groups, header


def _places(exhibit: Exhibit, keys: Sequence[str]) -> list[Place]:
    seen: dict[tuple[str, ...], int] = {}
    places = []
    for row in exhibit.rows[list(exhibit.keys)].to_dict("records"):
        texts = tuple(label_text(row.get(key, "")) for key in keys)
        seen[texts] = seen.get(texts, 0) + 1
        places.append((texts, seen[texts]))
    return places


def _heading(key: str) -> str:
    if key.startswith(_AS_WRITTEN):
        return key
    return _HEADINGS.get(key, key.replace("_", " ").capitalize())
