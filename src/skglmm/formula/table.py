"""The one place where a user's table is read."""

import re
from collections import Counter
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._base import Array
from .._suggest import listing, nearest

MISSING_MARKS = {"", ".", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "missing"}
_NUMBER_LIKE = re.compile(r"\s*[-+−(]?[$€£]?\s*\d*[\d.,'\s]*\d\.?([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


class Table:
    """Named columns of a pandas or polars frame, or of an array (x0, x1, …), by position."""

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping) and not sparse.issparse(data):
            data = pd.DataFrame({name: np.asarray(column) for name, column in data.items()})
        elif hasattr(data, "column_names") and hasattr(data, "to_pandas"):  # an Arrow table
            data = data.to_pandas()
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame):
            labels = data.columns.tolist()
        elif hasattr(data, "get_column"):
            labels = list(data.columns)
        else:
            data, labels = _as_array(data), []
        self.data = data
        self.n_rows, self.n_columns = data.shape
        self.is_named = any(isinstance(label, str) for label in labels)
        self.has_feature_names = self.is_named and all(isinstance(label, str) for label in labels)
        self.rename(
            [*map(str, labels)] if self.is_named else [f"x{j}" for j in range(self.n_columns)]
        )
        self._rows: Array | None = None
        self._replaced: dict[str, Any] = {}
        if len(self._positions) < self.n_columns:
            repeated = [name for name, count in Counter(self.names).items() if count > 1]
            raise ValueError(
                f"X has repeated column names: {listing(repeated)}. Rename or drop the copies."
            )
        if not self.n_rows:
            raise ValueError("X has no rows (0 samples); at least 1 is required.")

    def rename(self, names: list[str]) -> None:
        self.names = names
        self._positions = {name: position for position, name in enumerate(names)}

    def keep(self, rows: Array) -> None:
        """Read only these rows from now on."""
        self._rows, self.n_rows = rows, len(rows)

    def replace(self, name: str, values: Any) -> None:
        self._replaced[name] = values

    def __contains__(self, name: str) -> bool:
        return name in self._positions

    def __getitem__(self, name: str) -> "Column":
        if name in self._replaced:
            values = self._replaced[name]
        elif name not in self._positions:
            raise ValueError(f"The formula's column {name!r} is not in X. {self._hint(name)}")
        elif isinstance(self.data, np.ndarray):
            values = self.data[:, self._positions[name]]
        elif isinstance(self.data, pd.DataFrame):
            by_name = self.has_feature_names and name in self.data.columns
            values = self.data[name] if by_name else self.data.iloc[:, self._positions[name]]
        else:
            values = self.data.to_series(self._positions[name])
        values = _plain(values)
        return Column(
            f"Column {name!r}", values if self._rows is None else values[self._rows], self._rows
        )

    def _hint(self, name: str) -> str:
        if not self.is_named:
            return (
                f"X has no column names, so its {self.n_columns} columns are x0, x1, …. After a "
                "ColumnTransformer, call set_output(transform='pandas') on it and give it "
                "verbose_feature_names_out=False."
            )
        for other in self.names:
            if other.endswith(f"__{name}"):
                return (
                    f"Did you mean {other!r}? Give the ColumnTransformer "
                    "verbose_feature_names_out=False."
                )
            if other.strip("\ufeffï»¿\xa0 \t\"'") == name:
                return (
                    f"X has {other!r}, with spaces, quotes or a byte-order mark around the name: "
                    "strip the names, or read the file with encoding='utf-8-sig'."
                )
            if name in re.split(r"\s*[;\t|,]\s*", other):
                return f"X has the single column {other!r}: read the file with the right sep=."
        is_all_index = self.n_columns == 1 and isinstance(
            getattr(self.data, "index", None), pd.MultiIndex
        )
        if is_all_index or any(other.startswith("Unnamed: ") for other in self.names[1:]):
            return (
                f"X has {listing(self.names)}. If a title stands above the header, read the file "
                "with skiprows=."
            )
        return nearest(name, self.names)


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
        values = _plain(values)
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


def _as_array(data: Any) -> Array:
    if isinstance(data, list | tuple):
        kind = np.asarray(data, dtype=None if not data else object)
        data = kind if any(isinstance(value, str) for value in kind.ravel()) else data
    return check_array(data, dtype=None, ensure_all_finite=False, input_name="X")


def _plain(values: Any) -> Any:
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
