"""Signs that a column's values are not what a formula takes them for."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd

from pstrat.errors import PStratError, brief, did_you_mean, listing
from pstrat.inputs.blanks import Blanks, is_flag
from pstrat.inputs.columns import as_factor, is_factor, is_logical
from pstrat.inputs.expressions import Expression
from pstrat.inputs.language import operators
from pstrat.inputs.language.dates import is_temporal
from pstrat.inputs.language.evaluation import parsed
from pstrat.inputs.rows import Columns
from pstrat.inputs.value_labels import Notify, check_labels, check_precision, key
from pstrat.inputs.wording import in_formula
from pstrat.notes import Note, formula_warning


class _Comparison(NamedTuple):
    """A column of text or numbers, a constant that it is compared with, and whether it has it."""

    subject: str
    column: pd.Series
    value: Any
    occurs: bool


def screen(
    roles: Iterable[Expression],
    covariates: Iterable[Expression],
    columns: Columns,
    engine: str,
    notify: Notify,
) -> None:
    """What would make a role wrong is an error. The same in a covariate is a warning."""
    seen: set[str] = set()
    for is_role, expressions in ((True, roles), (False, covariates)):
        for expression in expressions:
            for name in expression.columns:
                sees_blanks = "is_na(" in expression.code or expression.names_blank
                if is_flag(columns[name]) and not sees_blanks:
                    (_refuse if is_role else notify)(_flag(expression, name, columns[name]))
                # A role that is one column is read by stricter rules of its own.
                if name not in seen and not (is_role and expression.is_column):
                    seen.add(name)
                    _check_column(name, columns[name], name in expression.labels, notify)
            check_comparisons(expression, columns, engine, notify, is_role)


def check_comparisons(
    expression: Expression, columns: Columns, engine: str, notify: Notify, is_role: bool
) -> None:
    """Point out each comparison with a value that the column cannot have."""
    if not any(mark in expression.code for mark in ("==", "!=", "_in(", " in ", ".isin(", ".eq(")):
        return
    comparisons = list(_comparisons(expression, columns, engine))
    for subject, column, value, _ in (c for c in comparisons if not c.occurs):
        levels = operators.levels_of(column)
        texts = [level for level in levels if isinstance(level, str)]
        near = did_you_mean(value, texts) if isinstance(value, str) else ""
        if operators.is_blank(value):
            raise PStratError(
                f"{brief(expression.text)} looks for blanks, which count as missing and are not "
                'given to Python\'s functions. Write x == "" or x %in% c("", "a").'
            )
        message = (
            f"{brief(expression.text)} compares {subject} with {listing([value])}, which it never "
            f"equals: it holds {listing(levels)}. Compare it with one of those.{near}"
        )
        # In a list of outcomes, one may merely not have happened.
        misspelt = key(value).casefold() in {key(level).casefold() for level in levels}
        if is_role and (misspelt or not any(c.occurs for c in comparisons)):
            raise PStratError(message)
        notify(formula_warning("never-equal", message, term=expression.text))


def _refuse(note: Note) -> None:
    raise PStratError(note.text)


def _check_column(name: str, column: pd.Series, as_labels: bool, notify: Notify) -> None:
    if is_factor(column):
        check_labels(name, operators.levels_of(as_factor(column)), notify)
    elif as_labels and not is_logical(column):
        check_precision(name, column, notify)


def _flag(expression: Expression, name: str, column: pd.Series) -> Note:
    yes = column.array.categories[0]
    spelling = f"I(!is.na({in_formula(name)}))"
    if not (expression.is_column or expression.code.replace(" ", "") == f"I(_column0_=={yes!r})"):
        spelling = Blanks(expression, [name], "N").term()
    return formula_warning(
        "blank-flag",
        f"Column {name!r} holds only {yes!r} and {column.isna().sum():,} blanks, and a blank "
        f"counts as missing. If it means no, write {spelling} instead, or fill the blanks with "
        f'"N".',
        column=name,
    )


def _comparisons(expression: Expression, columns: Columns, engine: str) -> Iterator[_Comparison]:
    for node in ast.walk(parsed(expression.code)):
        pair = _sides(node)
        varying = [side for side in pair if any(map(expression.column_in, ast.walk(side)))]
        if len(varying) != 1:
            continue
        used = filter(None, map(expression.column_in, ast.walk(varying[0])))
        if all(columns[name].isna().all() for name in used):
            continue
        (constant,) = (side for side in pair if side is not varying[0])
        try:
            values, column = (
                operators.unwrapped(expression.evaluate(columns, engine, {}, side))
                for side in (constant, varying[0])
            )
        except PStratError:  # the term's own evaluation reports it, if it is on the rows used
            continue
        if isinstance(column, pd.Series) and not (column.isna().all() or is_temporal(column)):
            name = expression.column_in(varying[0])
            subject = "a computed column" if name is None else repr(name)
            values = operators.as_list(values)
            # pandas' methods are never given the blank rows.
            is_method = isinstance(getattr(node, "func", None), ast.Attribute)
            if not is_method and any(map(operators.is_blank, values)):
                values = [value for value in values if not operators.is_blank(value)]
                yield _Comparison(subject, column, None, True)
            yield from _matches(subject, column, values)


def _matches(subject: str, column: pd.Series, values: list[Any]) -> Iterator[_Comparison]:
    values = [value for value in values if not operators.is_missing(value)]
    if operators.is_text(column):
        find = operators.level_finder(column)
        found = [bool(find(value)) for value in values]
    else:  # a number that merely does not occur is no sign of a mistake
        found = [operators.number_in(value, is_logical(column)) is not None for value in values]
    misses = [value for value, occurs in zip(values, found, strict=True) if not occurs]
    yield from (_Comparison(subject, column, value, False) for value in misses[:3])
    if any(found):
        yield _Comparison(subject, column, None, True)


def _sides(node: ast.AST) -> list[ast.expr]:
    """The two sides of a test of equality or membership; none for anything else."""
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        is_test = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)
        return [node.left, *node.comparators] if is_test else []
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "_in":
        return node.args if len(node.args) == 2 else []
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        is_test = node.func.attr in ("isin", "eq", "ne") and len(node.args) == 1
        return [node.func.value, *node.args] if is_test else []
    return []
