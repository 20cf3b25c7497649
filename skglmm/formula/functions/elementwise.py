"""Functions of each row alone."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._utils.base import Array
from ...tables.column import Column
from ..values import Basis, Categorical, Site, flag, floats, is_text, numbers, whole


def _positional(function: np.ufunc) -> Callable[..., Any]:
    """The ufunc's inputs only. Its `out` and `where` would write to a column, or leave gaps."""
    if function.nin == 1:
        return lambda x: function(numbers(x))
    return lambda x, y, /: function(numbers(x), numbers(y))


def identity(x: Any) -> Any:
    if isinstance(x, Column) and isinstance(x.values, pd.Categorical):
        return x.numbers() if x.values.categories.dtype.kind in "biuf" else x
    return x


def log(x: Any, base: Any = None) -> Array:
    return np.log(floats(x)) if base is None else np.log(floats(x)) / np.log(floats(base))


def round_(x: Any, digits: Any = 0, *, decimals: Any = None) -> Array:
    return np.round(floats(x), whole("digits", digits if decimals is None else decimals, -np.inf))


def clip(
    x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Array:
    values = floats(x)
    for bounds, limit in (((a_min, min), np.maximum), ((a_max, max), np.minimum)):
        values = reduce(limit, (floats(bound) for bound in bounds if bound is not None), values)
    return values


def _parallel(strict: np.ufunc, lenient: np.ufunc) -> Callable[..., Array]:
    def extreme(x: Any, *others: Any, na_rm: Any = False) -> Array:
        return reduce(lenient if flag("na.rm", na_rm) else strict, map(floats, others), floats(x))

    return extreme


def ifelse(site: Site, test: Any, yes: Any, no: Any) -> Array:
    test = floats(test)
    if isinstance(yes, Basis) or isinstance(no, Basis) or not (is_text(yes) or is_text(no)):
        chosen = np.where(test != 0, *(_kept_boolean(branch) for branch in (yes, no)))
    else:
        yes, no = (np.asarray(site.column(branch).values, dtype=object) for branch in (yes, no))
        chosen = np.where(test != 0, yes, no)
    return np.where(np.isnan(test), np.nan, chosen) if np.isnan(test).any() else chosen


def _kept_boolean(value: Any) -> Any:
    is_boolean = isinstance(value, Column) and value.is_boolean
    return numbers(value) != 0 if is_boolean else numbers(value)


def as_logical(x: Any) -> Array:
    values = floats(x.column if isinstance(x, Categorical) else x)
    return (
        np.where(np.isnan(values), np.nan, values != 0) if np.isnan(values).any() else values != 0
    )


_UFUNCS = {
    name: function
    for name, function in vars(np).items()
    if isinstance(function, np.ufunc) and function.nout == 1 and not function.signature
} | {
    "ceiling": np.ceil,
    "xor": np.logical_xor,
    "qlogis": special.logit,
    "plogis": special.expit,
    "qnorm": special.ndtri,
    "pnorm": special.ndtr,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
}
ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: _positional(function) for name, function in _UFUNCS.items()},
    "I": identity,
    "log": log,
    "round": round_,
    "clip": clip,
    "pmin": _parallel(np.minimum, np.fmin),
    "pmax": _parallel(np.maximum, np.fmax),
    "ifelse": ifelse,
    "where": ifelse,
    "as.logical": as_logical,
}
