"""Reads the response and what goes with it, and checks them against the family."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from .._utils.base import Array, Numeric
from .._utils.suggest import listing
from ..exceptions import DataWarning
from ..families import Family
from ..tables.column import Column
from ..tables.order import Positions
from ..tables.table import Table
from .variables import Variable

# Turns a classifier's labels, given the rows' weights, into numbers.
Encoder = Callable[[Column, Numeric], Column]


class Response(NamedTuple):
    y: Array  # per trial
    trials: Numeric
    precision: Numeric


class Rows(NamedTuple):
    y: Array  # per trial
    size: Numeric  # trials times precision
    weight: Numeric
    classes: list[str]  # the labels of y = 1, 2, … if it is ordered


def read_rows(
    response: list[Variable],
    specials: dict[str, list[Variable]],
    table: Table,
    y: Any,
    sample_weight: Any,
    family: Family,
    encode: Encoder | None,
    doubts: list[Warning],
    is_addition: bool = False,
) -> Rows:
    """The training rows. From here on the table reads only those that count.

    An addition to a fit need not identify the family by itself.
    """
    weight = read_weights(sample_weight, table.n_rows)
    column = response_column(response, table, y, doubts)
    column = encode(column, weight) if encode else column
    observed = read_response(column, response, specials, table, family)
    if not is_addition:
        family.check_rows(observed.trials, observed.precision)
    doubts += _count_doubts(column.label, observed, weight, family)
    classes = column.classes if isinstance(column, Positions) else []
    rows = Rows(observed.y, observed.trials * observed.precision, weight, classes)
    if np.all(counted := weight * observed.trials > 0):
        return rows
    # A row of weight zero is no row: it must not add a level or shift a transform.
    if not counted.any():
        raise ValueError(
            "Every row has zero trials or zero sample_weight: there is nothing to fit."
        )
    table.keep(kept := np.flatnonzero(counted))
    y, size, weight = (values[kept] if np.ndim(values) else values for values in rows[:3])
    return Rows(y, size, weight, classes)


def read_weights(sample_weight: Any, n_rows: int) -> Numeric:
    if sample_weight is None:
        return 1.0
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    column = Column.of("sample_weight", sample_weight, n_rows)
    weights = column.numbers()
    column.require(weights >= 0, "is negative", "Weights count how often a row occurs.")
    if not weights.any():
        raise ValueError(
            "sample_weight is zero in every row; at least one weight must be non-zero."
        )
    return weights


def response_column(
    response: list[Variable], table: Table, y: Any, doubts: list[Warning]
) -> Column:
    """y, or the formula's left side. Where both are given they must agree, or y stands in."""
    if y is None:
        if not response:
            raise ValueError(
                "This estimator requires y to be passed, but the target y is None. Pass y, or "
                "name the response in the formula: 'y ~ …'."
            )
        return response[0].column(table, doubts)
    given = Column.of("y", y, table.n_rows)
    if isinstance(y, np.ndarray) and y.ndim == 2:  # as scikit-learn's estimators do
        doubts.append(
            DataConversionWarning("A column-vector y was passed when a 1d array was expected.")
        )
    if not response:
        return given
    names = response[0].column_names
    if not all(name in table for name in names):
        if len(names) == 1:
            table.replace(names[0], given.values)
        return response[0].column(table, doubts)
    own = response[0].column(table, doubts)
    candidates = [own, *(table[name] for name in names)]
    if len(response) == 2:
        successes = own.numbers()
        candidates.append(Column("", successes / (successes + response[1].column(table).numbers())))
    if any(_same(given, candidate) for candidate in candidates):
        return own
    message = f"y differs from the formula's response '{response[0].source}'"
    if not response[0].is_column or len(response) == 2:
        raise ValueError(f"{message}. Pass only one of them.")
    doubts.append(DataWarning(f"{message}; y is used."))
    return given


def _same(a: Column, b: Column) -> bool:
    if a.is_numeric and b.is_numeric:
        return bool(np.allclose(a.numbers(), b.numbers(), rtol=1e-12, atol=0))
    return bool((np.asarray(a.values, dtype=str) == np.asarray(b.values, dtype=str)).all())


