"""One expression of a formula: read as an R user means it, then evaluated by formulaic."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.utils.stateful_transforms import stateful_eval

from pstrat.errors import PStratError, did_you_mean, user_frame
from pstrat.inputs.frames import Frame
from pstrat.inputs.vocabulary import FACTOR_FUNCTIONS, vocabulary

_PIECES = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
    r"|`(?P<quoted>[^`]*)`"
    r"|(?P<name>(?<![\w.)\]])[^\W\d][\w.]*)(?P<call>\s*\()?"
    r"|(?P<operator>%in%|%%|%/%|&&?|\|\|?|\^|!(?!=))"
)
# Swapped in the text, since Python gives ^, & and | another precedence than R does.
_R_OPERATORS = {"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_R_OPERATORS |= {"%in%": " in ", "%%": "%", "%/%": "//"}
_R_NAMES = {"as.factor": "factor", "as.numeric": "as_numeric"}
_INSTEAD = {
    "cluster": "Pass the column as groups= instead.",
    "strata": "Write C() instead.",
    "interaction": "Write a:b instead.",
}
_SEES_MISSING = re.compile(r"\b(is\.na|isna|isnull|isnan|notna|notnull|fillna|nan_to_num)\s*\(")
_ALIAS = re.compile(r"_column(\d+)_")
_WORDS = frozenset({"and", "or", "not", "in", "is", "if", "else", "True", "False", "None"})


def caller_scope() -> Mapping[str, Any]:
    frame = user_frame()[0]
    return {**frame.f_globals, **frame.f_locals}


class Borrowed(dict[str, Any]):
    """The caller's functions and constants. Lambdas and local functions pickle by value."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (cloudpickle.dumps(dict(self)),)


def _restore(payload: bytes) -> Borrowed:
    return Borrowed(cloudpickle.loads(payload))


@dataclass(frozen=True)
class Expression:
    """`code` refers to the j-th of `columns` by an alias, so no name can clash with a function."""

    text: str
    code: str
    columns: tuple[str, ...]
    labels: frozenset[str] = frozenset()
    borrowed: Mapping[str, Any] | None = None

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, _alias(0), (name,))

    @classmethod
    def read(cls, text: str, frame: Frame, scope: Mapping[str, Any], engine: str) -> Expression:
        if _SEES_MISSING.search(text):
            raise PStratError(
                f"{text!r} looks for missing values, but rows with any are set aside before a "
                "formula is evaluated. Make that column in the data first."
            )
        reader = _Reader(text, frame, scope, vocabulary(engine))
        try:
            tree = ast.parse(_PIECES.sub(reader.rewrite_piece, text).strip(), mode="eval")
        except SyntaxError:
            raise PStratError(
                f"Cannot read {text!r} in the formula. Check its brackets and operators, and put "
                "backticks around a name with spaces or symbols."
            ) from None
        code = ast.unparse(reader.visit(tree))
        if not reader.columns:
            raise frame.no_such_column(next(iter(reader.values), text))
        if code == _alias(0):
            return cls.of_column(reader.columns[0])
        return cls(text, code, tuple(reader.columns), frozenset(reader.labels), reader.borrowed)

    @property
    def is_column(self) -> bool:
        return self.code == _alias(0)

    def evaluate(self, columns: Mapping[str, pd.Series], engine: str, state: dict[str, Any]) -> Any:
        """The expression's value. Transforms such as `scale` keep what they learn in `state`."""
        if self.is_column:
            return columns[self.columns[0]]
        names = {_alias(j): columns[name] for j, name in enumerate(self.columns)}
        names = {**vocabulary(engine), **(self.borrowed or {}), **names}
        try:
            with np.errstate(all="ignore"):  # the caller reports what is not finite
                return stateful_eval(self.code, names, None, state, None)
        except PStratError:
            raise
        except Exception as error:
            kinds = ", ".join(
                f"{name!r} is {'numeric' if columns[name].dtype == float else 'text or a factor'}"
                for name in self.columns
            )
            cause = _ALIAS.sub(lambda match: self.columns[int(match[1])], str(error))
            raise PStratError(
                f"Cannot evaluate {self.text!r} ({kinds}): {cause}. Mend the term, or compute it "
                "as a column of the data."
            ) from error


def _alias(position: int) -> str:
    return f"_column{position}_"


