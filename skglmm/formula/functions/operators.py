"""Arithmetic, comparisons and logic. A condition on NaN is NaN, as R's is NA, and never false."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._utils import limits
from ..._utils.base import Array
from ...exceptions import DataWarning
from ...tables.column import Column
from ...tables.levels import Levels
from ..values import Categorical, Site, floats, is_text, listed, scalar

Operator = Callable[[Site, Any, Any], Any]


def _unless(unknown: Array, truth: Array) -> Array:
    return np.where(unknown, np.nan, truth) if unknown.any() else truth


def _arithmetic(function: np.ufunc) -> Operator:
    return lambda site, a, b: function(floats(a), floats(b))


def _division(function: np.ufunc) -> Operator:
    """Remainders and quotients need the last digits, which a float drops from a large id."""

    def divide(site: Site, a: Any, b: Any) -> Array:
        if _holds_integers(a) and type(b) is int and 0 < b < 2**63:
            a.require_present()
            values = np.asarray(a.values)
            return function(values if values.itemsize == 8 else values.astype(np.int64), b)
        return function(floats(a), floats(b))

    return divide


def _holds_integers(value: Any) -> bool:
    return isinstance(value, Column) and value.values.dtype.kind in "iu"


def _ordering(function: np.ufunc) -> Operator:
    def compare(site: Site, a: Any, b: Any) -> Array:
        a, b = floats(a), floats(b)
        return _unless(np.isnan(a) | np.isnan(b), function(a, b))

    return compare


def _are_labels(a: Any, b: Any) -> bool:
    """Whether to match values as levels are matched: text, and ids too large for a float."""
    is_exact = _holds_integers(a) and (_holds_integers(b) or np.asarray(b).dtype.kind in "iu")
    return is_text(a) or is_text(b) or is_exact


def _is_by_row(value: Any) -> bool:
    return isinstance(value, Column | Categorical | np.ndarray)


def _present(site: Site, value: Any) -> Column:
    column = site.column(value)
    column.require_present()
    return column


def is_among(site: Site, a: Any, b: Any) -> Array:
    if isinstance(b, Column | Categorical):
        raise ValueError("%in% needs constants on its right; to compare columns, use '=='.")
    if not _are_labels(a, b):
        return _unless(np.isnan(floats(a)), np.isin(floats(a), floats(b)))
    wanted = np.array(listed("of %in%", b), dtype=object)
    return Levels.fit(Column("A compared value", wanted))[0].locate(_present(site, a).values) >= 0


def is_equal(site: Site, a: Any, b: Any) -> Array:
    if _is_by_row(b) and not _is_by_row(a):
        a, b = b, a
    if not _are_labels(a, b):
        return _ordering(np.equal)(site, a, b)
    if isinstance(b, list) and len(b) > 1:
        site.doubts.append(
            DataWarning("'==' with several values means %in% here; R recycles them. Write %in%.")
        )
    if not _is_by_row(b):
        return is_among(site, a, b)
    levels, codes = Levels.fit(_present(site, b))
    return levels.locate(_present(site, a).values) == codes


def _was_equal(site: Site, a: Column, b: Column) -> Array:
    """`==` between two columns, as models of stored format 1 were fitted: labels never match."""
    return is_equal(site, a, b) if a.is_numeric else np.zeros(site.n_rows, bool)


def negate(value: Any) -> Array:
    value = floats(value)
    return _unless(np.isnan(value), value == 0)


def _both(site: Site, a: Any, b: Any) -> Array:
    a, b = floats(a), floats(b)
    truth = (a != 0) & (b != 0)
    return _unless(truth & (pd.isna(a) | pd.isna(b)), truth)


def _either(site: Site, a: Any, b: Any) -> Array:
    return negate(_both(site, negate(a), negate(b)))


def steps(start: float, stop: float, step: float) -> list[float]:
    count = np.floor((stop - start) / step + 1e-10) + 1
    if not 1 <= count <= limits.SEQUENCE_LENGTH:
        raise ValueError(f"a sequence must have 1 to {limits.SEQUENCE_LENGTH:,} values.")
    return (start + step * np.arange(count)).tolist()


def _range(site: Site, a: Any, b: Any) -> list[float]:
    start, stop = scalar("before ':'", a), scalar("after ':'", b)
    return steps(start, stop, 1.0 if stop >= start else -1.0)


PREFIX: dict[str, Callable[[Any], Any]] = {"+": floats, "-": lambda a: -floats(a), "!": negate}
INFIX: dict[str, Operator] = {
    "+": _arithmetic(np.add),
    "-": _arithmetic(np.subtract),
    "*": _arithmetic(np.multiply),
    "/": _arithmetic(np.divide),
    **dict.fromkeys(["^", "**"], _arithmetic(np.power)),
    **dict.fromkeys(["%%", "%"], _division(np.mod)),
    **dict.fromkeys(["%/%", "//"], _division(np.floor_divide)),
    "<": _ordering(np.less),
    "<=": _ordering(np.less_equal),
    ">": _ordering(np.greater),
    ">=": _ordering(np.greater_equal),
    "==": is_equal,
    "!=": lambda site, a, b: negate(is_equal(site, a, b)),
    "== (format 1)": _was_equal,
    "%in%": is_among,
    "&": _both,
    **dict.fromkeys(["|", "||"], _either),
    ":": _range,
}
