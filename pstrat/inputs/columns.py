"""The typing stage: every column becomes float64 or a categorical, or is refused."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import pandas as pd

from pstrat.errors import PStratError, listing
from pstrat.limits import MAX_LEVELS
from pstrat.numerics.tracing import Array

Notify = Callable[[str], object]

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_PADDED_CODE = re.compile(r"0\d+")
_MISWRITTEN_NUMBER = re.compile(r"[-+\u2212($€£\s]*\d[\d\s.,'\u2019]*([eE][-+]?\d+)?[\s)%$€£-]*")
_MISSING_CODE = re.compile(r"[-.?]|\.[a-z]|#?n/?a|nan|null|none|missing", re.IGNORECASE)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d)?\d\d)([ T].*)?")
_TRUTH = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def typed(name: str, column: pd.Series, notify: Notify, as_labels: bool = False) -> pd.Series:
    """The column as numbers or as a factor, with NaN for missing values.

    With `as_labels` the formula has asked for a factor, so text is never read as numbers.
    """
    kind = getattr(column.dtype, "kind", "O")
    if kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise _not_usable(name, "complex numbers" if kind == "c" else "dates or durations")
    if kind in "biuf":
        if isinstance(column.dtype, np.dtype):
            return column.astype(np.float64)
        return pd.Series(column.to_numpy(dtype=np.float64, na_value=np.nan))
    if is_factor(column):
        codes, values = column.cat.codes.to_numpy(), list(column.cat.categories)
        return _factor(codes, values, ordered=column.cat.ordered)
    try:
        codes, uniques = pd.factorize(column.astype(object))
    except TypeError:
        raise _not_usable(name, "lists or other containers") from None
    values = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in uniques]
    if any(isinstance(v, datetime.date | datetime.time | datetime.timedelta) for v in values):
        raise _not_usable(name, "dates or durations")
    dictionary = str(column.dtype).startswith("dictionary")
    if not dictionary and all(map(_is_number, values)):
        return _numbers(codes, [float(v) for v in values])
    if not all(map(_is_number, values)):
        values = [str(v) for v in values]
        if not (as_labels or dictionary) and _reads_as_numbers(name, values, codes):
            notify(
                f"Column {name!r} holds numbers as text, and is used as a number. Write C({name}) "
                "if they are labels."
            )
            return _numbers(codes, [float(v) if v.strip() else np.nan for v in values])
    order = sorted(range(len(values)), key=values.__getitem__)
    return _factor(np.append(np.argsort(order), -1)[codes], [values[j] for j in order])


def as_numbers(column: pd.Series) -> pd.Series | None:
    """A typed column as numbers, reading yes and no as 1 and 0; None if it holds other words."""
    if not is_factor(column):
        return column
    column = column.cat.remove_unused_categories()
    words = [str(level).strip().casefold() for level in column.cat.categories]
    if not all(word in _TRUTH or _NUMBER.fullmatch(word) for word in words):
        return None
    return _numbers(column.cat.codes.to_numpy(), [float(_TRUTH.get(w, w)) for w in words])


def as_factor(column: pd.Series) -> pd.Series:
    """A typed column as a factor with no unused level. Whole numbers are shown as such."""
    if is_factor(column):
        return column.cat.remove_unused_categories()
    codes, values = pd.factorize(column, sort=True)
    return _factor(codes, [int(v) if v.is_integer() else v for v in values])


def check_levels(name: str, column: pd.Series) -> None:
    """Refuse a factor with a level for nearly every row, or with too many to fit."""
    levels = len(column.cat.categories)
    if levels > MAX_LEVELS or levels > max(len(column) / 2, 10):
        raise PStratError(
            f"{name!r} is a factor with {levels:,} levels on {len(column):,} rows "
            f"({listing(column.cat.categories, 3)}); the limit is {MAX_LEVELS:,}, and half the "
            "rows. If it is an id, leave it out or pass it as groups=. Otherwise merge its levels."
        )


def check_spelling(name: str, column: pd.Series, notify: Notify) -> None:
    """Point out levels that differ only by case, spaces, a final stop or the form of a letter."""
    spellings = defaultdict(list)
    for level in column.cat.categories:
        plain = unicodedata.normalize("NFKC", str(level)).casefold()
        spellings[re.sub(r"[\s\x00-\x1f]", "", plain).rstrip(".")].append(level)
    twins = [level for levels in spellings.values() if len(levels) > 1 for level in levels]
    if twins:
        notify(
            f"Column {name!r} has levels that differ only by case, spaces or the like: "
            f"{listing(twins)}. They count as different levels; merge them with "
            ".str.strip().str.lower()."
        )


def check_finite(name: str, values: Array, remedy: str) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        rows = int(bad.reshape(len(bad), -1).any(axis=1).sum())
        shown = listing(np.unique(values[bad]).tolist())
        raise PStratError(f"{name!r} is not finite ({shown}) on {rows:,} rows. {remedy}")


def _reads_as_numbers(name: str, values: list[str], codes: Array) -> bool:
    """Whether text is all numbers. Text that is only nearly so, or is dates, is an error."""
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    texts = [(v.strip(), count) for v, count in zip(values, counts, strict=True) if v.strip()]
    odd = [text for text, _ in texts if not _NUMBER.fullmatch(text)]
    if not odd:
        return not any(_PADDED_CODE.fullmatch(text) for text, _ in texts)
    if 2 * sum(bool(_DATE.fullmatch(text)) for text, _ in texts) > len(texts):
        raise _not_usable(name, f"dates ({listing(odd, 2)})")
    numeric = [bool(_NUMBER.fullmatch(t) or _MISWRITTEN_NUMBER.fullmatch(t)) for t, _ in texts]
    words = [pair for pair, yes in zip(texts, numeric, strict=True) if not yes]
    word_rows = sum(count for text, count in words if not _MISSING_CODE.fullmatch(text))
    if 2 * sum(numeric) > len(texts) or (any(numeric) and 2 * word_rows < counts.sum()):
        raise PStratError(
            f"Column {name!r} looks numeric, but holds {listing(odd)}. Read the file again with "
            "decimal=',', thousands=',' or na_values=[...], or convert it with pd.to_numeric. "
            f"If the values are labels, write C({name})."
        )
    return False


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real | decimal.Decimal | np.bool_)


def _numbers(codes: Array, values: list[float]) -> pd.Series:
    return pd.Series(np.array([*values, np.nan], dtype=np.float64)[codes])


def _factor(codes: Array, levels: list[object], ordered: bool = False) -> pd.Series:
    # Blank text is how Stata and spreadsheets write a missing label.
    kept = [None if isinstance(v, str) and not v.strip() else v for v in levels]
    recoded, distinct = pd.factorize(pd.Series(kept, dtype=object))
    categories = pd.Index(list(distinct), dtype=object)
    return pd.Series(pd.Categorical.from_codes(np.append(recoded, -1)[codes], categories, ordered))


def _not_usable(name: str, what: str) -> PStratError:
    return PStratError(
        f"Column {name!r} holds {what}, which a model cannot use. Make a numeric column from it; "
        "for dates, such as (df[column] - start).dt.days."
    )
