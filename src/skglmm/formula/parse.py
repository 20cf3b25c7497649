"""lme4's formula syntax. Bars and special terms are split off; formulaic expands the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from .. import _limits
from .expression import Expression
from .tokens import Token, malformed, quote, render, split, tokenize

SPECIALS = ("offset", "trials", "weights")
_ALGEBRA = ("+", "-", "*", "/", ":", "^", "**", "%in%")
_LONGEST_SUMMAND = 2000

# A product of variables, each given by its source text. The empty product is the intercept.
Product = tuple[str, ...]


class RandomTerm(NamedTuple):
    group: Product
    effects: list[Product]
    correlated: bool


@dataclass
class ParsedFormula:
    response: list[str] = field(default_factory=list)  # two for cbind()
    fixed: list[Product] = field(default_factory=list)
    random: list[RandomTerm] = field(default_factory=list)
    specials: dict[str, list[str]] = field(default_factory=lambda: {name: [] for name in SPECIALS})


def parse_formula(text: str | None, columns: Sequence[str]) -> ParsedFormula:
    """`columns` are the table's, which '.' stands for."""
    sides = [side for _, side in split(tokenize("." if text is None else text), "~")]
    if len(sides) > 2:
        raise malformed("it has more than one '~'.")
    parsed = ParsedFormula(response=_response(sides[0]) if len(sides) == 2 else [])
    fixed, bars = [], []
    for sign, summand in _summands(sides[-1]):
        head = _unwrapped(summand)
        if len(head) == 1 and head[0].kind == "call" and head[0].text in SPECIALS and sign == "+":
            if not head[0].children:
                raise malformed(f"{head[0].text}() needs a column.")
            parsed.specials[head[0].text].append(render(head[0].children))
        elif (
            head != summand and any(token.is_operator("|", "||") for token in head) and sign == "+"
        ):
            bars.append(_bar(head))
        else:
            fixed.append((sign, summand))
    for name in ("trials", "weights"):
        if len(parsed.specials[name]) + (name == "trials" and len(parsed.response) == 2) > 1:
            raise malformed(f"the {name} are given more than once.")
    used = [*parsed.response, *(s for sources in parsed.specials.values() for s in sources)]
    used += [source for *_, groups in bars for group in groups for source in group]
    taken = {name for source in used for name in Expression.of(source).columns}
    others = [name for name in columns if name not in taken]
    parsed.fixed = _expand(fixed, others)
    for effects, correlated, groups in bars:
        products = _expand(_summands(effects), others)
        if not products:
            raise malformed(f"the random term with effects '{render(effects)}' has none left.")
        parsed.random += [RandomTerm(group, products, correlated) for group in groups]
    return parsed


def _response(tokens: tuple[Token, ...]) -> list[str]:
    if len(tokens) == 1 and tokens[0].kind == "call" and tokens[0].text == "cbind":
        parts = [render(part) for _, part in split(tokens[0].children, ",")]
        if len(parts) != 2 or not all(parts):
            raise malformed("cbind() takes two columns: successes and failures.")
        return parts
    return [render(tokens)] if tokens else []


def _summands(tokens: tuple[Token, ...]) -> list[tuple[str, tuple[Token, ...]]]:
    pieces = list(split(tokens, "+", "-"))
    summands = []
    for index, (sign, summand) in enumerate(pieces):
        if summand:
            summands.append((sign or "+", summand))
        elif index + 1 == len(pieces) or (index and (sign, pieces[index + 1][0]) != ("+", "-")):
            raise malformed(
                f"a term is missing after {sign!r}."
                if sign
                else "it has no terms; '1' is the intercept alone."
            )
    return summands


def _unwrapped(tokens: tuple[Token, ...]) -> tuple[Token, ...]:
    while len(tokens) == 1 and tokens[0].is_parenthesis:
        tokens = tokens[0].children
    return tokens


def _bar(tokens: tuple[Token, ...]) -> tuple[tuple[Token, ...], bool, list[Product]]:
    parts = list(split(tokens, "|", "||"))
    if len(parts) != 2 or not parts[0][1] or not parts[1][1]:
        raise malformed(f"a random term is (effects | group), not ({render(tokens)}).")
    (_, effects), (bar, group) = parts
    summands = _summands(group)
    if any(sign == "-" or s[0].kind == "number" or s[0].is_operator(".") for sign, s in summands):
        raise malformed(f"the group in ({render(tokens)}) must name columns, as in g, a:b or a/b.")
    return effects, bar == "|", [product for product in _expand(summands, []) if product]


