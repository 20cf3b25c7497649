"""The mean response of each level of one factor, shrunk by a random-intercept model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import registry
from .._utils.base import Array
from .._utils.threads import numerical_work
from ..exceptions import ConvergenceWarning
from ..families import Binomial, Family
from ..formula.response import read_response
from ..tables.column import Column
from ..tables.table import Table
from .fitting import fit_model, prepare
from .prediction import Prediction
from .settings import Settings

_MOST_CLASSES, _FEW_CLASSES, _THIN_TAIL = 20, 4, 0.1
_OPTIONS = {
    "formula": "(1 | level)",
    "link": None,
    "method": "la1",
    "random_distribution": "normal",
    "reml": False,
    "alpha": 0.0,
    "max_iter": 200,
    "tol": 1e-8,
}


class Target(NamedTuple):
    kind: str
    family: Family
    y: Array  # numbers, or the codes of the classes
    classes: Array | None

    @property
    def columns(self) -> list[Array]:
        """The response of each model."""
        if self.classes is None or self.kind == "binary":
            return [self.y]
        return [(self.y == code).astype(float) for code in range(len(self.classes))]


class Encoding(NamedTuple):
    means: Array  # by level
    unseen: float
    variance: float
    notices: list[Warning]
    held_out: Array = np.empty(0)  # by row


def read_target(y: Any, table: Table, family: Any) -> Target:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    column = Column.of("y", y, table.n_rows)
    column.require_present()
    family = _family_for(column) if isinstance(family, str) and family == "auto" else family
    family = registry.resolve("family", family)
    if not family.has_likelihood:
        raise ValueError(f"family={family.label!r} has no likelihood to estimate the shrinkage by.")
    is_share = column.is_numeric and (column.numbers() % 1).any()
    if isinstance(family, Binomial) and (not is_share or len(np.unique(column.numbers())) == 2):
        codes, classes = pd.factorize(np.asarray(column.values), sort=True)
        if len(classes) < 2:
            raise ValueError("y has only one class; there is nothing to encode.")
        kind = "binary" if len(classes) == 2 else "multiclass"
        return Target(kind, family, codes.astype(float), classes)
    observed = read_response(column, [], {"trials": [], "weights": []}, table, family)
    is_count = family.discrete and not family.takes_trials
    return Target("count" if is_count else "continuous", family, observed.y, None)


def _family_for(column: Column) -> str:
    if not column.is_numeric:
        column.check_is_label()
        return "binomial"
    values, counts = np.unique(column.numbers(), return_counts=True)
    if len(values) == 2:
        return "binomial"
    if (values % 1).any() or len(values) == 1:
        return "gaussian"
    has_tail = len(values) > _FEW_CLASSES and counts[-1] < _THIN_TAIL * counts.max()
    if len(values) <= _MOST_CLASSES and not has_tail:
        return "binomial"
    return "negative_binomial" if values[0] >= 0 else "gaussian"


def fit_encoding(family: Family, codes: Array, y: Array, fold_of: Array | None) -> Encoding:
    """With each row's fold, also its encoding by the other folds."""
    count = int(codes.max()) + 1
    with numerical_work():
        whole = _encoding(family, codes, y, count)
        if fold_of is None:
            return whole
        held_out, notices = np.empty(len(y)), whole.notices
        for fold in np.unique(fold_of):
            test = fold_of == fold
            own = _encoding(family, codes[~test], y[~test], count)
            held_out[test], notices = own.means[codes[test]], notices + own.notices
    return whole._replace(held_out=held_out, notices=notices)


def _encoding(family: Family, codes: Array, y: Array, count: int) -> Encoding:
    if np.count_nonzero(np.bincount(codes)) in (1, len(y)) or not np.ptp(y):
        # One level, or one row in each, says nothing of how the levels differ.
        return Encoding(np.full(count, y.mean()), float(y.mean()), 0.0, [])
    settings = Settings.resolve(_OPTIONS | {"family": family})
    prepared = prepare(settings, Table({"level": codes}), y, None, None, np.random.default_rng(0))
    model, notices = fit_model(settings, prepared)
    levels = Table({"level": np.arange(count + 1)})
    means = Prediction(model, levels, "conditional", "marginal").mean()
    # A boundary is an answer here: full shrinkage, or none.
    notices = [notice for notice in notices if isinstance(notice, ConvergenceWarning)]
    return Encoding(means[:-1], float(means[-1]), float(model.roots[0].item() ** 2), notices)