def read_sizes(specials: dict[str, list[Variable]], table: Table, name: str) -> Numeric:
    """The trials or the precision weights; 1 if the formula has none."""
    if not specials[name]:
        return 1.0
    column = specials[name][0].column(table)
    values = column.numbers()
    if name == "trials":
        column.require(values >= 0, "gives negative trials", "Correct or remove those rows.")
    else:
        column.require(
            values > 0,
            "gives zero or negative weights()",
            "Precision weights must be positive; sample_weight may be 0.",
        )
    return values


def read_response(
    column: Column,
    response: list[Variable],
    specials: dict[str, list[Variable]],
    table: Table,
    family: Family,
) -> Response:
    _check_is_no_class(column)
    y, trials = column.numbers(), read_sizes(specials, table, "trials")
    if len(response) == 2:
        failures = response[1].column(table)
        failures.require(
            failures.numbers() >= 0,
            "gives negative failures",
            "Successes cannot exceed the trials.",
        )
        trials = y + failures.numbers()
    if np.ndim(trials) and not family.takes_trials:
        raise ValueError(
            f"trials() and cbind() need a binomial family, not family={family.label!r}. For "
            "exposure, use offset(log(n))."
        )
    if np.ndim(trials):
        column.require(y >= 0, "is negative", "Successes are counts.")
        column.require(
            y <= trials, "has more successes than trials", "Correct or remove those rows."
        )
        y = y / np.where(trials > 0, trials, 1)
    else:
        _check_range(column, y, family)
    return Response(y, trials, read_sizes(specials, table, "weights"))


def _check_range(column: Column, y: Array, family: Family) -> None:
    is_added = (y == 0) if family.without_zeros is not family else False
    family = family.without_zeros
    (low, high), needs = family.mean_range, f"family={family.label!r} needs"
    if family.includes_edges:
        fault = "is negative" if low == 0 else f"is below {low:g}"
        column.require((y >= low) | is_added, fault, f"{needs} y ≥ {low:g}.")
        remedy = "Add trials(n) to the formula if it counts successes." * family.takes_trials
        column.require(y <= high, f"is above {high:g}", f"{needs} y ≤ {high:g}. {remedy}")
    elif np.isfinite([low, high]).any():
        fault = "is not positive" if (low, high) == (0, np.inf) else "is out of range"
        remedy = f"{needs} {low:g} < y < {high:g}."
        if family.has_likelihood and ((y == 0) > is_added).any():
            remedy += " To model the zeros as a hurdle, set zero_formula='1'."
        if type(family).__module__ != Family.__module__ and np.isin(y, (low, high)).any():
            remedy += " A family that admits these ends declares includes_edges = True."
        column.require((y > low) & (y < high) | is_added, fault, remedy)


def _check_is_no_class(column: Column) -> None:
    if column.is_numeric:
        return
    labels = pd.unique(np.asarray(column.values, dtype=object)[~pd.isna(column.values)])
    is_text = all(isinstance(label, str) for label in labels)
    if is_text and 0 < len(labels) <= 10 and np.isnan(pd.to_numeric(labels, errors="coerce")).all():
        raise ValueError(
            f"{column.label} must hold numbers, but holds the classes {listing(labels)}. Use "
            "GLMMClassifier for a response of labels."
        )


def _count_doubts(label: str, response: Response, weight: Numeric, family: Family) -> list[Warning]:
    """A warning if counts are not whole. Rates and proportions may have theirs in the weights."""
    if not (family.discrete and family.has_likelihood) or family.n_thresholds:
        return []
    for multiplier in (1.0, response.precision, response.precision * weight):
        counts = response.y * (response.trials * multiplier)
        if np.abs(counts - np.rint(counts)).max() < 1e-6:
            return []
    return [
        DataWarning(
            f"{label} has non-integer counts under family={family.label!r}. They are fitted as "
            "they are, but the log-likelihood is not that of a distribution."
        )
    ]
