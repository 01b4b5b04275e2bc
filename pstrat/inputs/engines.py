"""All that relies on how formulaic and patsy work inside. Its tests fail when that changes."""

from __future__ import annotations

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, Term
from formulaic.transforms import stateful_transform

from pstrat.errors import PStratError
from pstrat.limits import MAX_EXPANDED_TERMS
from pstrat.numerics.tracing import Array

ENGINES = ("formulaic", "patsy")
#: Put before a level that starts with two underscores, whose column formulaic would leave out.
_SHIELD = "\ue000"


class Expansion(NamedTuple):
    """Terms as lists of names, the constant being ``["1"]``; and names whose power was idle."""

    terms: list[list[str]]
    idle_powers: list[str]


def expand(text: str) -> Expansion:
    """The terms of a right-hand side of plain names. Raises ``SyntaxError`` if it is not one."""
    resolver = _GuardedResolver()
    try:
        parsed: Any = DefaultFormulaParser(operator_resolver=resolver).get_terms(text)
        terms = [[factor.expr for factor in term.factors] for term in parsed.root]
    except (PStratError, MemoryError):
        raise
    except Exception as error:  # the parser raises many kinds besides its own
        raise SyntaxError(text) from error
    return Expansion(terms, resolver.idle_powers)


def too_many_terms(count: float, limit: int) -> PStratError:
    return PStratError(
        f"The covariates expand to {count:,.0f} terms, past the limit of {limit:,}. Use fewer "
        "variables, above all in products such as (a + b)^2 or a * b."
    )


