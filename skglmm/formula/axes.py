"""How a variable becomes a coordinate: numbers as they are, dates in days, labels by position."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._utils.base import Array
from .._utils.suggest import listing
from ..exceptions import DataWarning
from ..tables.column import Column
from ..tables.levels import Levels
from ..tables.table import Table
from .expression import evaluate
from .values import Categorical
from .variables import Variable

_DAY = pd.Timedelta(days=1)
_EPOCH = pd.Timestamp(0)


@dataclass
class Axis:
    variable: Variable
    kind: str  # "number", "date", "instant", "duration", "period[M]" or its like, or "position"
    origin: float = 0.0  # and `step`: of a factor's evenly spaced values
    step: float = 1.0
    levels: Array | None = None  # at each position

    @classmethod
    def fit(
        cls, variable: Variable, table: Table, as_factor: bool, doubts: list[Warning]
    ) -> "Axis":
        """`as_factor` says that the term has glmmTMB's form, in which levels are one step apart."""
        column = variable.column(table, doubts)
        value = evaluate(variable.expression, variable.source, table, variable.state, [])
        column.require_present()
        if isinstance(value, Categorical) and value.levels is not None:
            listed = Column("The levels", np.array(value.levels, dtype=object))
            levels, codes = Levels.fit(listed)
            return cls(variable, "position", levels=levels.values[codes])
        is_declared = isinstance(column.values, pd.Categorical)
        is_factor = isinstance(value, Categorical) or (as_factor and is_declared)
        if kind := _kind(plain := _plain(column)):
            values = np.unique(_numbers(plain, kind))
            if not is_factor or len(values) < 2:
                return cls(variable, kind)
            if np.ptp(gaps := np.diff(values)) <= 1e-9 * gaps[0]:
                return cls(variable, kind, float(values[0]), float(np.ptp(values) / len(gaps)))
            remedy = "For their true distances, write the term without factor()"
        elif is_declared and (as_factor or is_factor or column.values.ordered):
            return cls(variable, "position", levels=column.values.categories.to_numpy(object))
        elif as_factor or is_factor:
            remedy = "For another order, give an ordered categorical or numbers"
        else:
            plain.check_is_label()
            raise ValueError(
                f"{column.label} gives times or places, but holds text such as "
                f"{plain.values[0]!r}. Convert it to numbers, dates or an ordered categorical."
            )
        levels = Levels.fit(plain)[0]
        doubts.append(
            DataWarning(
                f"The levels of '{variable.source}' are taken to be one step apart, as in R, and "
                f"in this order: {listing(levels.labels())}. {remedy}."
            )
        )
        return cls(variable, "position", levels=levels.values)

    @property
    def name(self) -> str:
        """Of its column, if it reads one through factor()."""
        inner = self.variable.expression
        is_wrapped = inner.kind == "call" and inner.text in ("C", "factor", "as.factor")
        names = self.variable.column_names
        return names[0] if is_wrapped and len(names) == 1 else self.variable.name

    def read(self, table: Table) -> Array:
        column = _plain(self.variable.column(table))
        column.require_present()
        if self.levels is not None:
            codes = Levels(self.levels).locate(column.values)
            remedy = "Its place in time is unknown: fit with numbers or dates, or with all levels."
            column.require(codes >= 0, "has a level that was not seen in fit", remedy)
            return codes.astype(float)
        if _kind(column).replace("instant", "date") != self.kind.replace("instant", "date"):
            raise ValueError(
                f"{column.label} held {self.kind}s at fit, but now holds values such as "
                f"{column.values[0]!r}. Give it the same type as at fit."
            )
        values = (_numbers(column, self.kind) - self.origin) / self.step
        if self.step == 1 and not self.origin:
            return values
        return np.where(np.abs(values - (whole := np.rint(values))) < 1e-6, whole, values)

    def shown(self, coordinates: Array) -> Array | pd.Index:
        """As the user gave them."""
        if self.levels is not None:
            return self.levels[coordinates.astype(np.intp)]
        values = self.origin + self.step * coordinates
        if self.kind in ("date", "instant", "duration"):
            spans = pd.to_timedelta(values, unit="D").round("us")
            return spans if self.kind == "duration" else _EPOCH + spans
        is_whole = (values == np.rint(values.clip(-1e18, 1e18))).all()
        return values.astype(np.int64) if is_whole else values


def _plain(column: Column) -> Column:
    """Without categories, and with dates that are ISO text as dates."""
    values = column.values
    values = np.asarray(values) if isinstance(values, pd.Categorical) else values
    if pd.api.types.infer_dtype(values) == "string":
        codes, texts = pd.factorize(values)
        if pd.Index(texts).str.match(r"\d{4}-\d\d-\d\d").all():
            with suppress(ValueError):
                values = pd.to_datetime(texts, format="ISO8601").array.take(codes, allow_fill=True)
    return Column(column.label, values)


def _kind(column: Column) -> str:
    """Empty for labels. Dates go by the local calendar, and instants by the time that passes."""
    if column.is_numeric:
        return "number"
    inferred = pd.api.types.infer_dtype(column.values)
    if inferred.startswith("date"):
        stamps = pd.DatetimeIndex(column.values)
        return "date" if (stamps == stamps.normalize()).all() else "instant"
    if inferred == "period":
        return str(pd.PeriodIndex(column.values).dtype)
    return "duration" if inferred.startswith("timedelta") else ""


def _numbers(column: Column, kind: str) -> Array:
    if kind == "number":
        return column.numbers()
    if kind.startswith("period"):
        return pd.PeriodIndex(column.values).asi8.astype(float)
    if kind == "duration":
        return np.asarray(pd.TimedeltaIndex(column.values) / _DAY)
    stamps = pd.DatetimeIndex(column.values)
    if stamps.tz:
        stamps = stamps.tz_localize(None) if kind == "date" else stamps.tz_convert(None)
    return np.asarray((stamps - _EPOCH.as_unit("s")) / _DAY)
