"""Sums over the number of claims in a Poisson sum of gamma variables.

The terms that count lie in a bell about some number j. Where the bell is wide, every few of them
give the whole sum to rounding, as in the trapezoid rule, so the cost does not grow with j.
"""

import numpy as np
from scipy import special

from .._utils.base import Array, Numeric
from .taylor import Series, value_of

_REACH = 8.5  # standard deviations on each side
_NODES_PER_DEVIATION = 1.3
_CHUNK = 2048
_TABLE = 5000  # numbers of claims up to which log Γ is looked up


def _window(centre: Array, sd: Array, finest: Array) -> tuple[Array, Array]:
    """Numbers from 1 up that cover each bell, by (node, row), and the stride between them."""
    stride = np.maximum(np.floor(finest / _NODES_PER_DEVIATION), 1)
    first = np.maximum(np.floor(centre - _REACH * sd) - 1, 1)
    stride = np.where(first > 1, stride, 1.0)
    # Its upper tail is the longer.
    count = ((centre + _REACH * sd + 2 + 12 * np.minimum(sd**0.5, 1) - first) / stride).max()
    return first + stride * np.arange(int(count) + 1)[:, None], stride


def log_compound_series(z: Numeric, shape: Numeric) -> Numeric:
    """log Σ exp(j z) / (j! Γ(j shape)) over j ≥ 1; with its slope, if an argument is a series."""
    series = [own for own in (z, shape) if isinstance(own, Series)]
    if any(own.order > 1 for own in series):
        raise TypeError("only the first derivative is known")
    at, a = np.asarray(value_of(z), float), float(value_of(shape))
    distinct, places = np.unique(at, return_inverse=True)  # in order, so that neighbours are alike
    chunks = np.array_split(distinct, len(distinct) // _CHUNK + 1)
    value, in_z, in_shape = np.hstack([_series(own, a) for own in chunks])[
        :, places.reshape(at.shape)
    ]
    if not series:
        return value
    return value + in_z * (z - at) + in_shape * (shape - a)


def _series(z: Array, shape: float) -> Array:
    centre = np.exp((z - shape * np.log(shape)) / (1 + shape))
    if not (centre < 1e15).all():
        return np.full((3, len(z)), np.nan)
    sd = np.sqrt(centre / (1 + shape))
    j, stride = _window(centre, sd, sd)
    is_small = j[-1].max() < _TABLE
    known, places = (
        (np.arange(1.0, j[-1].max() + 1), j.astype(np.intp) - 1) if is_small else (j, ...)
    )
    logs = j * z - (special.gammaln(known + 1) + special.gammaln(known * shape))[places]
    terms = np.exp(logs - (peak := logs.max(0)))
    total, weighted = terms.sum(0), terms * j
    in_shape = -(weighted * special.digamma(known * shape)[places]).sum(0)
    return np.array([peak + np.log(total * stride), weighted.sum(0) / total, in_shape / total])


def compound_cdf(x: Array, rate: Numeric, shape: float) -> Array:
    """The probability that a Poisson(rate) number of gamma(shape) variables sum to at most x."""
    x, rate = np.broadcast_arrays(x, np.minimum(rate, 1e15))
    total = np.empty(x.size)
    for rows in np.array_split(np.argsort(rate, axis=None), x.size // _CHUNK + 1):
        own, tops = rate.flat[rows], x.flat[rows]
        j, stride = _window(own, np.sqrt(own), np.sqrt(own / (1 + shape)))
        chances = np.exp(special.xlogy(j, own) - own - special.gammaln(j + 1)) * stride
        below, counts = np.zeros(j.shape), chances > 1e-15
        below[counts] = special.gammainc(j[counts] * shape, np.broadcast_to(tops, j.shape)[counts])
        total[rows] = (np.exp(-own) + (chances * below).sum(0)) / (np.exp(-own) + chances.sum(0))
    return total.reshape(x.shape)
