"""A formula's variables as fitted: what each was at fit, and how it becomes columns."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts

from .. import _limits
from .._base import Array, Numeric
from .._cache import cached_property
from .._suggest import listing
from ..exceptions import PredictionWarning
from .column import Column
from .expression import Categorical, Expression
from .levels import Levels
from .table import Table

_ID_ROWS = 50  # from this many rows on, a different text in each of them is an identifier


@dataclass
class Variable:
    """A numeric variable of one or more columns, or a factor if it has `levels`."""

    source: str
    state: dict[str, Any] = field(default_factory=dict)
    suffixes: list[str] = field(default_factory=list)  # of its columns; a factor's contrasts
    levels: Array | None = None
    coding: Array | None = None  # (level, contrast)
    shares: Array | None = None  # of each level in the training data

    @property
    def name(self) -> str:
        return Expression.of(self.source).name

    @cached_property
    def _levels(self) -> Levels:
        assert self.levels is not None
        return Levels(self.levels)

    def _evaluate(self, table: Table) -> Column | Categorical | dict[str, Column]:
        return Expression.of(self.source).evaluate(table, self.state)

    def column(self, table: Table) -> Column:
        """The variable as one column of numbers or labels."""
        value = self._evaluate(table)
        if isinstance(value, dict):
            raise ValueError(
                f"The formula's '{self.source}' gives several columns where one is needed."
            )
        return value.column if isinstance(value, Categorical) else value

    def fit(self, table: Table, weight: Numeric, doubts: list[Warning]) -> list[Array] | Array:
        """Learn the variable, and return its numeric columns or its codes."""
        value = self._evaluate(table)
        if isinstance(value, dict):
            self.suffixes = [f"[{key}]" for key in value]
            return [column.numbers() for column in value.values()]
        if isinstance(value, Column):
            if value.is_numeric:
                self.suffixes = [""]
                return [value.numbers()]
            value.check_is_label()
            value = Categorical(value)
        codes = self.fit_levels(value.column, doubts)
        count = len(self._levels)
        if count > _limits.FIXED_FACTOR_LEVELS or count == table.n_rows >= _ID_ROWS:
            raise ValueError(
                f"{value.column.label} has {count:,} levels in {table.n_rows:,} rows, too many for "
                f"a fixed factor (the limit is {_limits.FIXED_FACTOR_LEVELS:,}, and fewer than "
                f"the rows). If it identifies groups, use `(1 | {self.source})`; otherwise drop "
                "it."
            )
        if value.levels is not None:
            codes = self._reorder(value, codes)
        totals = np.bincount(codes, np.broadcast_to(weight, codes.shape))
        self.shares = totals / totals.sum()
        self._fit_coding(value.contrasts or TreatmentContrasts())
        return codes

    def fit_levels(self, column: Column, doubts: list[Warning]) -> Array:
        levels, codes = Levels.fit(column)
        doubts += levels.doubts(column.label)
        self.levels = levels.values
        return codes

    def _reorder(self, value: Categorical, codes: Array) -> Array:
        order = self._levels.locate(np.array(value.levels, dtype=object).ravel())
        order = pd.unique(order[order >= 0])
        value.column.require(
            np.isin(codes, order), "has a value that levels= does not list", "List every level."
        )
        self.levels = self._levels.values[order]
        del self._levels
        return np.argsort(order)[codes]

    def _fit_coding(self, contrasts: Contrasts) -> None:
        labels = self._levels.labels()
        if len(labels) == 1:  # a column of zeros, to be reported as aliased
            self.coding, self.suffixes = np.zeros((1, 1)), [f"[T.{labels[0]}]"]
            return
        if not isinstance(contrasts, Contrasts):
            raise ValueError(
                f"The contrasts in '{self.source}' must be such as contr.sum or "
                "contr.treatment('a')."
            )
        base = getattr(contrasts, "base", None)
        if isinstance(base, str | int | float):
            (code,) = self._levels.locate(np.array([base], dtype=object))
            if code < 0:
                raise ValueError(
                    f"The reference level {base!r} of '{self.source}' is not among "
                    f"{listing(labels)}."
                )
            contrasts = TreatmentContrasts(base=labels[code])
        self.coding = np.array(contrasts.get_coding_matrix(labels), dtype=float)
        pattern = contrasts.get_factor_format(labels)
        self.suffixes = [
            pattern.format(name="", field=name)
            for name in contrasts.get_coding_column_names(labels)
        ]

    def transform(self, table: Table, unseen_is_error: bool) -> list[Array] | Array:
        """As `fit` returns, for new rows; an unseen level has the code -1."""
        value = self._evaluate(table)
        if isinstance(value, dict):
            return [column.numbers() for column in value.values()]
        column = value.column if isinstance(value, Categorical) else value
        if self.levels is None:
            if not column.is_numeric and not isinstance(column.values, pd.Categorical):
                raise ValueError(
                    f"{column.label} held numbers at fit, but now holds text or dates. Convert it "
                    "to numbers."
                )
            return [column.numbers()]
        codes = self.locate(column)
        if codes.min() < 0:
            column.require(
                ~pd.isna(column.values),
                "is missing (NaN)",
                "Rows are never dropped: remove or impute them.",
            )
        if isinstance(value, Column) and self.levels.dtype == object and column.is_numeric:
            raise ValueError(
                f"{column.label} held text at fit, but now holds numbers. Give it the same labels "
                "as at fit."
            )
        if codes.min() < 0:
            unseen = listing(dict.fromkeys(map(str, column.values[codes < 0])))
            message = f"{column.label} has levels not seen in fit: {unseen}."
            if unseen_is_error:
                raise ValueError(
                    f"{message} Set handle_unknown='marginal' to average over the known ones."
                )
            warnings.warn(
                f"{message} They get the training average of the known levels.",
                PredictionWarning,
                stacklevel=2,
            )
        return codes

    def locate(self, column: Column) -> Array:
        return self._levels.locate(column.values)

    def names(self, reduced: bool) -> list[str]:
        if self.levels is not None and not reduced:
            return [f"{self.name}[{label}]" for label in self._levels.labels()]
        return [self.name + suffix for suffix in self.suffixes]

    def columns(self, values: list[Array] | Array, reduced: bool) -> list[Array]:
        """A factor's contrasts if `reduced`, else its indicators."""
        if isinstance(values, list):
            return values
        assert self.coding is not None and self.shares is not None
        coding = self.coding if reduced else np.eye(len(self.shares))
        return [column[values] for column in np.vstack([coding, self.shares @ coding]).T]
