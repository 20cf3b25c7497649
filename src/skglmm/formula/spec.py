"""A formula fitted to a table: builds the Design, and the same columns for new rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _limits
from .._base import Array, Numeric
from .._cache import cached_property
from .._suggest import listing
from ..engine.design import Design, Term
from ..families import Family
from ..linalg.design import Factor
from .column import Column
from .expression import Expression
from .matrix import Matrix
from .parse import ParsedFormula, Product, parse_formula
from .response import Response, count_doubts, read_response, read_weights, response_column
from .table import Table
from .tokens import malformed
from .variables import Variable

Values = dict[str, list[Array] | Array]


@dataclass
class Grouping:
    """A grouping factor, perhaps an interaction, with every effect that varies by it."""

    name: str
    keys: list[Variable]
    cells: Array | None  # for an interaction, each level's code in each key
    matrices: list[Matrix]

    @property
    def effects(self) -> list[str]:
        return [name for matrix in self.matrices for name in matrix.names]

    @property
    def n_levels(self) -> int:
        return len(self.keys[0]._levels) if self.cells is None else self.cells.shape[1]

    def index(self) -> pd.Index:
        if self.cells is None:
            return pd.Index(self.keys[0].levels, name=self.name)
        levels = [
            key._levels.values[codes] for key, codes in zip(self.keys, self.cells, strict=True)
        ]
        return pd.MultiIndex.from_arrays(levels, names=[key.name for key in self.keys])

    @cached_property
    def _steps(self) -> list[pd.Index]:
        """The known combinations of the first two keys, the first three, and so on."""
        assert self.cells is not None
        codes, steps = self.cells[0], []
        for key, own in zip(self.keys[1:], self.cells[1:], strict=True):
            known, codes = np.unique(codes * len(key._levels) + own, return_inverse=True)
            steps.append(pd.Index(known))
        return steps

    def locate(self, table: Table, unseen_is_error: bool) -> Array:
        """Each row's level; -1 if it is missing or new."""
        columns = [key.column(table) for key in self.keys]
        codes = self.keys[0].locate(columns[0])
        for index, (key, column) in enumerate(zip(self.keys[1:], columns[1:], strict=True)):
            own = key.locate(column)
            pairs = np.where((codes < 0) | (own < 0), -1, codes * len(key._levels) + own)
            codes = self._steps[index].get_indexer(pairs)
        if unseen_is_error and codes.min() < 0:
            rows = np.flatnonzero(codes < 0)[:100]
            unseen = dict.fromkeys(":".join(str(c.values[row]) for c in columns) for row in rows)
            raise ValueError(
                f"The grouping factor {self.name!r} has levels that are missing or were not seen "
                f"in fit: {listing(unseen)}. Set handle_unknown='marginal' to integrate them out."
            )
        return codes

    def identities(self, table: Table) -> Array:
        """Codes that are equal where rows share a level, seen or not; missing ones stand alone."""
        if not all(
            name in table for key in self.keys for name in Expression.of(key.source).columns
        ):
            return np.arange(table.n_rows)
        codes = np.array([pd.factorize(key.column(table).values)[0] for key in self.keys])
        alone = np.where((codes < 0).any(0), np.arange(1, table.n_rows + 1), 0)
        return np.unique(np.vstack([codes, alone]), axis=1, return_inverse=True)[1].ravel()


@dataclass
class Spec:
    response: list[Variable]
    specials: dict[str, list[Variable]]
    variables: dict[str, Variable]
    fixed: Matrix
    groupings: list[Grouping]  # in the order of the Design's factors
    terms: list[Term]
    column_names: list[str]  # of the table at fit
    is_named: bool

    def values(self, table: Table, unseen_is_error: bool, with_slopes: bool) -> Values:
        sources = self.variables if with_slopes else self.fixed.sources
        return {
            source: self.variables[source].transform(table, unseen_is_error) for source in sources
        }

    def effect_columns(self, grouping: Grouping, values: Values) -> list[Array | None]:
        return [
            column
            for matrix in grouping.matrices
            for column in matrix.build(self.variables, values)
        ]

    def offset(self, table: Table) -> Numeric:
        total: Numeric = 0.0
        for variable in self.specials["offset"]:
            column = variable.column(table)
            total = total + Column(f"The offset({variable.source})", column.values).numbers()
        return total

    def read_response(
        self, table: Table, y: Any, family: Family, encode: "Encoder | None" = None
    ) -> Response:
        column = response_column(self.response, table, y, [])
        return read_response(
            encode(column, 1.0) if encode else column, self.response, self.specials, table, family
        )


