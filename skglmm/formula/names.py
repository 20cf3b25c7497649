"""Decides, once and at fit, whether each name in a variable is a column, constant or function."""

import difflib
import re
from collections.abc import Container

import numpy as np

from .._utils import limits
from .functions import CONTRASTS, FUNCTIONS, SUMMARIES
from .syntax import Node
from .tokens import RESERVED, malformed

# As in R, a column of the same name hides one of these.
_HIDEABLE = {"pi": np.pi, "Inf": np.inf, "NULL": None, "T": True, "F": False}
_NUMPY = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
CONSTANTS = RESERVED | _NUMPY | _HIDEABLE
_ELSEWHERE = {
    "s": "For a smooth term use ns() or bs().",
    "rcs": "For a restricted cubic spline use ns().",
    "paste": "To combine factors use a:b or interaction(a, b).",
    "is.na": "Missing values are an error here: impute them first.",
    "Error": "Write random terms as (1 | g).",
}


def function_of(node: Node) -> str:
    """The function that a node calls, without its package; empty if it is no call."""
    return _unqualified(node.text) if node.kind == "call" else ""


def _unqualified(name: str) -> str:
    name = re.sub(r"^numpy\.", "np.", name.rpartition(":")[2])
    return name if name in FUNCTIONS or name in _NUMPY else name.removeprefix("np.")


def columns_of(expression: Node) -> list[str]:
    """The columns that a resolved expression reads."""
    return list(dict.fromkeys(node.text for node in expression.walk() if node.kind == "quoted"))


def resolve(node: Node, columns: Container[str] | None) -> Node:
    """The same expression with every column quoted, and every call under its function's name.

    The names that remain are constants. Without `columns`, all that could be columns are.
    """
    if node.kind in ("name", "quoted"):
        return Node("quoted", node.text)
    if sum(1 for _ in node.walk()) > limits.EXPRESSION_SYMBOLS:
        raise malformed(
            f"an expression is longer than the limit of {limits.EXPRESSION_SYMBOLS} symbols."
        )
    resolved = _resolve(node, columns, False)
    # In log(T) the user means a column, even if it is missing or comes as y.
    return resolved if columns_of(resolved) else _resolve(node, None, False)


def _resolve(node: Node, columns: Container[str] | None, may_be_flag: bool) -> Node:
    if node.kind == "name":
        name = _unqualified(node.text)
        is_hidden = columns is None or name in columns or (name in ("T", "F") and not may_be_flag)
        is_constant = name in CONSTANTS and not (name in _HIDEABLE and is_hidden)
        return Node("name", name) if is_constant else Node("quoted", node.text)
    if node.kind == "call":
        return _resolve_call(node, columns)
    if node.kind == "dot" or "~" in (node.text, *node.operators) and node.kind != "quoted":
        raise malformed(f"'{node}' is not a valid expression.")
    flags = node.kind == "keyword" or node.is_chain_of("==", "!=")
    return node._replace(children=tuple(_resolve(c, columns, flags) for c in node.children))


def _resolve_call(node: Node, columns: Container[str] | None) -> Node:
    function, arguments = function_of(node), node.children
    if function == "Q" and [argument.kind for argument in arguments] == ["string"]:
        return Node("quoted", arguments[0].text[1:-1])
    owner, _, method = function.rpartition(".")
    if function not in FUNCTIONS and method in SUMMARIES and owner:
        function, arguments = method, (Node("quoted", owner), *arguments)
    if function not in FUNCTIONS:
        raise malformed(f"unknown function {node.text!r}. {_hint(function)}")
    if function in ("C", "factor", "as.factor"):
        arguments = (*arguments[:1], *map(_as_contrast, arguments[1:]))
    return Node("call", function, tuple(_resolve(a, columns, True) for a in arguments))


def _as_contrast(argument: Node) -> Node:
    """A bare `contr.sum`, or R's `sum` for short, is that function called."""
    if argument.kind == "keyword":
        return argument._replace(children=(_as_contrast(argument.children[0]),))
    if argument.kind == "name":
        for name in (_unqualified(argument.text), f"contr.{argument.text}"):
            if name in CONTRASTS:
                return Node("call", name)
    return argument


def _hint(function: str) -> str:
    if function in _ELSEWHERE:
        return _ELSEWHERE[function]
    if close := difflib.get_close_matches(function, FUNCTIONS, n=1, cutoff=0.66):
        return f"Did you mean {close[0]!r}?"
    return "A formula can call only the functions in the manual: compute a column first."