class _GuardedResolver(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators with R's %in%, refusing a huge product before it is expanded."""

    def __init__(self) -> None:
        super().__init__()
        self.idle_powers: list[str] = []
        self.products = 0

    @property
    def operators(self) -> list[Operator]:
        given = super().operators
        (colon,) = (operator for operator in given if operator.symbol == ":")
        cross = functools.partial(self._product, copy.copy(colon))
        for operator in given:
            if operator.symbol in ("*", ":", "/"):
                operator._to_terms = functools.partial(self._product, copy.copy(operator))
            elif operator.symbol in ("**", "^"):
                operator._to_terms = functools.partial(self._power, cross)
            elif operator.symbol == "in":
                operator._to_terms = functools.partial(self._within, cross)
                operator.precedence = colon.precedence - 1
        return list(given)

    def _product(self, operator: Operator, left: Any, right: Any) -> Any:
        self.products += len(left) * (1 if operator.symbol == "/" else len(right))
        if self.products > MAX_EXPANDED_TERMS:
            raise too_many_terms(self.products, MAX_EXPANDED_TERMS)
        return operator.to_terms(left, right)

    def _within(self, cross: Any, nested: Any, parents: Any) -> Any:
        return functools.reduce(cross, ([parent] for parent in parents), nested)

    def _power(self, cross: Any, base: Any, exponent: Any) -> Any:
        (written,) = exponent
        if (power := int(str(written))) < 1:
            raise ValueError(power)
        if len(base) == 1 and power > 1:
            self.idle_powers += [f.expr for f in next(iter(base)).factors if f.expr != "1"]
        result = base
        for _ in range(min(power, len(base)) - 1):  # higher powers add nothing
            result = cross(result, base)
        return result


def as_text(formula: Any) -> Any:
    """The text of a formula object of either engine. Anything else is returned as it is."""
    if type(formula).__name__ == "ModelDesc":
        return formula.describe()
    if not isinstance(formula, formulaic.Formula):
        return formula

    def written(factor: Any) -> str:
        text, method = str(factor.expr), factor.eval_method.value
        if method == "lookup":
            return text if text.isidentifier() else f"`{text}`"
        is_call = text.endswith(")") and text.partition("(")[0].replace(".", "").isidentifier()
        return text if is_call or method == "literal" else f"{{{text}}}"

    def side(parts: Any) -> str:
        sums = [
            [":".join(map(written, term.factors)) for term in part]
            for part in (parts if isinstance(parts, tuple) else [parts])
        ]
        return " | ".join(" + ".join(t for t in terms if t != "1") or "1" for terms in sums)

    if hasattr(formula, "lhs"):
        return f"{side(formula.lhs)} ~ {side(formula.rhs)}"
    # A plain list of terms has no root, or in newer versions a deprecated one.
    return f"~ {side(formula if isinstance(formula, Sequence) else formula.root)}"


def is_stateful(function: Any) -> bool:
    """Whether a function keeps what it learns in the dict passed as ``_state``."""
    return getattr(function, "__is_stateful_transform__", False) is True


def plain(value: Any) -> Any:
    """A transform's result without formulaic's wrapper, and its dict of columns as a matrix."""
    if not isinstance(value, type):
        value = value.__wrapped__ if hasattr(value, "__formulaic_metadata__") else value
    if isinstance(value, Mapping) and value and all(np.ndim(v) == 1 for v in value.values()):
        return np.column_stack(list(value.values()))
    return value


def patsy_words() -> dict[str, Any]:
    """The names built into patsy, whose transforms then keep their state as formulaic's do."""
    from patsy import builtins

    words = {name: getattr(builtins, name) for name in builtins.__all__}
    return {
        name: _from_patsy(word) if hasattr(word, "__patsy_stateful_transform__") else word
        for name, word in words.items()
    }


def _from_patsy(transform: Any) -> Any:
    def fitted(x: Any, *args: Any, _state: Any = None, **kwargs: Any) -> Any:
        learner = transform.__patsy_stateful_transform__()
        if "learned" not in _state:
            learner.memorize_chunk(x, *args, **kwargs)
            learner.memorize_finish()
            _state["learned"] = vars(learner)  # patsy's own objects refuse to be pickled
        learner.__dict__ = _state["learned"]
        return learner.transform(x, *args, **kwargs)

    return stateful_transform(fitted)


def code_terms(
    engine: str, terms: Sequence[Sequence[str]], factors: Mapping[str, Any], rows: int
) -> dict[str, Array]:
    """The matrix without its constant. A factor is numbers, or (a categorical, its contrasts)."""
    if engine == "patsy":
        import patsy
        from patsy.builtins import C

        context = {name: C(*f) if isinstance(f, tuple) else f for name, f in factors.items()}
        design = patsy.ModelDesc(
            [], [patsy.INTERCEPT, *(patsy.Term(map(patsy.EvalFactor, term)) for term in terms)]
        )
        matrix = patsy.dmatrix(design, context, NA_action=patsy.NAAction(NA_types=[]))
        return dict(zip(matrix.design_info.column_names[1:], np.asarray(matrix).T[1:], strict=True))
    coded = {name: f for name, f in factors.items() if isinstance(f, tuple)}
    # The releases name the level 1 beside 0.5 as "1" in a plain sum, and elsewhere as "1.0".
    is_plain = max(map(len, terms)) == 1 and all(f[1] is None for f in coded.values())
    context = {**factors, **{name: _categorical(f[0], f[1], is_plain) for name, f in coded.items()}}
    formula = formulaic.Formula(
        [Term([Factor("1", eval_method="literal")])]
        + [Term(Factor(name, eval_method="lookup") for name in term) for term in terms]
    )
    materializer = PandasMaterializer(pd.DataFrame(index=range(rows)), context)
    table = materializer.get_model_matrix(formula, na_action="ignore")
    vars(materializer).clear()  # it is in a cycle of references, which would keep its columns alive
    return {name.replace(_SHIELD, ""): column.to_numpy() for name, column in [*table.items()][1:]}


def _categorical(values: pd.Categorical, contrasts: Any, as_text: bool) -> Any:
    def name(level: object) -> object:
        if str(level).startswith("__") and level != getattr(contrasts, "base", None):
            return f"{_SHIELD}{level}"
        return str(level) if as_text else level

    names = pd.Index(map(name, values.categories), dtype=object, tupleize_cols=False)
    return formulaic.transforms.C(values.rename_categories(names), contrasts)