def _expand(
    summands: Sequence[tuple[str, tuple[Token, ...]]], others: Sequence[str]
) -> list[Product]:
    """The distinct products, intercept first and then by degree."""
    products: dict[frozenset[str], Product] = {frozenset(): ()}
    for sign, summand in summands:
        summand = _unwrapped(summand) or summand
        found: list[Product]
        if len(summand) == 1 and summand[0].text in ("0", "1"):
            found, sign = [()], "+" if (summand[0].text == "1") == (sign == "+") else "-"
        elif len(summand) == 1 and summand[0].is_operator("."):
            found = [(quote(name),) for name in others]
        elif len(summand) == 1 and summand[0].kind in ("name", "quoted"):
            found = [(render(summand),)]
        else:
            found = _algebra(summand, others)
            if () not in found:
                products.pop(frozenset(), None)
            found = [product for product in found if product]
        for product in found:
            if sign == "+":
                products.setdefault(frozenset(product), product)
            else:
                products.pop(frozenset(product), None)
        _check_count(len(products))
    return sorted(products.values(), key=len)


def _algebra(tokens: tuple[Token, ...], others: Sequence[str]) -> list[Product]:
    """Expand one summand. formulaic sees only placeholders, never a name or an expression."""
    placeholders: dict[str, str] = {}
    text = _masked(tokens, others, placeholders)
    sources = {placeholder: source for source, placeholder in placeholders.items()}
    if text in sources:
        return [(), (sources[text],)]
    if text.count(" ") > _LONGEST_SUMMAND:
        _check_count(_limits.EXPANDED_TERMS + 1)
    try:
        _count(DefaultFormulaParser(include_intercept=False).get_ast(text))
        terms: Any = Formula(text)
        names = [[factor.expr for factor in term.factors] for term in terms]
        return [tuple(sources[name] for name in term if name != "1") for term in names]
    except (
        FormulaicError,
        KeyError,
        TypeError,
        IndexError,
        RecursionError,
        SyntaxError,
        StopIteration,
    ):
        raise malformed(
            f"'{render(tokens)}' is not a valid term. Join terms with '+', put arithmetic in "
            "I(), and put names with spaces in `backticks`."
        ) from None


def _masked(tokens: Sequence[Token], others: Sequence[str], placeholders: dict[str, str]) -> str:
    def placeholder(source: str) -> str:
        return placeholders.setdefault(source, f"v{len(placeholders)}")

    pieces = []
    for token in tokens:
        if token.is_operator("|", "||"):
            raise malformed(
                "a random term stands alone in its own brackets, as in 'x + (1 | g)'; it cannot "
                "be bare, nested, subtracted or part of an interaction."
            )
        if token.kind == "call" and token.text in (*SPECIALS, "cbind"):
            raise malformed(f"{token.text}() must stand alone as a term, outside the random terms.")
        if token.kind in ("name", "quoted", "call"):
            pieces.append(placeholder(render([token])))
        elif token.is_parenthesis and token.children:
            pieces.append(f"( {_masked(token.children, others, placeholders)} )")
        elif token.is_operator(".") and others:
            pieces.append(f"( {' + '.join(placeholder(quote(name)) for name in others)} )")
        elif token.is_operator(*_ALGEBRA) or (token.text.isdigit() and len(token.text) < 4):
            pieces.append(token.text)
        else:
            raise malformed(
                f"unexpected '{render([token])}' in '{render(tokens)}'. Put arithmetic in I()."
            )
    return " ".join(pieces)


def _count(node: Any) -> int:
    """A bound on the terms that a node of formulaic's tree expands to, checked on the way."""
    if not hasattr(node, "args"):
        return 1
    counts, symbol = [_count(argument) for argument in node.args], node.operator.symbol
    total = sum(counts)
    if symbol in ("^", "**"):
        power = str(getattr(node.args[1], "token", ""))
        if not power.isdigit() or int(power) < 1:
            raise TypeError
        # formulaic goes through every ordered choice, not only the distinct terms.
        total = min(counts[0] ** int(power), 2 ** counts[0])
        _check_count(counts[0] ** int(power) // 10)
        return min(total, _limits.EXPANDED_TERMS)
    if symbol in (":", "*"):
        total = counts[0] * counts[1] + (total if symbol == "*" else 0)
    _check_count(total)
    return total


def _check_count(count: int) -> None:
    if count > _limits.EXPANDED_TERMS:
        raise ValueError(
            f"The formula expands past the limit of {_limits.EXPANDED_TERMS:,} terms. Lower the "
            "order of its interactions."
        )
