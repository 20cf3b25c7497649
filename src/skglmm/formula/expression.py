"""Evaluates the expressions inside a formula.

They are read by Python's parser but run by the small interpreter below, so a formula can call
only the listed functions, and whatever it learns from the data is kept as plain state.
"""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts

from .. import _limits
from .._suggest import nearest
from .column import Column
from .functions import CONTRASTS, ELEMENTWISE, FACTORS, FUNCTIONS, STATEFUL, SUMMARIES, transform
from .levels import Levels
from .table import Table
from .tokens import RESERVED, Token, malformed, tokenize

_SPELLINGS = {"^": "**", "&": "and", "|": "or", "||": "or", "!": "not", "%%": "%", "%in%": "in"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.USub: np.negative,
    ast.UAdd: np.positive, ast.Not: np.logical_not, ast.And: np.logical_and, ast.Or: np.logical_or,
    ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le,
    ast.Gt: operator.gt, ast.GtE: operator.ge,
}  # fmt: skip


class Categorical(NamedTuple):
    """What C() returns."""

    column: Column
    contrasts: Contrasts | None = None
    levels: Sequence[Any] | None = None


class Expression:
    """One variable of a formula: a column, or a function of columns."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._symbols: dict[str, tuple[str, Any]] = {}
        tokens = tokenize(source)
        self.is_column = len(tokens) == 1 and tokens[0].kind in ("name", "quoted")
        self.name = tokens[0].name if self.is_column else source
        self.columns = [self.name] if self.is_column else []
        if not self.is_column:
            code = self._translate(tokens)
            try:
                if code.count(" ") > _limits.EXPRESSION_SYMBOLS:
                    raise malformed(
                        f"an expression is longer than the limit of {_limits.EXPRESSION_SYMBOLS} "
                        "symbols."
                    )
                self._tree = ast.parse(code, mode="eval").body
            except SyntaxError:
                raise malformed(f"'{source}' is not a valid expression.") from None

    @staticmethod
    @lru_cache(maxsize=4096)
    def of(source: str) -> "Expression":
        return Expression(source)

    def _symbol(self, kind: str, value: Any) -> str:
        if kind == "column":
            self.columns.append(value)
        self._symbols[symbol := f"s{len(self._symbols)}"] = kind, value
        return symbol

    def _translate(self, tokens: Sequence[Token]) -> str:
        """Python source in which every name and literal is a placeholder."""
        pieces = []
        for index, token in enumerate(tokens):
            inner = self._translate(token.children)
            bare = token.text.removeprefix("np.").removeprefix("numpy.")
            if token.kind == "call":
                pieces.append(self._call(token, bare, inner))
            elif token.kind == "open":
                pieces.append(f"( {inner} )" if token.is_parenthesis else f"[ {inner} ]")
            elif token.kind == "operator":
                pieces.append(_SPELLINGS.get(token.text, token.text))
            elif token.kind == "string":
                pieces.append(self._symbol("value", token.text[1:-1]))
            elif token.kind == "number":
                is_whole = token.text.isdigit() and len(token.text) < 19
                pieces.append(
                    self._symbol("value", int(token.text) if is_whole else float(token.text))
                )
            elif tokens[index + 1 : index + 2] and tokens[index + 1].is_operator("="):
                pieces.append(self._symbol("keyword", token.name))
            elif token.text in RESERVED:
                pieces.append(self._symbol("value", RESERVED[token.text]))
            elif bare != token.text and bare in ("pi", "e", "inf"):
                pieces.append(self._symbol("value", getattr(np, bare)))
            elif (
                token.text in CONTRASTS
                and (index or "." in token.text)
                and tokens[index - 1].is_operator(",", "=")
            ):
                pieces.append(self._symbol("value", CONTRASTS[token.text]()))
            else:
                pieces.append(self._symbol("column", token.name))
        return " ".join(pieces)

    def _call(self, token: Token, function: str, arguments: str) -> str:
        owner, _, method = function.rpartition(".")
        if function == "Q" and [child.kind for child in token.children] == ["string"]:
            return self._symbol("column", token.children[0].text[1:-1])
        if function not in FUNCTIONS and method in SUMMARIES and owner:
            function, arguments = method, self._symbol("column", owner)
        if function not in FUNCTIONS:
            raise malformed(
                f"unknown function {token.text!r}. {nearest(function, sorted(FUNCTIONS))}"
            )
        return f"{self._symbol('function', function)}( {arguments} )"

    def evaluate(
        self, table: Table, state: dict[str, Any]
    ) -> Column | Categorical | dict[str, Column]:
        """A column, a factor, or several columns by suffix. An empty `state` is filled in."""
        if self.is_column:
            return table[self.name]
        try:
            value = _Interpreter(self._symbols, table, state).visit(self._tree)
        except _ColumnError as error:
            raise error.args[0] from None
        except Exception as error:
            raise ValueError(f"The formula's '{self.source}' cannot be computed: {error}") from None
        if isinstance(value, Categorical | Column):
            return value
        if isinstance(value, Mapping):
            return {str(key): self._column(values, table) for key, values in value.items()}
        return self._column(value, table)

    def _column(self, values: Any, table: Table) -> Column:
        if (
            np.shape(values) not in ((), (table.n_rows,))
            or np.asarray(values).dtype.kind not in "biufU"
        ):
            raise ValueError(f"The formula's '{self.source}' does not give one value for each row.")
        return Column.of(
            f"The formula's '{self.source}'", np.broadcast_to(values, table.n_rows), table.n_rows
        )


class _ColumnError(Exception):
    """Carries an error that already names its column."""


class _Interpreter(ast.NodeVisitor):
    def __init__(
        self, symbols: dict[str, tuple[str, Any]], table: Table, state: dict[str, Any]
    ) -> None:
        self._symbols, self._table, self._state = symbols, table, state
        self._calls = 0

    def generic_visit(self, node: ast.AST) -> Any:
        raise ValueError("only arithmetic, comparisons and function calls are allowed.")

    def _number(self, node: ast.AST) -> Any:
        value = self.visit(node)
        try:
            value = value.numbers() if isinstance(value, Column) else value
        except ValueError as error:
            raise _ColumnError(error) from None
        if isinstance(value, Categorical | Mapping):
            raise ValueError("a factor or a basis cannot be used in arithmetic.")
        return value

    def _float(self, node: ast.AST) -> Any:
        return np.asarray(self._number(node), dtype=float)

    def _operator(self, node: ast.AST) -> Callable[..., Any]:
        return _OPERATORS.get(type(node)) or self.generic_visit(node)

    def visit_Name(self, node: ast.Name) -> Any:
        kind, value = self._symbols[node.id]
        try:
            return self._table[value] if kind == "column" else value
        except ValueError as error:
            raise _ColumnError(error) from None

    def visit_List(self, node: ast.List | ast.Tuple) -> list[Any]:
        return [self._number(item) for item in node.elts]

    visit_Tuple = visit_List

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self._operator(node.op)(self._float(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self._operator(node.op)(self._float(node.left), self._float(node.right))

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        operation: Any = self._operator(node.op)
        return operation.reduce(np.broadcast_arrays(*map(self._float, node.values)))

    def visit_Compare(self, node: ast.Compare) -> Any:
        if len(node.ops) > 1:
            raise ValueError("join comparisons with '&'.")
        left, right, (relation,) = node.left, node.comparators[0], node.ops
        column, wanted = self.visit(left), self.visit(right)
        is_label = isinstance(column, Column) and (isinstance(wanted, str) or not column.is_numeric)
        if isinstance(relation, ast.In | ast.Eq | ast.NotEq) and is_label:
            column.require(~pd.isna(column.values), "is missing (NaN)", "Rows are never dropped.")
            levels, _ = Levels.fit(
                Column("A compared value", np.atleast_1d(np.array(wanted, dtype=object)))
            )
            return (levels.locate(column.values) >= 0) != isinstance(relation, ast.NotEq)
        compare = np.isin if isinstance(relation, ast.In) else self._operator(relation)
        return compare(self._float(left), self._float(right))

    def visit_Call(self, node: ast.Call) -> Any:
        kind, name = self._symbols[node.func.id] if isinstance(node.func, ast.Name) else ("", "")
        if kind != "function":
            return self.generic_visit(node)
        read = self.visit if name in FACTORS else self._number
        arguments = [read(argument) for argument in node.args]
        options = {self._symbols[str(k.arg)][1]: read(k.value) for k in node.keywords}
        self._calls += 1
        key = f"{name} {self._calls}"
        if name in FACTORS:
            if not isinstance(arguments[0], Column):
                arguments[0] = Column.of("The argument of C()", arguments[0], self._table.n_rows)
            return Categorical(*arguments, **options)
        if name in CONTRASTS:
            return CONTRASTS[name](*arguments, **options)
        if name in STATEFUL:
            return transform(name, arguments, options, self._state.setdefault(key, {}))
        if name in SUMMARIES:
            if key not in self._state:
                (values,) = arguments
                self._state[key] = float(SUMMARIES[name](values))
            return self._state[key]
        if name == "c":
            return arguments
        function = ELEMENTWISE[name]
        # A further argument would be written to, and it may be the caller's column.
        if "out" in options or len(arguments) > getattr(function, "nin", 3):
            raise ValueError(f"too many arguments to {name}().")
        return function(*arguments, **options)
