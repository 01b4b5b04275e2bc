"""The functions that a formula can call: the engine's own, and those that R users type."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.utils.stateful_transforms import stateful_transform

from pstrat.errors import PStratError, listing
from pstrat.inputs.columns import as_factor, is_factor, typed
from pstrat.limits import MAX_COLUMNS, MAX_MATRIX_ENTRIES
from pstrat.numerics.tracing import Array

#: Calls whose first argument is a set of labels, whatever it looks like.
FACTOR_FUNCTIONS = frozenset({"C", "factor", "relevel"})


class Labelled(NamedTuple):
    """What `C()` returns. Levels are settled when the factor is fitted, not here."""

    values: pd.Series
    contrasts: Any = None
    levels: list[Any] | None = None
    reference: Any = None


class Surv(NamedTuple):
    """A follow-up time, and whether it ended in the event."""

    time: Any
    event: Any = 1.0


def factor(
    data: Any, contrasts: Any = None, levels: Iterable[Any] | None = None, *, contrast: Any = None
) -> Labelled:
    if isinstance(data, Labelled):
        data = data.values
    values = as_factor(typed("C()", pd.Series(data), lambda _: None, as_labels=True))
    coding = contrast if contrasts is None else contrasts
    return Labelled(values, coding, None if levels is None else list(levels))


def r_factor(data: Any, levels: Iterable[Any] | None = None) -> Labelled:
    return factor(data, levels=levels)


def relevel(data: Any, ref: Any) -> Labelled:
    return (data if isinstance(data, Labelled) else factor(data))._replace(reference=ref)


def ifelse(test: Any, yes: Any, no: Any) -> Array:
    branches = (np.asarray(v, dtype=object if isinstance(v, str) else None) for v in (yes, no))
    return np.where(np.asarray(test, dtype=bool), *branches)


def log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def is_in(x: Any, values: Any) -> Any:
    return pd.Series(x).isin(np.atleast_1d(np.array(values, dtype=object))).to_numpy()


@stateful_transform  # type: ignore[untyped-decorator]
def natural_spline(
    x: Any, df: int | None = None, knots: Any = None, _state: dict[str, Any] | None = None
) -> Array:
    """The space of R's `ns`: `df - 1` knots at quantiles, and linear beyond the data."""
    assert _state is not None
    x = np.asarray(x, dtype=float)
    if not _state:
        _check_width("ns", x, df)
        if knots is None:
            knots = np.quantile(x, np.linspace(0, 1, (df or 1) + 1)[1:-1])
        _state["knots"] = np.unique([x.min(), *np.atleast_1d(knots), x.max()])
    from scipy.interpolate import CubicSpline

    places = _state["knots"]
    basis = CubicSpline(places, np.eye(len(places))[:, 1:], bc_type="natural")
    inside = np.clip(x, places[0], places[-1])
    return np.asarray(basis(inside) + basis(inside, 1) * (x - inside)[:, None])


