"""A call such as ar1(t | g), as a covariance structure and the bar inside it."""

from collections.abc import Mapping
from typing import Any

from .._utils.suggest import nearest
from ..covariances import Covariance
from .functions import FUNCTIONS
from .names import CONSTANTS, function_of
from .syntax import Node
from .tokens import malformed

Structures = Mapping[str, type[Covariance]]

_ELSEWHERE = {
    **dict.fromkeys(["mat", "matern", "exp", "gau"], "The plugin skglmm-spatial has matern()."),
    **dict.fromkeys(["corAR1", "ar"], "Did you mean 'ar1'?"),
    "corCAR1": "Did you mean 'ou'?",
    "corCompSymm": "Did you mean 'cs'?",
}


def is_structure(node: Node, known: Structures) -> bool:
    """Whether it is written as one. In a function such as I() or ifelse(), a bar means 'or'."""
    if node.kind != "call" or not node.children:
        return False
    name, inner = function_of(node), node.children[0].unwrapped()
    if not inner.is_chain_of("|", "||"):
        return name in known and name not in FUNCTIONS
    is_glmmtmbs = name in _ELSEWHERE and Node("number", "0") in inner.children[0].children
    return name in known or name not in FUNCTIONS or is_glmmtmbs


def read_structure(call: Node, known: Structures) -> tuple[Covariance, Node]:
    name, (bar, *arguments) = function_of(call), call.children
    if name not in known:
        similar = f"{nearest(name, known)} A plugin's name needs its package installed."
        raise malformed(f"unknown covariance structure {name!r}. {_ELSEWHERE.get(name, similar)}")
    if not bar.unwrapped().is_chain_of("|") or any(own.kind != "keyword" for own in arguments):
        left = " + ".join("txyz"[known[name].n_coordinates > 1 :][: known[name].n_coordinates])
        raise malformed(f"'{call}' must be written as {name}({left or '0 + f'} | group).")
    try:
        covariance = known[name](**{own.text: _literal(own.children[0]) for own in arguments})
    except TypeError as error:
        raise malformed(f"in '{call}', {error}.") from None
    return covariance, bar.unwrapped()


def _literal(node: Node) -> Any:
    if node.kind == "number":
        return int(node.text) if node.text.isdigit() else float(node.text)
    if node[:2] == ("prefix", "-"):
        return -_literal(node.children[0])
    if node.kind == "string":
        return node.text[1:-1]
    if node.kind == "name" and node.text in CONSTANTS:
        return CONSTANTS[node.text]
    raise TypeError(f"the argument '{node}' must be a number, a text or a constant")
