"""The three-part formula. formulaic's tokenizer splits it and its parser expands the terms."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Operator, Token

from pstrat.errors import PStratError
from pstrat.inputs.columns import Notify
from pstrat.inputs.expressions import Expression
from pstrat.inputs.frames import Frame
from pstrat.limits import MAX_COLUMNS, MAX_EXPANDED_TERMS

FORM = "'outcome ~ covariates | intermediate | treatment', such as 'y ~ x1 + x2 | s | z'"

_R_PACKAGE = re.compile(r"\b(base|stats|splines|survival)::")

Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Formula:
    """The parts of a model. `terms` leave out the constant, which every model has."""

    outcome: Expression | None
    terms: tuple[Term, ...]
    intermediate: Expression
    treatment: Expression

    @property
    def roles(self) -> list[Expression]:
        return [e for e in (self.outcome, self.intermediate, self.treatment) if e is not None]


@dataclass(frozen=True)
class Parser:
    """Reads formulas against one frame and one caller's scope."""

    frame: Frame
    scope: Mapping[str, Any]
    engine: str
    notify: Notify

    def formula(self, text: str, reserved: Collection[str]) -> Formula:
        """Read a whole formula. `reserved` columns, like the roles, are left out of a dot."""
        if not isinstance(text, str):
            raise PStratError(f"The formula comes first, as text of the form {FORM}.")
        marks, (left, covariates, *right) = _split(_R_PACKAGE.sub("", text))
        if marks != "~||" or not all(part.strip() for part in right):
            raise PStratError(
                f"The formula {text!r} does not have the form {FORM}. Write 'y ~ 1 | s | z' for "
                "no covariates."
            )
        outcome = self._role(left, "outcome") if left.strip() else None
        intermediate, treatment = (
            self._role(right[0], "intermediate"),
            self._role(right[1], "treatment"),
        )
        roles = [e for e in (outcome, intermediate, treatment) if e is not None]
        if len({(e.code, e.columns) for e in roles}) < len(roles):
            raise PStratError(f"{text!r} uses one variable in two roles. The form is {FORM}.")
        return Formula(outcome, self.terms(covariates, roles, reserved), intermediate, treatment)

    def terms(
        self, text: str, roles: Collection[Expression], reserved: Collection[str]
    ) -> tuple[Term, ...]:
        """Read a right-hand side, which must not contain any of the `roles`."""
        if not isinstance(text, str) or _split(text.strip().removeprefix("~"))[0]:
            raise PStratError(f"{text!r} is not a list of covariates, such as 'age + C(site)'.")
        taken = {*reserved, *(name for role in roles for name in role.columns)}
        aliases: dict[tuple[str, tuple[str, ...]], tuple[str, Expression]] = {}

        def alias(expression: Expression) -> str:
            key = (expression.code, expression.columns)
            return aliases.setdefault(key, (f"f{len(aliases)}", expression))[0]

        pieces = []
        for token in _tokens(text.strip().removeprefix("~")):
            if token.token == ".":
                others = (Expression.of_column(name) for name in self._other_columns(taken))
                pieces.append(f"({' + '.join(map(alias, others)) or '1'})")
            elif token.kind in (Token.Kind.NAME, Token.Kind.PYTHON):
                pieces.append(alias(self._expression(token)))
            else:
                pieces.append(":" if token.token == "in" else token.token)
        terms = self._expand(text, " ".join(pieces), dict(aliases.values()))
        _check_roles_absent(terms, roles)
        return terms

    def _expand(self, text: str, aliased: str, factors: dict[str, Expression]) -> tuple[Term, ...]:
        resolver = _GuardedResolver()
        try:
            parsed: Any = DefaultFormulaParser(operator_resolver=resolver).get_terms(aliased)
            expanded = [[factor.expr for factor in term.factors] for term in parsed.root]
        except (FormulaicError, AttributeError, StopIteration, TypeError) as error:
            raise PStratError(
                f"Cannot read the covariates {text.strip()!r}. Join terms with +, : or *, put "
                "arithmetic and comparisons inside I(), and put backticks around a name with "
                "spaces or symbols."
            ) from error
        for name in resolver.idle_powers:
            bare = factors[name].text
            self.notify(
                f"A power of the single variable {bare!r} means {bare!r} itself in a formula. "
                f"Write I({bare}^2) for its square."
            )
        if ["1"] not in expanded:
            self.notify("The estimators need a constant, so the one removed was added back.")
        terms = [tuple(factors[f] for f in term if f in factors) for term in expanded]
        if len(terms) > MAX_COLUMNS:
            raise _too_many_terms(len(terms), MAX_COLUMNS)
        return tuple(sorted(filter(None, terms), key=len))

    def _other_columns(self, taken: Collection[str]) -> list[str]:
        others = [name for name in self.frame.names if name not in taken]
        for name in others:
            if name.startswith("Unnamed: ") or name == "rownames":
                self.notify(
                    f"The dot includes column {name!r}, which looks like row numbers. Write "
                    f"'. - `{name}`' to leave it out."
                )
        return others

    def _expression(self, token: Token) -> Expression:
        if token.kind is Token.Kind.PYTHON:
            return Expression.read(token.token, self.frame, self.scope, self.engine)
        if token.token not in self.frame:
            raise self.frame.no_such_column(token.token)
        return Expression.of_column(token.token)

    def _role(self, text: str, role: str) -> Expression:
        """Outside the covariates, operators are arithmetic."""
        text = text.strip()
        tokens = _tokens(text)
        variables = [t for t in tokens if t.kind in (Token.Kind.NAME, Token.Kind.PYTHON)]
        if len(tokens) == len(variables) == 1:
            return self._expression(tokens[0])
        if text in self.frame:
            return Expression.of_column(text)
        operators = {t.token for t in tokens if t.kind is Token.Kind.OPERATOR}
        if len(variables) > 1 and (role != "outcome" or operators <= {"+", ":", "*", ","}):
            raise PStratError(
                f"The {role} must be one variable, not {text!r}. The form is {FORM}. For "
                f"arithmetic write I({text})."
            )
        return Expression.read(text, self.frame, self.scope, self.engine)