class _Reader(ast.NodeTransformer):
    """Finds what each name refers to, and turns logic into functions that work on columns."""

    def __init__(
        self, text: str, frame: Frame, scope: Mapping[str, Any], words: Mapping[str, Any]
    ) -> None:
        self.text, self.frame, self.scope, self.words = text, frame, scope, words
        self.columns: list[str] = []
        self.labels: set[str] = set()
        self.values: list[str] = []
        self.borrowed = Borrowed()

    def rewrite_piece(self, match: re.Match[str]) -> str:
        if match["operator"]:
            return _R_OPERATORS[match["operator"]]
        if match["quoted"] is not None:
            return self._column(match["quoted"])
        name = match["name"]
        if name is None or name in _WORDS:
            return match[0]
        if match["call"]:
            name = _R_NAMES.get(name, name)
            return (self._dotted(name, is_call=True) if "." in name else name) + match["call"]
        if re.match(r"\s*=(?!=)", match.string[match.end() :]):  # a keyword argument
            return name
        return self._column(name) if name in self.frame else self._dotted(name)

    def _dotted(self, name: str, is_call: bool = False) -> str:
        """A column followed by attributes, as in ``age.yrs.clip``, or a name of Python's."""
        stem = name
        while "." in stem:
            stem = stem.rpartition(".")[0]
            if stem in self.frame:
                return self._column(stem) + name[len(stem) :]
        if not (stem in self.scope or stem in self.words or hasattr(builtins, stem)):
            raise self._undefined(name) if is_call else self.frame.no_such_column(name)
        return name

    def _column(self, name: str) -> str:
        if name not in self.frame:
            raise self.frame.no_such_column(name)
        if name not in self.columns:
            self.columns.append(name)
        return _alias(self.columns.index(name))

    def _mark_as_labels(self, node: ast.AST) -> None:
        while isinstance(node, ast.Attribute):
            node = node.value
        if isinstance(node, ast.Name) and (match := _ALIAS.fullmatch(node.id)):
            self.labels.add(self.columns[int(match[1])])

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if not _ALIAS.fullmatch(node.id):
            self.values.append(node.id)
            if node.id in self.scope:
                self.borrowed[node.id] = self._not_a_column(node.id, self.scope[node.id])
        return node

    def _not_a_column(self, name: str, value: Any) -> Any:
        by_row = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list)
        if by_row and np.shape(value)[:1] == (len(self.frame),):
            raise PStratError(
                f"{name!r} in {self.text!r} has a value for each row but is not a column of the "
                "data, so its rows cannot be kept in step. Add it to the data, and name the column."
            )
        return value

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if isinstance(function, ast.Name):
            if function.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                return ast.Name(self._column(str(node.args[0].value)))
            self._find_function(function.id)
        else:
            node.func = self.visit(function)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if isinstance(function, ast.Name) and function.id in FACTOR_FUNCTIONS and node.args:
            self._mark_as_labels(node.args[0])
        elif isinstance(function, ast.Attribute) and (
            _has_text(node.args) or getattr(function.value, "attr", None) == "str"
        ):
            self._mark_as_labels(function)
        return node

    def _find_function(self, name: str) -> None:
        # Roles and factors are recognized by what these return, so they cannot be replaced.
        reserved = name in FACTOR_FUNCTIONS or name in ("I", "Surv")
        if callable(self.scope.get(name)) and not reserved:
            self.borrowed[name] = self.scope[name]
        elif name not in self.words and not hasattr(builtins, name):
            raise self._undefined(name)

    def _undefined(self, function: str) -> PStratError:
        remedy = _INSTEAD.get(function) or (
            "Define or import it before building the "
            f"model.{did_you_mean(function, self.words, 0.7)}"
        )
        return PStratError(f"{self.text!r} calls {function}(), which is not defined. {remedy}")

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        # NumPy adds two comparisons as a logical or; R counts them.
        left, right = (_call("_number", self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        result, *rest = (self.visit(value) for value in node.values)
        for value in rest:
            result = _call("_and" if isinstance(node.op, ast.And) else "_or", result, value)
        return result  # type: ignore[no-any-return]

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, _call("_number", self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        if _has_text(sides):
            for side in sides:
                self._mark_as_labels(side)
        if len(node.ops) == 1 and isinstance(node.ops[0], ast.In | ast.NotIn):
            found = _call("_in", *sides)
            return found if isinstance(node.ops[0], ast.In) else _call("_not", found)
        return node


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function), list(arguments), [])


def _has_text(nodes: list[ast.expr]) -> bool:
    leaves = (leaf for node in nodes for leaf in ast.walk(node))
    return any(isinstance(leaf, ast.Constant) and isinstance(leaf.value, str) for leaf in leaves)
