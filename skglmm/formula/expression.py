"""Evaluates a resolved expression on a table.

Nothing is handed to Python: a formula can call only the listed functions, and whatever it learns
from the data is kept as plain state.
"""

import inspect
from dataclasses import dataclass
from functools import cache
from typing import Any

from .._utils.suggest import listing
from ..tables.column import Column
from ..tables.table import Table
from .functions import FUNCTIONS, INFIX, PREFIX
from .names import CONSTANTS
from .syntax import COMPARISONS, Node
from .values import Basis, Categorical, Site

_signature = cache(inspect.signature)


def evaluate(
    expression: Node, source: str, table: Table, state: dict[str, Any], doubts: list[Warning]
) -> Column | Categorical | Basis:
    """A column, a factor, or a basis of columns. An empty `state` is filled in."""
    if expression.kind == "quoted":
        return table[expression.text]
    label, site = f"The formula's '{source}'", Site({}, doubts, table.n_rows)
    try:
        value = _Interpreter(table, state, doubts).value(expression)
        if isinstance(value, Basis):
            columns = {suffix: site.column(c, label) for suffix, c in value.columns.items()}
            return value._replace(columns=columns)
        return value if isinstance(value, Categorical) else site.column(value, label)
    except (ValueError, TypeError, ArithmeticError, LookupError) as error:
        raise ValueError(f"{label} cannot be computed: {error}") from None


@dataclass
class _Interpreter:
    table: Table
    state: dict[str, Any]  # by the text of each call
    doubts: list[Warning]

    def value(self, node: Node) -> Any:
        match node.kind:
            case "quoted":
                return self.table[node.text]
            case "name":
                return CONSTANTS[node.text]
            case "string":
                return node.text[1:-1]
            case "number":
                digits = node.text.removesuffix("L")
                return int(digits) if digits.isdigit() and len(digits) <= 20 else float(digits)
            case "prefix":
                return PREFIX[node.text](self.value(node.children[0]))
            case "chain":
                return self._chain(node)
            case "call":
                return self._call(node)
            case "brackets" if node.is_parenthesis:
                return self.value(node.children[0])
            case "brackets":
                return FUNCTIONS["c"](*map(self.value, node.children))
        raise ValueError(f"'{node}' is a keyword argument outside a function. Compare with '=='.")

    def _chain(self, node: Node) -> Any:
        if len(node.operators) > 1 and node.is_chain_of(*COMPARISONS):
            raise ValueError("join comparisons with '&'.")
        site, result = Site({}, self.doubts, self.table.n_rows), self.value(node.children[0])
        for symbol, child in zip(node.operators, node.children[1:], strict=True):
            result = INFIX[symbol](site, result, self.value(child))
        return result

    def _call(self, node: Node) -> Any:
        """A function's Python signature is all that a formula may pass to it."""
        function, key = FUNCTIONS[node.text], str(node)
        signature = _signature(function)
        arguments = [self.value(child) for child in node.children if child.kind != "keyword"]
        options = {}
        for child in (child for child in node.children if child.kind == "keyword"):
            name = _parameter(child.text, node.text, signature)
            if name in options:
                raise ValueError(f"the argument {child.text!r} is given twice.")
            options[name] = self.value(child.children[0])
        site = Site(self.state.get(key, {}), self.doubts, self.table.n_rows)
        if "site" in signature.parameters:
            arguments.insert(0, site)
        try:
            signature.bind(*arguments, **options)
        except TypeError as error:
            cause = str(error).replace("positional ", "")
            raise ValueError(f"{cause} in the call of {node.text}().") from None
        result = function(*arguments, **options)
        if site.state:
            self.state[key] = site.state
        return result


def _parameter(keyword: str, function: str, signature: inspect.Signature) -> str:
    """R's `Boundary.knots` is `boundary_knots`, and its `from` is `from_`."""
    known = {
        name.removesuffix("_"): name
        for name, parameter in signature.parameters.items()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
        and name != "site"
    }
    name = keyword.lower().replace(".", "_")
    if name not in known:
        takes = f"It takes {listing(known, most=12)}." if known else "It takes no keywords."
        raise ValueError(f"{function}() has no argument {keyword!r}. {takes}")
    return known[name]
