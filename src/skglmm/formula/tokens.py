"""Splits formula text into names, literals, operators and bracketed groups."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .. import _limits

_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    | (?P<quoted>`(?:[^`\\]|\\.)+`)
    | (?P<string>"[^"]*"|'[^']*')
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>{_NAME})
    | (?P<open>[(\[{{]) | (?P<close>[)\]}}])
    | (?P<operator>\|\||\*\*|%in%|%%|//|[<>=!]=|[-+*/:^|~,<>=!&%.])""",
    re.VERBOSE | re.DOTALL,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Token(NamedTuple):
    kind: str  # a group of _TOKEN, or "call" for a name with its arguments
    text: str
    children: tuple["Token", ...] = ()

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.text in symbols

    @property
    def is_parenthesis(self) -> bool:
        return self.kind == "open" and self.text == "("

    @property
    def name(self) -> str:
        """The column that a bare or backticked name refers to."""
        return re.sub(r"\\([`\\])", r"\1", self.text[1:-1]) if self.kind == "quoted" else self.text


def malformed(cause: str) -> ValueError:
    return ValueError(f"Malformed formula: {cause}")


def tokenize(text: str) -> tuple[Token, ...]:
    if len(text) > _limits.FORMULA_CHARACTERS:
        raise ValueError(
            f"The formula has {len(text):,} characters; the limit is "
            f"{_limits.FORMULA_CHARACTERS:,}. Use '.' for all the remaining columns."
        )
    stack: list[tuple[str, list[Token]]] = [("", [])]
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise malformed(
                f"unexpected {text[position]!r} at position {position}. Close every quote, and "
                "put names with special characters in `backticks`."
            )
        kind, position = str(match.lastgroup), match.end()
        if kind == "open":
            stack.append((match[0], []))
            if len(stack) > _limits.FORMULA_NESTING:
                raise malformed(
                    f"brackets nest deeper than the limit of {_limits.FORMULA_NESTING}."
                )
        elif kind == "close":
            opener, children = stack.pop()
            if _CLOSERS.get(opener) != match[0]:
                raise malformed(
                    f"unbalanced brackets: {match[0]!r} at position {position - 1} closes nothing."
                )
            siblings = stack[-1][1]
            if opener == "(" and siblings and siblings[-1].kind == "name":
                siblings[-1] = Token("call", siblings[-1].text, tuple(children))
            elif opener == "{":
                siblings.append(Token("call", "I", tuple(children)))
            else:
                siblings.append(Token("open", opener, tuple(children)))
        elif kind != "space":
            stack[-1][1].append(Token(kind, match[0]))
    if len(stack) > 1:
        raise malformed(f"unbalanced brackets: a {stack[-1][0]!r} is never closed.")
    return tuple(stack[0][1])


def split(tokens: Sequence[Token], *symbols: str) -> Iterator[tuple[str, tuple[Token, ...]]]:
    """The runs between top-level operators, each with the operator before it."""
    before, start = "", 0
    for index, token in enumerate(tokens):
        if token.is_operator(*symbols):
            yield before, tuple(tokens[start:index])
            before, start = token.text, index + 1
    yield before, tuple(tokens[start:])


def render(tokens: Sequence[Token]) -> str:
    """Text that tokenizes back to `tokens`, spaced the same way however it was typed."""
    pieces = []
    for index, token in enumerate(tokens):
        follows_value = index > 0 and tokens[index - 1].kind != "operator"
        if token.kind == "call":
            pieces.append(f"{token.text}({render(token.children)})")
        elif token.kind == "open":
            pieces.append(token.text + render(token.children) + _CLOSERS[token.text])
        elif token.is_operator(","):
            pieces.append(", ")
        elif token.kind == "operator" and follows_value and token.text not in ("^", "=", ":", "."):
            pieces.append(f" {token.text} ")
        else:
            pieces.append(quote(token.name) if token.kind == "quoted" else token.text)
        adjacent = index > 0 and (token.kind == "operator") != follows_value
        if adjacent and not pieces[-2].endswith(" ") and not token.is_operator("-", "+", "."):
            pieces[-1] = " " + pieces[-1]
    return "".join(pieces)


def quote(name: str) -> str:
    """A column's name as a formula spells it."""
    if (
        re.fullmatch(_NAME, name)
        and name not in RESERVED
        and not name.startswith(("np.", "contr."))
    ):
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"


RESERVED = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None}
