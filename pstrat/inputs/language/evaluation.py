"""A term's value on some rows.

Operators and R's functions follow R. Anything else is Python, which is given only the rows that
have all its inputs, so that it cannot turn a missing value into a number unnoticed.
"""

from __future__ import annotations

import ast
import builtins
import functools
import operator
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from pstrat.inputs import engines
from pstrat.inputs.columns import as_numbers, as_recorded
from pstrat.inputs.language import factors, functions, operators
from pstrat.inputs.language.operators import is_text, unwrapped
from pstrat.inputs.language.vocabulary import FACTOR_FUNCTIONS, R_FUNCTIONS, RESERVED

_ARITHMETIC = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: operator.pow, ast.MatMult: operator.matmul},
}
_RELATIONS = {
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt},
    **{ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
}
#: Where the last digits of a number can change a result by more than those digits.
_THRESHOLDS = re.compile(
    r"[<>%]|[=!]=|//| in "
    r"|(Surv|_in|cut|floor|ceil|ceiling|trunc|round|as_integer|as_character|digitize)\("
    r"|\.(between|isin|map|apply|eq|ne|ge|le|gt|lt)\("
)
_TAKE_ANY_TYPE = (np.equal, np.not_equal, np.invert, np.bitwise_and, np.bitwise_or, np.bitwise_xor)
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


@functools.lru_cache(maxsize=256)
def parsed(code: str) -> ast.expr:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        return ast.parse(code, mode="eval").body


@functools.lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SyntaxWarning)
        return compile(f"({code})", "<formula>", "eval")


