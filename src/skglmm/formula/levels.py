"""The levels of a factor, and how later values are matched to them."""

import datetime
from collections import defaultdict
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from .._base import Array
from .._cache import cached_property
from .._suggest import listing
from ..exceptions import DataWarning
from .column import MISSING_MARKS, Column


class Levels:
    """Distinct values in a plain array: numbers, booleans, datetimes or text."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    @classmethod
    def fit(cls, column: Column) -> tuple["Levels", Array]:
        """The levels that occur, in sorted or categorical order, and each row's code."""
        codes, values = _factorize(column.values)
        remedy = "Rows are never dropped: remove them, or give them a level of their own."
        column.require(codes >= 0, "is missing (NaN)", remedy)
        if values.dtype.kind == "f":
            column.require(np.isfinite(values)[codes], "holds infinity", remedy)
        if not isinstance(column.values, pd.Categorical) and (values[1:] <= values[:-1]).any():
            values, ranks = np.unique(values, return_inverse=True)
            codes = ranks[codes]
        return cls(values), codes

    def locate(self, values: Any) -> Array:
        """Each value's code; -1 if it is missing or new."""
        if isinstance(values, np.ndarray) and values.dtype == self.values.dtype != object:
            return self._index.get_indexer(values)
        codes, uniques = _factorize(values)
        kinds = {uniques.dtype.kind, self.values.dtype.kind}
        if len(kinds) == 1:
            found = self._index.get_indexer(uniques)
        else:
            parse_dates = "M" in kinds
            keys = self._date_keys if parse_dates else self._keys
            found = np.array([keys.get(_key(value, parse_dates), -1) for value in uniques], np.intp)
        return np.append(found, -1)[codes]

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.values, dtype=self.values.dtype)

    @cached_property
    def _keys(self) -> dict[str, int]:
        exact = {_text(value): code for code, value in enumerate(self.values)}
        return {_key(value, False): code for code, value in enumerate(self.values)} | exact

    @cached_property
    def _date_keys(self) -> dict[str, int]:
        return {_key(value, True): code for code, value in enumerate(self.values)}

    def labels(self) -> list[str]:
        return [_text(value) for value in self.values]

    def doubts(self, label: str) -> list[Warning]:
        """Warnings about levels that look like typing errors or marks for a missing value."""
        if self.values.dtype != object:
            return []
        alike = defaultdict(list)
        for value in self.values:
            alike[value.strip().casefold()].append(value)
        doubts: list[Warning] = []
        if twins := [value for values in alike.values() if len(values) > 1 for value in values]:
            doubts.append(
                DataWarning(
                    f"{label} has levels that differ only by case or surrounding spaces, and are "
                    f"kept apart: {listing(twins)}."
                )
            )
        marks = [value for mark in sorted(MISSING_MARKS - {"-"}) for value in alike.get(mark, [])]
        if marks := marks + alike.get("-", []) * ("+" not in alike):
            doubts.append(
                DataWarning(
                    f"{label} has levels that look like missing values, and are fitted as levels: "
                    f"{listing(marks)}."
                )
            )
        return doubts


def _factorize(values: Any) -> tuple[Array, Array]:
    """Codes (-1 for missing) and the distinct values, as a plain array."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "i":
        low = int(values.min())
        if int(values.max()) - low < 4 * len(values):
            shifted = values.astype(np.intp) - low
            present = np.bincount(shifted) > 0
            codes = shifted if present.all() else (np.cumsum(present) - 1)[shifted]
            return codes, np.flatnonzero(present) + low
    codes, uniques = pd.factorize(values, sort=isinstance(values, pd.Categorical))
    if isinstance(uniques, pd.Categorical):
        uniques = uniques.categories[uniques.codes]
    if uniques.dtype.kind == "M":
        stamps = pd.DatetimeIndex(uniques)
        return codes, (stamps.tz_convert(None) if stamps.tz else stamps).to_numpy()
    uniques = np.asarray(uniques)
    if uniques.dtype.kind not in "biuf":
        uniques = (
            uniques.astype(object)
            if uniques.dtype.kind != "m"
            else pd.Index(uniques).astype(object).to_numpy()
        )
        inferred = pd.api.types.infer_dtype(uniques)
        if inferred in ("integer", "floating", "mixed-integer-float", "boolean"):
            uniques = np.array(uniques.tolist())
        if uniques.dtype == object and inferred != "string":
            merged, uniques = pd.factorize(np.array([*map(_text, uniques)], dtype=object))
            codes = np.append(merged, -1)[codes]
    return codes.astype(np.intp, copy=False), uniques


def _text(value: Any) -> str:
    """How a level is written: 7.0 as 7, and midnight as a date."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer()):
        return str(int(value))  # type: ignore[call-overload]
    if isinstance(value, datetime.date | np.datetime64):
        stamp = pd.Timestamp(value)
        return str(stamp.tz_convert(None) if stamp.tz else stamp).removesuffix(" 00:00:00")
    return str(value)


def _key(value: Any, parse_dates: bool) -> str:
    """Text that is the same for a level however it is typed."""
    text = _text(value)
    with suppress(ValueError, OverflowError):
        if parse_dates:
            return _text(datetime.datetime.fromisoformat(text))
        if text in ("True", "False"):
            return str(int(text == "True"))
        return str(int(text)) if text.lstrip("-").isdigit() else _text(float(text))
    return text
