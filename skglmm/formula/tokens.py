"""Splits formula text into names, literals, operators and brackets."""

import re
from typing import NamedTuple

from .._utils import limits

_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
_PACKAGE = r"(?:base|stats|splines|lme4|MASS):::?"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    | (?P<quoted>`(?:[^`\\]|\\.)+`)
    | (?P<string>"[^"]*"|'[^']*')
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    | (?P<name>(?:{_PACKAGE})?{_NAME})
    | (?P<open>[(\[{{]) | (?P<close>[)\]}}])
    | (?P<dot>\.)
    | (?P<operator>\|\||\*\*|%in%|%/?%|//|[<>=!]=|[-+*/:^|~,<>=!&%])""",
    re.VERBOSE | re.DOTALL,
)
CLOSERS = {"(": ")", "[": "]", "{": "}"}
RESERVED = {"True": True, "TRUE": True, "False": False, "FALSE": False, "None": None}


class Token(NamedTuple):
    kind: str  # a group of _TOKEN
    text: str  # of a quoted name, without its backticks


def malformed(cause: str) -> ValueError:
    return ValueError(f"Malformed formula: {cause}")


def tokenize(text: str) -> list[Token]:
    """The tokens, whose brackets are balanced."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ValueError(
            f"The formula has {len(text):,} characters; the limit is "
            f"{limits.FORMULA_CHARACTERS:,}. Use '.' for all the remaining columns."
        )
    tokens, opened, position = [], list[str](), 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise malformed(
                f"unexpected {text[position]!r} at position {position}. Close every quote, and "
                "put names with special characters in `backticks`."
            )
        kind, word, position = str(match.lastgroup), match[0], match.end()
        if kind == "open":
            opened.append(word)
        elif kind == "close" and not (opened and CLOSERS[opened.pop()] == word):
            raise malformed(
                f"unbalanced brackets: {word!r} at position {position - 1} closes nothing."
            )
        elif kind == "quoted":
            word = re.sub(r"\\([`\\])", r"\1", word[1:-1])
        if kind != "space":
            tokens.append(Token(kind, word))
    if opened:
        raise malformed(f"unbalanced brackets: a {opened[-1]!r} is never closed.")
    return tokens


def quote(name: str) -> str:
    """A column's name as a formula spells it."""
    is_bare = re.fullmatch(_NAME, name) and not name.startswith(("np.", "contr."))
    if is_bare and name not in RESERVED:
        return name
    return "`" + re.sub(r"([`\\])", r"\\\1", name) + "`"
