"""Formula text as one tree, with R's precedence. Terms and expressions both read this tree."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .._utils import limits
from .tokens import CLOSERS, Token, malformed, quote, tokenize

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# Loosest first. Python's spellings %, // and ** bind as they do in Python.
_LEVELS = (
    ("~",),
    ("|", "||"),
    ("&",),
    ("prefix !",),
    COMPARISONS,
    ("+", "-"),
    ("*", "/", "%", "//"),
    ("%in%", "%%", "%/%"),
    (":",),
    ("prefix +", "prefix -"),
    ("^", "**"),
)
PRECEDENCE = {symbol: level for level, symbols in enumerate(_LEVELS, 1) for symbol in symbols}
PRECEDENCE["prefix ~"] = PRECEDENCE["~"]
_END = Token("end", "")


class Node(NamedTuple):
    """A token's kind for a leaf, or else one of these.

    call      `text` is the function, and `children` its arguments
    keyword   `text` = its child, as an argument
    brackets  `text` is the opening one, and `children` what commas separate inside
    prefix    the operator `text` before its child
    chain     `children` joined from the left by `operators`, which bind equally
    """

    kind: str
    text: str = ""
    children: tuple["Node", ...] = ()
    operators: tuple[str, ...] = ()

    @property
    def is_parenthesis(self) -> bool:
        return self.kind == "brackets" and self.text == "(" and len(self.children) == 1

    def is_chain_of(self, *symbols: str) -> bool:
        return self.kind == "chain" and all(symbol in symbols for symbol in self.operators)

    def unwrapped(self) -> "Node":
        return self.children[0].unwrapped() if self.is_parenthesis else self

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def __str__(self) -> str:
        """Text that parses back to this node, spaced the same way however it was typed."""
        parts = [str(child) for child in self.children]
        match self.kind:
            case "call":
                return f"{self.text}({', '.join(parts)})"
            case "keyword":
                return f"{quote(self.text)}={parts[0]}"
            case "brackets":
                return self.text + ", ".join(parts) + CLOSERS[self.text]
            case "prefix":
                return self.text + " " * parts[0].startswith("!") + parts[0]
            case "chain":
                spaced = [s if s in ("^", ":") else f" {s} " for s in self.operators]
                return "".join(s + part for s, part in zip(["", *spaced], parts, strict=True))
        return quote(self.text) if self.kind == "quoted" else self.text


def parse(text: str, precedence: Mapping[str, int] = PRECEDENCE) -> Node:
    parser = _Parser(tokenize(text), precedence)
    if parser.next is _END:
        raise malformed("it has no terms; '1' is the intercept alone.")
    tree = parser.expression()
    parser.expect(_END)
    return tree


class _Parser:
    """Precedence climbing. A long sum is one chain, so depth grows only with nesting."""

    def __init__(self, tokens: list[Token], precedence: Mapping[str, int]) -> None:
        self._pending, self._precedence = [_END, *reversed(tokens)], precedence
        self._last, self._depth = _END, 0

    @property
    def next(self) -> Token:
        return self._pending[-1]

    def _take(self) -> Token:
        self._last = self._pending.pop()
        return self._last

    def _next_level(self) -> int:
        return self._precedence.get(self.next.text, 0) if self.next.kind == "operator" else 0

    def expect(self, token: Token) -> None:
        if self.next != token:
            raise malformed(
                f"'{self._last.text} {self.next.text}' is not a valid term. Join terms with '+', "
                "compare with '==', and put names with spaces in `backticks`."
            )
        self._take()

    def expression(self, loosest: int = 1) -> Node:
        node = self._operand()
        while (level := self._next_level()) >= loosest:
            operands, operators = [node], []
            while self._next_level() == level:
                operators.append(self._take().text)
                is_power = level == self._precedence["^"]  # which groups from the right
                operands.append(self._nested(level) if is_power else self.expression(level + 1))
            node = Node("chain", "", tuple(operands), tuple(operators))
        return node

    def _nested(self, loosest: int = 1) -> Node:
        self._depth += 1
        if self._depth > limits.FORMULA_NESTING:
            raise malformed(
                f"brackets and signs nest deeper than the limit of {limits.FORMULA_NESTING}."
            )
        node = self.expression(loosest)
        self._depth -= 1
        return node

    def _operand(self) -> Node:
        before, token = self._last, self._take()
        if token.kind == "open":
            items = self._items(token.text)
            return (
                Node("call", "I", items)
                if token.text == "{"
                else Node("brackets", token.text, items)
            )
        if token.kind == "name" and self.next == ("open", "("):
            return Node("call", token.text, self._items(self._take().text))
        if token.kind == "operator" and (level := self._precedence.get(f"prefix {token.text}")):
            return Node("prefix", token.text, (self._nested(level + 1),))
        if token.kind in ("operator", "close", "end"):
            place = f"before {token.text!r}" if before is _END else f"after {before.text!r}"
            is_bar = {before.text, token.text} & {"|", "||"}
            raise malformed(
                f"a term is missing {place}, so it is not a valid expression."
                + " A random term is (effects | group)." * bool(is_bar)
            )
        return Node(*token)

    def _items(self, opener: str) -> tuple[Node, ...]:
        items, closer = [], Token("close", CLOSERS[opener])
        while self.next != closer:
            if self.next.kind in ("name", "quoted") and self._pending[-2] == ("operator", "="):
                keyword, _ = self._take(), self._take()
                items.append(Node("keyword", keyword.text, (self._nested(),)))
            else:
                items.append(self._nested())
            if self.next != closer:
                self.expect(Token("operator", ","))
        self._take()
        return tuple(items)
