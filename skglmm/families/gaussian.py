import numpy as np
from scipy import special

from .._utils.base import Array, Numeric
from ..links import Identity, Link
from .base import Family


class Gaussian(Family):
    """Normal responses; the dispersion is the residual variance.

    Examples
    --------
    >>> Gaussian().variance(mean=5.0, dispersion=2.0, size=4.0)
    0.5
    """

    name = "gaussian"
    canonical_link = "identity"
    dispersion_kind = "scale"
    exponential = True
    is_residual_variance = True

    def variance(self, mean: Numeric, dispersion: Numeric, size: Numeric) -> Numeric:
        return dispersion / size

    def deviance(self, y: Array, mean: Numeric, dispersion: Numeric, size: Numeric) -> Numeric:
        return (y - mean) ** 2 * (size / dispersion)

    def log_density(self, y: Array, mean: Numeric, dispersion: Numeric, size: Numeric) -> Numeric:
        return self.log_quasi_density(y, mean, dispersion, size)

    def sample(
        self, mean: Array, dispersion: Numeric, size: Numeric, rng: np.random.Generator
    ) -> Array:
        return rng.normal(mean, np.sqrt(dispersion / size))

    def cdf(self, y: Array, mean: Array, dispersion: Numeric, size: Numeric) -> Array:
        return special.ndtr((y - mean) * np.sqrt(size / dispersion))

    def is_linear(self, link: Link) -> bool:
        return type(link) is Identity

    def kernel(
        self, y: Array, eta: Array, link: Link, dispersion: Numeric, size: Numeric, order: int
    ) -> list[Array] | None:
        if not self.is_linear(link):
            return None
        residual = y - eta
        score = residual * (size / dispersion)
        residual *= score
        residual *= -0.5
        if order < 2:
            return [residual, score][: order + 1]
        curvature = np.full(eta.shape, -size / dispersion)
        return [residual, score, curvature, *[np.zeros(eta.shape)] * (order - 2)]
