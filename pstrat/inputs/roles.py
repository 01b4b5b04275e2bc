"""The outcome, the intermediate, the treatment and the weights, as arrays of the right kind."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pstrat.errors import PStratError, listing
from pstrat.inputs.columns import (
    as_factor,
    as_numbers,
    as_recorded,
    check_finite,
    floats,
    is_factor,
    is_single_precision,
    typed,
    typed_result,
    words_in,
)
from pstrat.inputs.expressions import Expression
from pstrat.inputs.formula import as_written
from pstrat.inputs.language.evaluation import parsed
from pstrat.inputs.language.factors import settle_levels
from pstrat.inputs.language.functions import Surv
from pstrat.inputs.language.operators import Labelled, levels_of, unwrapped
from pstrat.inputs.rows import Columns, missing_rows, select
from pstrat.inputs.value_labels import Notify, missing_code_advice, missing_codes, silent
from pstrat.inputs.wording import in_formula, literal
from pstrat.limits import MAX_STRATA
from pstrat.notes import model_warning, tell
from pstrat.numerics.tracing import Array


class Levels(NamedTuple):
    """A discrete variable: each row's position among the levels, and their names."""

    codes: Array
    names: tuple[str, ...]


class Response(NamedTuple):
    """An outcome, NaN where missing. With `event`, it is a follow-up time."""

    values: Array
    event: Array | None


BINARY = ("0", "1")

_CENSORING_FLAG = re.compile(
    r"cnsr|(?<![a-z])cens(?:or|ored|oring)?(?![a-z])|censor", re.IGNORECASE
)


def read_treatment(role: Expression, columns: Columns, engine: str) -> Array:
    codes = _binary(role, _column(role, role.evaluate(columns, engine, {})), "treatment")
    _check_varies(role, codes, "treatment", BINARY)
    return codes


def read_intermediate(role: Expression, columns: Columns, engine: str) -> Levels:
    """A binary intermediate, or under `C()` one with any levels."""
    value = role.evaluate(columns, engine, {})
    column = _column(role, value)
    numbers = as_numbers(column)
    if isinstance(value, Labelled) and (numbers is None or not numbers.isin([0, 1]).all()):
        names = settle_levels(role.text, value)
        if len(names) > MAX_STRATA:
            raise PStratError(
                f"The intermediate {role.text!r} has {len(names):,} levels, past the limit of "
                f"{MAX_STRATA}. Group its values into fewer."
            )
        codes = value.values.cat.set_categories(names).cat.codes.to_numpy()
        levels = Levels(codes.astype(np.int8), tuple(map(str, names)))
    else:
        levels = Levels(_binary(role, column, "intermediate"), BINARY)
    _check_varies(role, levels.codes, "intermediate", levels.names)
    return levels


def read_outcome(
    role: Expression, columns: Columns, engine: str, wanted: Array, notify: Notify = tell
) -> Response:
    """Evaluate the outcome on those of the `wanted` rows that have the values it needs."""
    present = ~missing_rows(role, columns, engine, wanted)
    if not present.any():
        raise PStratError(
            f"The outcome {role.text!r} is missing on every row. Check the column, or for the "
            "design stage alone leave it out, as in '~ x | s | z'."
        )
    value = role.evaluate(select(columns, role.columns, present), engine, {})
    values = np.full(len(wanted), np.nan)
    if not isinstance(value, Surv):
        values[present] = _outcome_numbers(role, value)
        if undefined := np.isnan(values[present]).sum():
            raise PStratError(
                f"The outcome {role.text!r} is not a number on {undefined:,} rows that have all "
                "its columns. Mend those values, or set them to NaN in the data."
            )
        return Response(values, None)
    values[present] = _outcome_numbers(role, value.time)
    if invalid := (~(values[present] >= 0)).sum():
        raise PStratError(
            f"{role.text!r} has a negative time, or one that is not a number, on {invalid:,} rows. "
            "Mend those values, or set them to NaN."
        )
    event = np.zeros(len(wanted))
    flags = unwrapped(value.event)
    flags = pd.Series(np.full(present.sum(), flags)) if np.isscalar(flags) else flags
    event[present] = _events(role, _column(role, flags), notify)
    return Response(values, event)


