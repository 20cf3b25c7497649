"""The one place where a user's table is read."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from .._base import Array
from .._suggest import listing, nearest
from .column import Column, plain_values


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

    def __getitem__(self, name: str) -> Column:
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
        values = plain_values(values)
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


def _as_array(data: Any) -> Array:
    if isinstance(data, list | tuple):
        kind = np.asarray(data, dtype=None if not data else object)
        data = kind if any(isinstance(value, str) for value in kind.ravel()) else data
    return check_array(data, dtype=None, ensure_all_finite=False, input_name="X")