def _remembered(summary: Callable[..., Any]) -> Any:
    """A summary of the fitted rows, which new rows do not change."""

    def fitted(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        return _state.setdefault("value", summary(x, *args, **kwargs))

    return stateful_transform(fitted)


def cut(x: Any, breaks: Any, right: bool = True) -> Any:
    return pd.cut(x, breaks, right=right)


def as_numeric(x: Any) -> Any:
    if is_factor(pd.Series(x)):  # R would give the levels' positions, which is rarely what is meant
        raise PStratError(
            "as.numeric() is applied to a factor. Give its levels numbers in the data."
        )
    return x * 1.0


def surv(time: Any, event: Any = 1.0, *more: Any) -> Surv:
    if more:
        raise PStratError(
            "Surv() takes a time and an event. Start and stop times are not supported."
        )
    return Surv(time, event)


def _with_width_check(name: str, transform: Callable[..., Any], **defaults: Any) -> Any:
    """A formulaic basis that refuses an absurd size before it allocates."""

    def checked(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        _check_width(name, x, args[0] if args else kwargs.get("df", kwargs.get("degree")))
        return transform(x, *args, _state=_state, **{**defaults, **kwargs})

    return stateful_transform(checked)


def _check_width(name: str, x: Any, width: Any) -> None:
    if isinstance(width, int | float) and (
        width > MAX_COLUMNS or width * len(x) > MAX_MATRIX_ENTRIES
    ):
        raise PStratError(f"{name}() with {width:,} columns is past the limit. Ask for fewer.")


def _from_patsy(name: str, transform: Any) -> Any:
    """One of patsy's stateful transforms, keeping its state where formulaic's keep theirs."""

    def fitted(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        learner = transform.__patsy_stateful_transform__()
        if not _state:
            _check_width(name, x, kwargs.get("df", args[0] if args else None))
            learner.memorize_chunk(x, *args, **kwargs)
            learner.memorize_finish()
            _state["learned"] = vars(learner)  # patsy's own objects refuse to be pickled
        learner.__dict__ = _state["learned"]
        return learner.transform(x, *args, **kwargs)

    return stateful_transform(fitted)


@functools.cache
def vocabulary(engine: str) -> dict[str, Any]:
    """Every name that a formula can use without the caller defining it."""
    words: dict[str, Any] = {
        **transforms.TRANSFORMS,
        "bs": _with_width_check("bs", transforms.basis_spline, extrapolation="extend"),
        "cc": _with_width_check("cc", transforms.cyclic_cubic_spline),
        "cr": _with_width_check("cr", transforms.natural_cubic_spline),
        "poly": _with_width_check("poly", transforms.poly),
    }
    # Rows have no order here, Q() is resolved by name, and a hash has no levels to check.
    for unsuitable in ("lag", "Q", "hashed", "cs"):
        del words[unsuitable]
    if engine == "patsy":
        from patsy import builtins

        for name in set(builtins.__all__) - {"Q"}:
            word = getattr(builtins, name)
            stateful = hasattr(word, "__patsy_stateful_transform__")
            words[name] = _from_patsy(name, word) if stateful else word
    return words | {
        "C": factor,
        "factor": r_factor,
        "relevel": relevel,
        "Surv": surv,
        "cut": cut,
        "as_numeric": as_numeric,
        "ns": natural_spline,
        "ifelse": ifelse,
        "log": log,
        "exp10": lambda x: 10.0**x,
        "c": lambda *values: list(values),
        "pmin": np.minimum,
        "pmax": np.maximum,
        "ceiling": np.ceil,
        "sd": _remembered(lambda x: np.std(x, ddof=1)),
        **{name: _remembered(getattr(np, name)) for name in _SUMMARIES},
        **{name: getattr(np, name) for name in _NUMPY_WORDS},
        "pd": pd,
        "TRUE": True,
        "FALSE": False,
        "NA": np.nan,
        "Inf": np.inf,
        "_and": np.logical_and,
        "_or": np.logical_or,
        "_not": np.logical_not,
        "_in": is_in,
        "_number": lambda x: x * 1.0 if np.asarray(x).dtype == bool else x,
    }


_NUMPY_WORDS = ("sqrt", "log1p", "expm1", "floor", "sign", "sin", "cos")
_SUMMARIES = ("mean", "median", "min", "max", "quantile")


def settle_levels(name: str, labelled: Labelled) -> list[Any]:
    """The levels that occur, in the order asked for, the reference first."""
    seen = list(labelled.values.cat.remove_unused_categories().cat.categories)
    levels = seen if labelled.levels is None else [v for v in labelled.levels if v in seen]
    if len(levels) < len(seen):
        left_out = listing(v for v in seen if v not in levels)
        raise PStratError(f"{name!r} has values that its levels= leave out: {left_out}. Add them.")
    if labelled.reference is None:
        return levels
    first = [v for v in levels if v == labelled.reference or str(v) == labelled.reference]
    if not first:
        raise PStratError(
            f"The reference {labelled.reference!r} in {name!r} is not a level of the rows used. "
            f"Choose one of {listing(levels)}."
        )
    return first[:1] + [v for v in levels if v != first[0]]