def _tokens(text: str) -> list[Token]:
    try:
        return list(tokenize(text))
    except FormulaicError:
        raise PStratError(
            f"Cannot read {text!r}. Check that its brackets and quotes are closed."
        ) from None


def _split(text: str) -> tuple[str, list[str]]:
    """The ~ and | that stand outside all brackets, and the parts between them."""
    cuts, depth = [], 0
    for token in _tokens(text):
        if token.kind is Token.Kind.CONTEXT:
            depth += 1 if token.token in "([" else -1
        elif token.kind is Token.Kind.OPERATOR and depth == 0:
            assert token.source_start is not None
            assert token.source_end is not None
            cuts += [j for j in range(token.source_start, token.source_end + 1) if text[j] in "~|"]
    parts = [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
    return "".join(text[j] for j in cuts), parts if cuts else [text, ""]


def _check_roles_absent(terms: tuple[Term, ...], roles: Collection[Expression]) -> None:
    used = columns_of(terms)
    for role in roles:
        # A change score may be adjusted for its baseline, so one of two columns is allowed.
        shared = [name for name in role.columns if name in used]
        if len(shared) == len(role.columns) or (shared and role.code.startswith("Surv(")):
            raise PStratError(
                f"{shared[0]!r} is among the covariates, but {role.text!r} is the outcome, the "
                "intermediate or the treatment. Covariates must precede treatment: remove it."
            )


def factors_of(terms: tuple[Term, ...]) -> list[Expression]:
    return list({factor.text: factor for term in terms for factor in term}.values())


def columns_of(terms: tuple[Term, ...]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors_of(terms) for name in factor.columns))


def _too_many_terms(count: float, limit: int) -> PStratError:
    return PStratError(
        f"The covariates expand to {count:,.0f} terms, past the limit of {limit:,}. Use fewer "
        "variables in products such as (a + b)^2 or a * b."
    )


class _GuardedResolver(DefaultOperatorResolver):  # type: ignore[misc]
    """formulaic's operators, refusing a huge product before it is expanded."""

    def __init__(self) -> None:
        super().__init__()
        self.idle_powers: list[str] = []

    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(
                operator.symbol,
                arity=2,
                precedence=operator.precedence,
                associativity=operator.associativity,
                to_terms=functools.partial(self._product, operator),
            )
            if operator.symbol in ("*", ":", "**", "^")
            else operator
            for operator in super().operators
        ]

    def _product(self, operator: Operator, left: Any, right: Any) -> Any:
        if operator.symbol in ("*", ":"):
            if len(left) * len(right) > MAX_EXPANDED_TERMS:
                raise _too_many_terms(len(left) * len(right), MAX_EXPANDED_TERMS)
            return operator.to_terms(left, right)
        power = str(next(iter(right)))
        if len(left) == 1:
            self.idle_powers += [f.expr for f in next(iter(left)).factors if f.expr != "1"]
        if power.isdigit() and int(power) * math.log(max(len(left), 2)) > math.log(
            MAX_EXPANDED_TERMS
        ):
            raise _too_many_terms(float(len(left)) ** min(int(power), 50), MAX_EXPANDED_TERMS)
        return operator.to_terms(left, right)
