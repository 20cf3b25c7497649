"""Design columns from products of variables, coded to full rank as formulaic codes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations, product
from math import prod

import numpy as np

from .._utils import limits
from .._utils.base import Array
from .terms import Product
from .variables import Values, Variable

INTERCEPT = "Intercept"

# Variables by source, each with whether a factor enters by its contrasts.
Piece = list[tuple[str, bool]]


@dataclass
class Matrix:
    pieces: list[Piece]
    names: list[str]
    terms: list[Product]  # the term of each column

    @classmethod
    def plan(
        cls,
        products: Sequence[Product],
        variables: Mapping[str, Variable],
        n_rows: int,
        keeps_bases: bool = False,
    ) -> "Matrix":
        """A basis that sums to one loses a column where a factor would, unless `keeps_bases`."""
        matrix, spanned = cls([], [], []), set[frozenset[str]]()
        for term in products:
            for piece in _pieces(term, variables, spanned, keeps_bases):
                names = [variables[source].names(reduced) for source, reduced in piece]
                _check_size(len(matrix.names) + prod(map(len, names)), n_rows, term, variables)
                labels = [":".join(parts[::-1]) or INTERCEPT for parts in product(*names[::-1])]
                matrix.pieces.append(piece)
                matrix.names += labels
                matrix.terms += [term] * len(labels)
        return matrix

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(source for piece in self.pieces for source, _ in piece))

    def parts(self, variables: Mapping[str, Variable]) -> tuple[list[frozenset[str]], Array]:
        """The coefficients as main effects and interactions, with equal weights on all levels.

        Returns the variables of each new coefficient, and the map from the old to the new.
        """
        blocks: dict[frozenset[str], Array] = {}
        sources, start = self.sources, 0
        for piece in self.pieces:
            maps = [variables[source].recoding(reduced) for source, reduced in piece[::-1]]
            # Each piece's axes are put in one order, so that its rows add to the others'.
            axes = np.argsort([sources.index(source) for source, _ in piece[::-1]]).tolist()
            for varies in product(*maps):
                own = [options[key] for options, key in zip(maps, varies, strict=True)]
                block = reduce(lambda a, b: np.kron(a, b), [np.ones((1, 1)), *own])
                width = block.shape[1]
                block = block.reshape(*map(len, own), width).transpose(*axes, len(axes))
                block = block.reshape(prod(map(len, own)), width)
                part = frozenset(s for (s, _), v in zip(piece[::-1], varies, strict=True) if v)
                target = blocks.setdefault(part, np.zeros((len(block), len(self.names))))
                target[:, start : start + width] = block
            start += width
        parts = [part for part, block in blocks.items() for _ in block]
        return parts, np.vstack([np.empty((0, len(self.names))), *blocks.values()])

    def build(self, variables: Mapping[str, Variable], values: Values) -> list[Array | None]:
        """The columns, with None for the intercept."""
        columns: list[Array | None] = []
        for piece in self.pieces:
            parts = [
                variables[source].columns(values[source], reduced) for source, reduced in piece
            ]
            columns += [
                reduce(np.multiply, factors) if factors else None
                for factors in product(*parts[::-1])
            ]
        return columns


def _pieces(
    term: Product,
    variables: Mapping[str, Variable],
    spanned: set[frozenset[str]],
    keeps_bases: bool,
) -> list[Piece]:
    """Cover what the term spans and earlier terms do not, in as few pieces as possible.

    A factor's indicators span its contrasts and a constant, so two pieces that differ by one
    factor's contrasts merge into one with its indicators.
    """
    factors = [source for source in term if variables[source].spans_constant]
    factors = [s for s in factors if variables[s].levels is not None] if keeps_bases else factors
    numeric = frozenset(term) - set(factors)
    if 2 ** len(factors) > limits.FIXED_COLUMNS:
        _check_size(2 ** len(factors), 1, term, variables)
    pieces: list[dict[str, bool]] = []
    for count in range(len(factors) + 1):
        for subset in combinations(factors, count):
            if numeric.union(subset) in spanned:
                continue
            spanned.add(numeric.union(subset))
            piece = dict.fromkeys(subset, True)
            while shorter := [other for other in pieces if _lacks_one(other, piece)]:
                pieces.remove(shorter[0])
                piece = {source: shorter[0].get(source, False) for source in piece}
            pieces.append(piece)
    return [
        [(s, piece.get(s, False)) for s in term if s in piece or s in numeric] for piece in pieces
    ]


def _lacks_one(shorter: dict[str, bool], longer: dict[str, bool]) -> bool:
    extra = longer.items() - shorter.items()
    return len(extra) == 1 == len(longer) - len(shorter) and extra.pop()[1]


def _check_size(
    n_columns: int, n_rows: int, term: Product, variables: Mapping[str, Variable]
) -> None:
    if n_columns > limits.FIXED_COLUMNS or n_columns * n_rows > limits.DESIGN_CELLS:
        has_factor = any(variables[source].levels is not None for source in term)
        remedy = (
            f"If it identifies groups, use `(1 | {':'.join(term)})`."
            if has_factor
            else "Use fewer columns."
        )
        raise ValueError(
            f"With the term '{':'.join(term)}' the design reaches {n_columns:,} columns; the "
            f"limits are {limits.FIXED_COLUMNS:,} columns and {limits.DESIGN_CELLS:,} cells. "
            f"{remedy}"
        )