def _events(role: Expression, flags: pd.Series, notify: Notify) -> Array:
    """The second argument of Surv, which is 1 for an event and 0 for a censored time."""
    call = parsed(role.code)
    arguments = [
        *getattr(call, "args", ())[1:],
        *(k.value for k in getattr(call, "keywords", ()) if k.arg == "event"),
    ]
    name = role.column_in(arguments[0]) if arguments else None
    if name is not None and _CENSORING_FLAG.search(name):
        written, numbers = in_formula(name), as_numbers(flags)
        is_binary = numbers is not None and numbers.isin([0, 1]).all()
        message = (
            f"{role.text!r} takes {name} = 1 as an event, but the name suggests that it marks "
            "censoring, as CNSR does in ADaM. If so, write "
            f"{f'!{written}' if is_factor(flags) else f'{written} == 0'} in its place."
        )
        if is_binary:
            notify(
                model_warning(
                    "censoring-flag",
                    f"{message} If it marks events, write I({written}).",
                    column=name,
                )
            )
        elif numbers is not None and (numbers == 0).any():  # ADaM numbers the reasons from 1
            raise PStratError(f"{message} It holds {listing(levels_of(numbers))}.")
    subject = Expression.of_column(name or role.columns[-1])
    events = _binary(subject, flags, "event")
    if not events.any():
        raise PStratError(
            f"{role.text!r} has no event on any of its {len(events):,} rows, so there is nothing "
            "to compare. The second argument of Surv() is 1 for an event and 0 for a censored time."
        )
    return events


def read_numbers(option: str, column: pd.Series) -> pd.Series:
    column = typed(option, column, silent)
    if (numbers := as_numbers(column)) is None:
        raise PStratError(f"{option} must be numbers, but holds {listing(words_in(column))}.")
    return numbers


def check_weights(option: str, values: Array, whole: bool = False) -> None:
    check_finite(option, values, "Give every row a finite weight.")
    if (values < 0).any():
        raise PStratError(
            f"{option} are negative on {(values < 0).sum():,} rows, down to {values.min():g}. "
            "Use weights of zero or more."
        )
    if whole and (values % 1).any():
        raise PStratError(
            f"{option} count rows, but include "
            f"{listing(np.unique(values[values % 1 > 0]).tolist(), 3)}. Use whole numbers, or "
            "weights= for sampling weights."
        )


def _column(role: Expression, value: Any) -> pd.Series:
    value = unwrapped(value)
    if not isinstance(value, pd.Series):
        raise PStratError(f"{role.text!r} must give one value for each row. Use a single column.")
    return value if role.is_column else typed_result(role.text, value)


def _outcome_numbers(role: Expression, value: Any) -> Array:
    column = _column(role, value)
    numbers = as_numbers(column)
    if numbers is not None:
        values = floats(numbers)  # distribution() and survival() compare them with decimals
        return floats(as_recorded(numbers)) if is_single_precision(values) else values
    typed(role.text, column.astype(object), silent)  # names any miswritten numbers
    levels = levels_of(as_factor(column))
    raise PStratError(
        f"The outcome {role.text!r} is not numeric: it holds {listing(levels)}. "
        f"{_which_is_one(role, levels)}, or give the values numbers."
    )


def _binary(role: Expression, column: pd.Series, what: str) -> Array:
    numbers = as_numbers(column)
    if numbers is not None:
        values = numbers.to_numpy()
        if ((values == 0) | (values == 1)).all():
            return np.asarray(values == 1).view(np.int8)
    if column.isna().any():
        raise PStratError(
            f"The {what} {role.text!r} has no value on {column.isna().sum():,} rows. Compute it as "
            "a column of the data, where such rows are left out."
        )
    levels = levels_of(as_factor(column))
    remedy = _which_is_one(role, levels)
    if len(levels) > 2:
        remedy += ", or leave out the rows that do not belong with subset="
        if what == "intermediate":
            remedy += f". For one stratum a level, write | C({as_written(role)}) |"
    raise PStratError(
        f"The {what} {role.text!r} must be 0 or 1, but holds {listing(levels)}. {remedy}."
    )


def _check_varies(role: Expression, codes: Array, what: str, names: tuple[str, ...]) -> None:
    if codes.min() == codes.max():
        raise PStratError(
            f"The {what} {role.text!r} has the one value {names[codes[0]]} on all {len(codes):,} "
            "rows used. It needs at least two: check the column, and any value compared with it."
        )


def _which_is_one(role: Expression, levels: list[Any]) -> str:
    """Advice that leaves the choice of a level to the user."""
    disguised = missing_codes(levels)
    choices = [level for level in levels if level not in disguised]
    shown = [f"I({as_written(role)} == {literal(level)})" for level in choices[:4]]
    advice = f"{missing_code_advice(disguised)} " if disguised else ""
    return f"{advice}Say which value counts as 1, as in {' or '.join(shown) or 'I(x == 1)'}"
