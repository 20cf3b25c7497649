"""Ordered classes: where their order comes from, and each label's position in it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.base import Array, Numeric
from .._utils.suggest import listing
from .column import Column
from .levels import Levels
from .vectors import as_vector


class Positions(Column):
    """A column of positions, with the label of each whole one."""

    def __init__(self, label: str, values: Array, classes: list[str]) -> None:
        super().__init__(label, values)
        self.classes = classes


class Order(NamedTuple):
    """Sorted classes and their positions from 1. One that no row has is halfway between two."""

    classes: Array
    positions: Array

    @classmethod
    def fit(cls, column: Column, weight: Numeric, declared: Any) -> "Order":
        column.require_present()
        ordered = _in_order(column, declared)
        codes = _located(ordered, column)
        is_seen = np.bincount(codes, np.broadcast_to(weight, codes.shape), len(ordered)) > 0
        if is_seen.sum() < 2:
            raise ValueError(
                f"{column.label} has only one class among the rows of positive weight; a "
                "classifier needs two."
            )
        ranks = pd.factorize(ordered, sort=True)[0].argsort()
        return cls(ordered[ranks], (is_seen.cumsum() + 0.5 * ~is_seen)[ranks])

    @property
    def seen(self) -> Array:
        """The classes at whole positions, in order."""
        order = self.positions.argsort()
        return self.classes[order[self.positions[order] % 1 == 0]]

    def encode(self, column: Column) -> Positions:
        """Where numbers are in their own order, any other number has a place among them too."""
        column.require_present()
        seen = self.seen
        if seen.dtype.kind in "iuf" and column.is_numeric and (np.diff(1.0 * seen) > 0).all():
            below, above = seen.searchsorted(y := column.numbers()), seen.searchsorted(y, "right")
            positions = (below + above + 1) / 2
        else:
            positions = self.positions[_located(self.classes, column)]
        return Positions(column.label, positions, Levels(seen).labels())


def _in_order(column: Column, declared: Any) -> Array:
    values = column.values
    if declared is not None:
        is_list = np.iterable(declared) and not isinstance(declared, str | set | frozenset | dict)
        classes = np.asarray(as_vector(list(declared))) if is_list else np.empty(0)
        if classes.ndim != 1 or not 1 < len(classes) == len(pd.unique(classes[~pd.isna(classes)])):
            raise ValueError(
                f"classes must list two or more different labels, lowest first; got {declared!r}."
            )
        return classes
    if isinstance(values, pd.Categorical) and values.ordered:
        return np.asarray(values.categories)
    plain = Column(column.label, np.asarray(values))
    if not plain.is_numeric:
        raise ValueError(
            f"{column.label} holds labels with no order: {listing(pd.unique(plain.values))}. List "
            "them from lowest to highest in classes=, or make it an ordered categorical."
        )
    distinct = np.unique(plain.numbers())
    if (distinct % 1).any() and len(distinct) > len(values) / 2:
        raise ValueError(
            f"Unknown label type: {column.label} is continuous. Use GLMMRegressor, or list its "
            "values in classes=."
        )
    return Levels.fit(plain)[0].values


def _located(classes: Array, column: Column) -> Array:
    levels, own = Levels.fit(Column("classes", classes))
    if (found := levels.locate(column.values)).min() < 0:
        known = f"The classes are {listing(classes.tolist())}."
        remedy = f"{known} {levels.retyped(column.values, found)}".strip()
        column.require(found >= 0, "has an unknown label", remedy)
    return own.argsort()[found]