# Turns a classifier's labels, given the rows' weights, into zeros and ones.
Encoder = Callable[[Column, Numeric], Column]


def build_design(
    formula: str | None,
    table: Table,
    y: Any,
    sample_weight: Any,
    family: Family,
    encode: Encoder | None = None,
) -> tuple[Spec, Design, list[Warning]]:
    parsed = parse_formula(formula, table.names)
    doubts: list[Warning] = []
    response = [Variable(source) for source in parsed.response]
    specials = {name: [*map(Variable, sources)] for name, sources in parsed.specials.items()}
    weight = read_weights(sample_weight, table.n_rows)
    column = response_column(response, table, y, doubts)
    column = encode(column, weight) if encode else column
    observed = read_response(column, response, specials, table, family)
    family.check_rows(observed.trials, observed.precision)
    doubts += count_doubts(column.label, observed, weight, family)
    by_row = [observed.y, observed.trials * observed.precision, weight]
    if not np.all(counted := weight * observed.trials > 0):
        # A row of weight zero is no row: it must not add a level or shift a transform.
        if not counted.any():
            raise ValueError(
                "Every row has zero trials or zero sample_weight: there is nothing to fit."
            )
        table.keep(rows := np.flatnonzero(counted))
        by_row = [values[rows] if np.ndim(values) else values for values in by_row]
    y, size, weight = by_row
    products = [*parsed.fixed, *(effect for term in parsed.random for effect in term.effects)]
    variables = {source: Variable(source) for product in products for source in product}
    values = {source: variable.fit(table, weight, doubts) for source, variable in variables.items()}
    fixed = Matrix.plan(parsed.fixed, variables, table.n_rows)
    groupings, codes, terms = _plan_groupings(parsed, variables, table, doubts)
    if not fixed.names and not terms:
        raise malformed("it leaves no term to fit; '1' is the intercept alone.")
    spec = Spec(response, specials, variables, fixed, groupings, terms, table.names, table.is_named)
    factors = [
        Factor(own, grouping.n_levels, spec.effect_columns(grouping, values))
        for grouping, own in zip(groupings, codes, strict=True)
    ]
    return (
        spec,
        Design(fixed.build(variables, values), factors, terms, y, size, weight, spec.offset(table)),
        doubts,
    )


def _plan_groupings(
    parsed: ParsedFormula, variables: dict[str, Variable], table: Table, doubts: list[Warning]
) -> tuple[list[Grouping], list[Array], list[Term]]:
    """Merge the terms that share a grouping factor, and put the largest factor first."""
    found: dict[frozenset[str], tuple[Grouping, Array]] = {}
    spans = []
    for term in parsed.random:
        if (key := frozenset(term.group)) not in found:
            found[key] = _fit_grouping(term.group, table, doubts)
        grouping, matrix = found[key][0], Matrix.plan(term.effects, variables, table.n_rows)
        if repeated := [name for name in matrix.names if name in grouping.effects]:
            raise malformed(
                f"repeated random term: {listing(repeated)} varies by {grouping.name!r} twice. "
                "Write each effect once, as in (1 | g) + (0 + x | g)."
            )
        start, width = len(grouping.effects), len(matrix.names)
        if start + width > _limits.EFFECTS_PER_GROUP:
            raise ValueError(
                f"{start + width:,} effects vary by {grouping.name!r}; the limit is "
                f"{_limits.EFFECTS_PER_GROUP}. For a factor f, use (1 | g:f) instead of (f | g)."
            )
        grouping.matrices.append(matrix)
        spans += (
            [(key, start, width)]
            if term.correlated
            else [(key, start + j, 1) for j in range(width)]
        )
    order = sorted(found, key=lambda key: -found[key][0].n_levels * len(found[key][0].effects))
    terms = [Term(order.index(key), start, width) for key, start, width in spans]
    return [found[key][0] for key in order], [found[key][1] for key in order], terms


def _fit_grouping(group: Product, table: Table, doubts: list[Warning]) -> tuple[Grouping, Array]:
    keys = [Variable(source) for source in group]
    own = [key.fit_levels(key.column(table), doubts) for key in keys]
    codes, cells = own[0], None
    for key, more in zip(keys[1:], own[1:], strict=True):
        _, first, codes = np.unique(
            codes * len(key._levels) + more, return_index=True, return_inverse=True
        )
        cells = np.array(own)[:, first]
    return Grouping(
        ":".join(Expression.of(source).name for source in group), keys, cells, []
    ), codes
