"""Tests and intervals that allow for how many are made."""

from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from .._utils.base import Array
from ..calculus.special import t_cdf, t_quantile

_WIDEST = 50.0  # a wider range of normals has a probability that underflows
_SCORES = np.linspace(-14.0, 7.0, 211)


def adjusted(statistics: Array, df: Array, adjust: str | None, n_means: int = 0) -> Array:
    """Two-sided p-values of t statistics; Tukey's are for all the pairs of `n_means`."""
    p_values = 2 * t_cdf(df, -np.abs(statistics))
    count = np.isfinite(p_values).sum()
    if adjust == "tukey" and n_means > 2:
        p_values = range_tail(np.abs(statistics) * 2**0.5, n_means, _spreads(df))
    elif adjust == "bonferroni":
        p_values = p_values * count
    elif adjust == "holm":
        order = np.argsort(p_values)
        p_values[order] = np.maximum.accumulate(p_values[order] * (count - np.arange(len(order))))
    return np.minimum(p_values, 1)


def critical(level: float, df: Array, adjust: str | None = None, n_means: int = 0) -> Array:
    """How many standard errors wide each side of an interval is. Holm's are Bonferroni's."""
    most = n_means**2 if adjust == "tukey" else int(np.count_nonzero(df > 0))
    alone, jointly = (-t_quantile(df, (1 - level) / 2 / count) for count in (1, most or 1))
    if adjust != "tukey" or n_means <= 2:
        return jointly if adjust in ("bonferroni", "holm") else alone
    _, first, places = np.unique(df, return_index=True, return_inverse=True)
    low, high, spreads = alone[first], jointly[first], _spreads(df[first])
    for _ in range(40):
        middle = (low + high) / 2
        is_wide = range_tail(middle * 2**0.5, n_means, spreads) < 1 - level
        low, high = np.where(is_wide, low, middle), np.where(is_wide, middle, high)
    return high[places]


def _spreads(df: Array) -> Array:
    """The estimated over the true standard deviation, by (row, normal score)."""
    values, places = np.unique(np.minimum(df, 1e12), return_inverse=True)
    shape, tail = values[:, None] / 2, special.ndtr(-np.abs(_SCORES))
    sides = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
    return np.sqrt(np.where(_SCORES < 0, *sides) / shape)[places]


def range_tail(q: Array, k: int, spreads: Array) -> Array:
    """P(the studentised range of k means > q). scipy's takes up to 0.1 s for each value."""
    tails = np.exp(_log_tail(k)(np.minimum(q[:, None] * spreads, _WIDEST)))
    return tails @ special.softmax(-(_SCORES**2) / 2)


@cache
def _log_tail(k: int) -> CubicSpline:
    """log P(the range of k standard normals > w), by integrating over the largest of them."""
    w, z = _WIDEST * np.linspace(0, 1, 600) ** 2, np.linspace(-9, 9 + _WIDEST / 2, 800)[:, None]
    top = special.log_ndtr(z)
    with np.errstate(divide="ignore"):
        is_outside = -np.expm1((k - 1) * np.log1p(-np.exp(special.log_ndtr(z - w) - top)))
    density = special.softmax((k - 1) * top - z * z / 2)
    return CubicSpline(w, np.log((density * is_outside).sum(0)))
