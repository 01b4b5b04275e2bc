"""A formula with several outcomes, or a treatment with several arms, as plain formulas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pstrat.errors import PStratError, brief, did_you_mean, listing
from pstrat.inputs import roles
from pstrat.inputs.columns import as_numbers
from pstrat.inputs.expressions import Expression
from pstrat.inputs.formula import FIXEST, FORM, split_parts
from pstrat.inputs.frames import Frame
from pstrat.inputs.language.tokens import Token, tokenize, written
from pstrat.inputs.rows import read_columns
from pstrat.inputs.value_labels import key
from pstrat.inputs.wording import literal
from pstrat.limits import MAX_STRATA
from pstrat.notes import tell
from pstrat.numerics.tracing import Array

#: In a formula of several outcomes, whether each member's own is missing.
OWN_OUTCOME = "is.na(.)"


class Parts(NamedTuple):
    """Each outcome's name and its text; the covariates with the intermediate; and the treatment."""

    outcomes: dict[str, str]
    middle: str
    treatment: str

    def formula(self, outcome: str, treatment: str | None = None) -> str:
        own = self.outcomes[outcome]
        middle = self.middle.replace(OWN_OUTCOME, f"is.na({own})")
        return f"{own} ~ {middle} | {treatment or self.treatment}"


class Arms(NamedTuple):
    """`places` has each row's arm among the `levels`, or -1. A `binary` one needs no recoding."""

    levels: list[Any]
    control: int
    places: Array
    binary: bool = False


def lists_outcomes(text: object) -> bool:
    """Whether the outcome is written ``c(y1, y2)`` or ``cbind(y1, y2)``."""
    return isinstance(text, str) and len(_arguments(split_parts(tokenize(text))[1][0])) > 1


def several_call(text: str, frame: Frame) -> str:
    """The call of `multimodel` for this formula, with a guess at any control that it needs."""
    name, control = read_parts(text).treatment.strip("`"), ""
    arms = frame.column(name).dropna().unique().tolist() if name in frame else []
    if len(arms) > 2 or any(isinstance(arm, str) for arm in arms):
        control = f", control={literal(max(arms, key=roles.is_control))}"
    return f"pstrat.multimodel({text!r}, data{control})"


def read_parts(text: object) -> Parts:
    marks, parts = split_parts(tokenize(text)) if isinstance(text, str) else ("", [])
    if marks != "~||" or not all([parts[0], *parts[2:]]):
        raise PStratError(
            f"The formula {brief(text)} does not have the form {FORM}. It comes first, as in "
            "'c(y1, y2) ~ x | s | arm'." + FIXEST * (marks.count("~") == 2)
        )
    outcomes: dict[str, str] = {}
    for tokens in _arguments(parts[0]):
        is_named = len(tokens) > 2 and tokens[1].is_operator("=")
        source = written(tokens[2 * is_named :]).strip()
        name = tokens[0].text.strip("`\"'") if is_named or len(tokens) == 1 else source
        if not source or name in outcomes:
            raise PStratError(f"{brief(text)} has an empty or a repeated outcome. List each once.")
        outcomes[name] = source
    covariates, intermediate, treatment = (written(part).strip() for part in parts[1:])
    return Parts(outcomes, f"{covariates} | {intermediate}", treatment)


def _arguments(tokens: Sequence[Token]) -> list[list[Token]]:
    if not (len(tokens) == 2 and tokens[0].text in ("c", "cbind") and tokens[1].kind == "("):
        return [list(tokens)]
    arguments = [list[Token]()]
    for token in tokens[1].inner:
        if token.is_operator(","):
            arguments.append([])
        else:
            arguments[-1].append(token)
    return arguments


def read_arms(role: Expression, frame: Frame, control: Any, engine: str) -> Arms:
    if not role.is_column:
        if control is not None and control != 0:
            raise PStratError(
                f"control= names a value of a column, but the treatment is {role.text!r}. Write "
                f"the column that holds the arms alone, or leave control out."
            )
        return Arms([0, 1], 0, np.zeros(0), binary=True)
    name = role.columns[0]
    column = read_columns(frame, [role], tell, [role.text])[name]
    numbers = as_numbers(column) if column.dtype != "category" else None
    arms = pd.Categorical(column if numbers is None else numbers).remove_unused_categories()
    levels = [
        int(v) if isinstance(v, float) and v.is_integer() else v for v in arms.categories.tolist()
    ]
    if not 1 < len(levels) <= MAX_STRATA:
        raise PStratError(
            f"The treatment {name!r} holds {listing(levels)}. It needs from 2 to {MAX_STRATA} arms."
        )
    if control is None:
        try:
            present = column.dropna().reset_index(drop=True)
            codes = roles.read_treatment(role, {name: present}, engine)
            return Arms(levels, int(arms.codes[arms.codes >= 0][codes == 0][0]), arms.codes, True)
        except PStratError:
            example = literal(max(levels, key=roles.is_control))
            raise PStratError(
                f"The treatment {name!r} holds {listing(levels, MAX_STRATA)}. Say which is the "
                f"control, as in control={example}."
            ) from None
    wanted = key(int(control) if isinstance(control, bool | np.bool_) else control)
    found = [j for j, level in enumerate(levels) if key(level) == wanted]
    if not found:
        raise PStratError(
            f"control={brief(control)} is not an arm of {name!r}, which holds "
            f"{listing(levels, MAX_STRATA)}. Use one of "
            f"those.{did_you_mean(control, map(str, levels))}"
        )
    return Arms(levels, found[0], arms.codes)
