"""Loops over the rows, for the commonest densities. Callers use NumPy where `loops` is None."""

from math import prod
from typing import NamedTuple

import numpy as np

from .. import kernels
from .._utils.base import Array, Numeric
from .blocks import lined

DENSITIES = ("poisson log", "binomial logit", "gamma log", "negative binomial log")


class Density(NamedTuple):
    """Rows whose log density is `weight` times one of DENSITIES, as their families' `kernel`.

    The dispersion is the negative binomial's shape, and divides the weight of the others.
    """

    name: str
    y: Array
    weight: Numeric
    dispersion: float

    @property
    def has_shape(self) -> bool:
        return self.name == "negative binomial log"

    @property
    def arguments(self) -> tuple[Array, Array | None, tuple[int, float, float]]:
        y, own, scale = lined(self.y), None, self.weight
        if isinstance(scale, np.ndarray) and scale.ndim:
            own, scale = lined(scale, len(y)), 1.0
        scale = scale if self.has_shape else scale / self.dispersion
        return y, own, (DENSITIES.index(self.name), scale, self.dispersion)

    def in_dispersion(self, slope: Numeric) -> Numeric:
        """The loops give the slope in a shape, or else in the logarithm of the weight."""
        return slope if self.has_shape else slope / -self.dispersion


def terms(density: Density, eta: Array, order: int) -> list[Array]:
    """Each row's log density and its first `order` derivatives, at most four."""
    (y, own, numbers), count = density.arguments, (2, 2, 4, 4, 5)[order]
    lines = lined(eta.reshape(prod(eta.shape[:-1]), len(y)))
    kernels.loops.row_terms(y, own, lines, out := np.empty((count, *lines.shape)), *numbers)
    return list(out[: order + 1].reshape(order + 1, *eta.shape))


class Approximation(NamedTuple):
    u: Array  # the modes, by (effect, level)
    value: float
    in_fixed: Array
    in_root: Array
    in_dispersion: float
    decrement: float
    fit: float  # the rows' part of the value
    rounding: float  # |scores| |eta|


def laplace(
    density: Density,
    x: Array,
    offset: Numeric,
    z: Array | None,
    starts: Array,
    *,
    fixed: Array,
    root: Array,
    u: Array,
    tolerance: float,
) -> Approximation | None:
    """h(û) - ½ log det D and its gradient, for one sorted factor with standard normal effects.

    The modes are sought from `u`, to a Newton decrement of `tolerance` for each level. None if
    they are not found, or there are over eight effects.
    """
    (y, own, numbers), u = density.arguments, u.copy()
    if not np.ndim(offset):
        offset = np.full(len(y), offset) if offset else None
    in_fixed, in_root, sums = np.zeros(len(fixed)), np.zeros(root.shape), np.zeros(6)
    found = kernels.loops.laplace(
        x, y, own, offset, z, starts, fixed, root, u, in_fixed, in_root, sums, *numbers, tolerance
    )
    value, fit, decrement, scores, etas, slope = sums.tolist()
    if not (found and abs(value) < np.inf):
        return None
    slope = density.in_dispersion(slope)
    return Approximation(u, value, in_fixed, in_root, slope, decrement, fit, (scores * etas) ** 0.5)


def integrate(
    density: Density,
    eta: Array,
    z: Array | None,
    starts: Array,
    *,
    loadings: Array,
    nodes: Array,
    log_weights: Array,
) -> tuple[Array, Array, Array, Array]:
    """As `RowLikelihood.integrate`, with the dispersion's slope as the last."""
    (y, own, numbers), mass = density.arguments, np.array(log_weights, order="C")
    scores = np.empty((len(nodes), len(loadings), len(starts) - 1))
    residual, slope = np.zeros(len(y)), np.zeros(len(starts) - 1)
    kernels.loops.integrate(
        y,
        own,
        eta,
        z,
        starts,
        lined(loadings),
        lined(nodes),
        mass,
        scores,
        residual,
        slope,
        *numbers,
    )
    return mass, scores, residual, density.in_dispersion(slope)