class Evaluation:
    """Evaluates parts of `code`. Transforms such as `scale` keep what they learn in `state`."""

    def __init__(
        self,
        code: str,
        columns: Mapping[str, pd.Series],
        words: Mapping[str, Any],
        borrowed: Mapping[str, Any],
        state: dict[str, Any],
    ) -> None:
        self.source, self.columns, self.state = code.encode(), columns, state
        self.words, self.names = words, {**words, **borrowed}
        self.has_thresholds = bool(_THRESHOLDS.search(code))
        self.rows = len(next(iter(columns.values())))

    def value(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name) and node.id in self.columns:
            column = self.columns[node.id]
            return as_recorded(column) if self.has_thresholds else column
        if isinstance(node, ast.BinOp):
            return self._arithmetic(node)
        if isinstance(node, ast.UnaryOp):
            return self._unary(node)
        if isinstance(node, ast.Compare):
            return self._comparison(node)
        if isinstance(node, ast.Call) and (function := self._own_function(node)) is not None:
            return self._call(node, function)
        return self._python(node)

    def _arithmetic(self, node: ast.BinOp) -> Any:
        chain: list[ast.BinOp] = []
        first: ast.expr = node
        while isinstance(first, ast.BinOp):  # a loop, since a sum may have hundreds of terms
            chain.append(first)
            first = first.left
        result = self.value(first)
        for step in reversed(chain):
            if type(step.op) not in _ARITHMETIC:
                raise TypeError("it has an operator that formulas do not know")
            result = operators.arithmetic(
                _ARITHMETIC[type(step.op)], result, self.value(step.right)
            )
        return result

    def _unary(self, node: ast.UnaryOp) -> Any:
        operand = self.value(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return operators.negation(operand)
        negative = operators.negative(operand)
        return negative if isinstance(node.op, ast.USub) else operators.negative(negative)

    def _comparison(self, node: ast.Compare) -> Any:
        sides, results = [self.value(side) for side in (node.left, *node.comparators)], []
        for relation, left, right in zip(node.ops, sides, sides[1:], strict=False):
            if isinstance(relation, ast.Is | ast.IsNot):
                raise TypeError("'is' does not compare rows. Write == or is.na()")
            if isinstance(relation, ast.In | ast.NotIn):
                found = operators.is_in(left, right)
                results.append(found if isinstance(relation, ast.In) else operators.negation(found))
            else:
                results.append(operators.compare(_RELATIONS[type(relation)], left, right))
        return results[0] if len(results) == 1 else operators.conjunction(*results)

    def _function(self, node: ast.expr) -> Any:
        """What a plain or dotted name calls; None for a method of a column, and the like."""
        if isinstance(node, ast.Attribute):
            owner = self._function(node.value)
            return None if owner is None else getattr(owner, node.attr, None)
        if not isinstance(node, ast.Name) or node.id in self.columns:
            return None
        found = self.names.get(node.id, getattr(builtins, node.id, None))
        # A caller's constant named c or cut does not hide the function.
        is_word = node.id in R_FUNCTIONS and (node.id in RESERVED or not callable(found))
        return self.words[node.id] if is_word else found

    def _own_function(self, node: ast.Call) -> Any:
        """The function of a call that is not simply left to Python."""
        function = self._function(node.func)
        if function is np.where and len(node.args) == 3:
            return functions.ifelse
        if any(isinstance(a, ast.Starred) for a in node.args) or not all(
            k.arg for k in node.keywords
        ):
            return None
        return function if _is_r(function) or engines.is_stateful(function) else None

    def _call(self, node: ast.Call, function: Any) -> Any:
        options = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        arguments = [self.value(argument) for argument in node.args]
        if getattr(node.func, "id", None) in FACTOR_FUNCTIONS and node.args:
            arguments[0] = self.columns.get(getattr(node.args[0], "id", ""), arguments[0])
        if engines.is_stateful(function):
            if not arguments and "x" in options:
                arguments = [options.pop("x")]
            options["_state"] = self.state.setdefault(self._text(node), {})
        if _is_r(function):
            return function(*arguments, **options)
        if arguments and isinstance(unwrapped(arguments[0]), pd.Series):
            arguments[0] = pd.Series(operators.numbers(arguments[0]))
        return self._on_complete_rows(lambda *given: function(*given, **options), arguments)

    def _python(self, node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple) and not any(
            isinstance(item, ast.Starred) for item in node.elts
        ):
            items = [self.value(item) for item in node.elts]
            return items if isinstance(node, ast.List) else tuple(items)
        inputs = sorted(self._inputs(node), key=lambda part: part.col_offset)
        code, start = b"", node.col_offset
        for j, part in enumerate(inputs):
            code += self.source[start : part.col_offset] + b"_input%d_" % j
            start = part.end_col_offset or 0
        compiled = _compiled((code + self.source[start : node.end_col_offset]).decode())
        values = [unwrapped(self.value(part)) for part in inputs]
        self._adapt_to_libraries(node, inputs, values)

        def run(*given: Any) -> Any:
            return eval(compiled, self.names | {f"_input{j}_": v for j, v in enumerate(given)})

        # A generator is run here, while its rows are in step.
        is_lazy = isinstance(node, ast.GeneratorExp | ast.ListComp)
        return self._on_complete_rows((lambda *v: list(run(*v))) if is_lazy else run, values)

    def _inputs(self, node: ast.AST) -> Iterator[ast.expr]:
        """The largest parts of some Python that are columns, or operations of ours."""
        if isinstance(node, _SCOPES):
            names = (part for part in ast.walk(node) if isinstance(part, ast.Name))
            yield from (name for name in names if name.id in self.columns)
            return
        for part in ast.iter_child_nodes(node):
            if (
                isinstance(part, ast.BinOp | ast.UnaryOp | ast.Compare)
                or (isinstance(part, ast.Name) and part.id in self.columns)
                or (isinstance(part, ast.Call) and self._own_function(part) is not None)
            ):
                yield part
            else:
                yield from self._inputs(part)

    def _adapt_to_libraries(
        self, node: ast.expr, inputs: list[ast.expr], values: list[Any]
    ) -> None:
        """Guard the calls of NumPy and pandas that would go wrong quietly, or take very long."""
        given = dict(zip(inputs, range(len(inputs)), strict=True))
        for call in (part for part in ast.walk(node) if isinstance(part, ast.Call)):
            function = self._function(call.func)
            if function is pd.cut or function is pd.qcut:
                sizes = [
                    *call.args[1:2],
                    *(k.value for k in call.keywords if k.arg in ("bins", "q")),
                ]
                for size in sizes:
                    count = values[given[size]] if size in given else self._constant(size)
                    factors.check_intervals(function.__name__, count)
            if not isinstance(function, np.ufunc):
                continue
            if len(call.args) > function.nin:
                raise TypeError(
                    f"NumPy's {function.__name__}() would overwrite its last argument, not use it. "
                    "Nest the calls, or write pmin() or pmax()"
                )
            for j in (given[part] for part in call.args if part in given):
                if isinstance(values[j], pd.Series) and function not in _TAKE_ANY_TYPE:
                    values[j] = _as_numbers_if_possible(values[j])

    def _constant(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self.names.get(node.id, 0)
        return node.value if isinstance(node, ast.Constant) else 0

    def _on_complete_rows(self, function: Callable[..., Any], values: Sequence[Any]) -> Any:
        by_row = [j for j, value in enumerate(values) if self._has_rows(value, self.rows)]
        if not by_row:
            return function(*values)
        absent = np.zeros(self.rows, dtype=bool)
        for j in by_row:
            absent |= np.asarray(pd.isna(values[j])).reshape(self.rows, -1).any(axis=1)
        if absent.all():
            return pd.Series(np.full(self.rows, np.nan))
        given = [_taken(v, ~absent) if j in by_row else v for j, v in enumerate(values)]
        result = engines.plain(function(*given))
        if isinstance(result, pd.Series) and len(result) != self.rows - absent.sum():
            return result.to_numpy()  # as in x[x > 0]: some values, and no longer a column
        return self._spread(result, ~absent)

    def _spread(self, result: Any, present: Any) -> Any:
        """A result on the rows `present`, as one on all rows."""
        count = int(present.sum())
        if type(result) is list and result and all(self._has_rows(r, count) for r in result):
            return [self._spread(item, present) for item in result]
        if isinstance(result, tuple) or np.shape(result)[:1] != (count,):
            return result
        if np.ndim(result) == 2:
            matrix = np.full((self.rows, np.shape(result)[1]), np.nan)
            matrix[present] = np.asarray(result, dtype=np.float64)
            return matrix
        column = operators.as_column(result)
        if count == self.rows:
            return column
        column = column.astype("boolean") if column.dtype == bool else column
        return column.set_axis(np.flatnonzero(present)).reindex(pd.RangeIndex(self.rows))

    @staticmethod
    def _has_rows(value: Any, count: int) -> bool:
        is_matrix = isinstance(value, np.ndarray) and value.ndim == 2
        return (is_matrix or isinstance(value, pd.Series)) and len(value) == count

    def _text(self, node: ast.expr) -> str:
        return self.source[node.col_offset : node.end_col_offset].decode()


def _is_r(function: Any) -> bool:
    return any(function is word for word in R_FUNCTIONS.values())


def _as_numbers_if_possible(column: pd.Series) -> pd.Series:
    """NumPy would take "no" as true, and the sum of two truth values as their logical or."""
    converted = as_numbers(operators.coded(column) if is_text(column) else column)
    return column if converted is None else converted


def _taken(value: Any, rows: Any) -> Any:
    """A copy, which the function may change."""
    if not isinstance(value, pd.Series):
        return value[rows]
    column = value[rows].reset_index(drop=True)
    return column.astype(bool) if column.dtype.kind == "b" else column
