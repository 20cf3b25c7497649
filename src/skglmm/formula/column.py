"""One column of a table: whether it holds numbers or labels, and what is wrong with it."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._base import Array
from .._suggest import listing

MISSING_MARKS = {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "missing"}
_NUMBER_LIKE = re.compile(r"\s*[-+−(]?[$€£]?\s*\d*[\d.,'\s]*\d\.?([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


class Column:
    """A column's values, with the words that introduce it in a message."""

    def __init__(self, label: str, values: Any, rows: Array | None = None) -> None:
        self.label, self.values, self._rows = label, values, rows

    @classmethod
    def of(cls, label: str, values: Any, n_rows: int) -> "Column":
        """A vector that comes beside X."""
        if (
            hasattr(values, "to_series")
            and not isinstance(values, pd.Index)
            and values.shape[1] == 1
        ):
            values = values.to_series()
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        values = plain_values(values)
        if values.ndim == 2 and values.shape[1] == 1:
            values = values[:, 0]
        if values.ndim != 1:
            raise ValueError(
                f"{label} should be a 1d array, got an array of shape {values.shape} instead."
            )
        if len(values) != n_rows:
            raise ValueError(
                f"Found inconsistent numbers of samples: X has {n_rows} rows, but {label} has "
                f"{len(values)}."
            )
        return cls(label, values)

    @property
    def is_numeric(self) -> bool:
        if isinstance(self.values, pd.Categorical):
            return False
        if self.values.dtype.kind in "biufc":
            return True
        if self.values.dtype != object:
            return False
        inferred = pd.api.types.infer_dtype(self.values, skipna=True)
        if not inferred.startswith("mixed") or inferred in _NUMERIC_OBJECTS:
            return inferred in _NUMERIC_OBJECTS
        present = self.values[~pd.isna(self.values)]
        for value in present:
            if isinstance(value, dict | list | set | np.ndarray):
                raise TypeError(
                    f"{self.label}: each argument must be a string or a real number, not "
                    f"{type(value).__name__!r}."
                )
        return all(isinstance(value, Real | Decimal | np.bool_) for value in present)

    def numbers(self) -> Array:
        """The values as finite floats."""
        values = self.values
        if isinstance(values, pd.Categorical):
            return Column(self.label, np.asarray(values), self._rows).numbers()
        if values.dtype.kind == "c":
            raise ValueError(f"Complex data not supported: {self.label} is complex.")
        if not self.is_numeric:
            self.check_is_label()
            raise ValueError(
                f"{self.label} must hold numbers, but holds text such as {values[0]!r}."
            )
        if not isinstance(values, np.ndarray):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        elif values.dtype == object:
            values = np.where(pd.isna(values), np.nan, values)
        values = values.astype(float, copy=False)
        if not np.isfinite(values.sum()):
            self.require(
                np.isfinite(values),
                "holds NaN or infinity",
                "Rows are never dropped: remove or impute them.",
                values,
            )
        return values

    def require(self, valid: Array, fault: str, remedy: str, values: Any = None) -> None:
        """Raise unless every row is valid, naming the first that is not."""
        if valid.all():
            return
        faulty = np.flatnonzero(~valid)
        value = (self.values if values is None else values)[faulty[0]]
        row = faulty[0] if self._rows is None else self._rows[faulty[0]]
        raise ValueError(
            f"{self.label} {fault} in {len(faulty)} of {len(valid)} rows, first at position "
            f"{row} ({value}). {remedy}"
        )

    def check_is_label(self) -> None:
        """Refuse dates, and text that is mostly numbers, where a factor would be a misreading."""
        if isinstance(self.values, pd.Categorical):
            return
        codes, uniques = pd.factorize(self.values)
        inferred = pd.api.types.infer_dtype(uniques)
        if inferred.startswith(("date", "time", "period")):
            raise ValueError(
                f"{self.label} holds dates or times. Convert it to a number, such as days since "
                "a start, or wrap it in C() to treat it as a factor."
            )
        texts = [str(value) for value in uniques[:2000]]
        counts = np.bincount(codes[codes >= 0])[:2000]
        is_number = np.array([bool(_NUMBER_LIKE.fullmatch(text[:50])) for text in texts], bool)
        is_mark = np.array([text.strip().lower() in MISSING_MARKS for text in texts], bool)
        if is_number.any() and counts[is_number].sum() >= 0.8 * counts[~is_mark].sum():
            odd = [text for text in texts if pd.isna(pd.to_numeric(text, errors="coerce"))]
            raise ValueError(
                f"{self.label} is text that is nearly all numbers, such as "
                f"{listing(odd or texts, most=3)}. Convert it to numbers (read_csv has decimal=, "
                "thousands= and na_values=), or wrap it in C() to treat it as a factor."
            )


def plain_values(values: Any) -> Any:
    """A NumPy array or a pandas array, with no index."""
    if hasattr(values, "to_list") and hasattr(values, "null_count"):  # polars
        if type(values.dtype).__name__ == "Enum":
            return pd.Categorical(values.to_list(), values.dtype.categories.to_list())
        if type(values.dtype).__name__ == "Categorical":
            return pd.Categorical(values.to_list())
        return values.to_numpy()
    if isinstance(values, pd.Series | pd.Index):
        if isinstance(values.dtype, pd.SparseDtype):
            return np.asarray(values)
        values = values.values if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        is_arrow = isinstance(values.dtype, pd.ArrowDtype)
        return np.asarray(values, dtype=object) if is_arrow and values.dtype.kind == "O" else values
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data)
    values = np.asarray(values)
    return values.astype(object) if values.dtype.kind in "US" else values
