"""Constants: lists, and summaries of the training rows, which new rows do not change."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from ..._utils.base import Array
from ..values import Site, flag, floats, listed, numbers, scalar, whole
from .operators import steps


def _remembered(site: Site, x: Any, na_rm: Any, axis: Any, summary: Callable[[Array], Any]) -> Any:
    if "value" not in site.state:
        if axis is not None and scalar("axis", axis) != 0:
            raise ValueError("the argument axis can only be 0.")
        values = np.ravel(floats(x))
        values = values[~np.isnan(values)] if flag("na.rm", na_rm) else values
        site.state["value"] = np.asarray(summary(values), dtype=float).tolist()
    return site.state["value"]


def _summary(function: Callable[[Array], Any]) -> Callable[..., Any]:
    def summarize(site: Site, x: Any, *, na_rm: Any = False, axis: Any = None) -> Any:
        return _remembered(site, x, na_rm, axis, function)

    return summarize


def _spread(function: Callable[..., Any], default_ddof: int) -> Callable[..., Any]:
    def spread(
        site: Site, x: Any, *, ddof: Any = default_ddof, na_rm: Any = False, axis: Any = None
    ) -> Any:
        return _remembered(site, x, na_rm, axis, lambda v: function(v, ddof=scalar("ddof", ddof)))

    return spread


def mean(site: Site, x: Any, trim: Any = 0, *, na_rm: Any = False, axis: Any = None) -> float:
    def trimmed(values: Array) -> float:
        share = scalar("trim", trim)
        if not 0 <= share <= 0.5:
            raise ValueError("the argument trim must lie between 0 and 0.5.")
        if not share or np.isnan(values).any():
            return values.mean()
        return float(np.median(values) if share == 0.5 else stats.trim_mean(values, share))

    return _remembered(site, x, na_rm, axis, trimmed)


def quantile(
    site: Site, x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: Any = False
) -> Any:
    shares = np.squeeze(floats(listed("probs", probs)))
    return _remembered(site, x, na_rm, None, lambda values: np.quantile(values, shares))


def combine(*items: Any) -> list[Any]:
    """R's c(), which flattens."""
    parts = (item if item is None else numbers(item) for item in items)
    return [value for part in parts for value in np.ravel(np.array(part, dtype=object)).tolist()]


def seq(from_: Any, to: Any, by: Any = None, *, length_out: Any = None) -> list[float]:
    start, stop = scalar("from", from_), scalar("to", to)
    if length_out is None:
        return steps(start, stop, np.copysign(1, stop - start) if by is None else scalar("by", by))
    if by is not None:
        raise ValueError("give the argument by or length.out, not both.")
    return np.linspace(start, stop, len(steps(1, whole("length.out", length_out), 1))).tolist()


SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": mean,
    "median": _summary(np.median),
    "min": _summary(np.min),
    "max": _summary(np.max),
    "sum": _summary(np.sum),
    "range": _summary(lambda values: [values.min(), values.max()]),
    "IQR": _summary(stats.iqr),
    "quantile": quantile,
    "sd": _spread(np.std, 1),
    "std": _spread(np.std, 1),
    "var": _spread(np.var, 1),
    "np.std": _spread(np.std, 0),
    "np.var": _spread(np.var, 0),
}
VECTORS: dict[str, Callable[..., Any]] = {"c": combine, "seq": seq}
