"""A Matérn term for skglmm: ``matern(x + y | 1)``."""

from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

import skglmm
from skglmm.covariances import Covariance, Parameter

__all__ = ["Matern"]

_SMOOTHNESS = Parameter("smoothness", lowest=0.1, highest=10.0, start=1.0)
# Beyond these scaled distances the correlation is taken to be 1 and 0.
_NEAREST, _FURTHEST = 1e-25, 200.0
_KNOTS = 40_000


class Matern(Covariance):
    """The correlation 2¹⁻ᵛ zᵛ Kᵥ(z) / Γ(ν) at the distance d, where z = √(2ν) d / range.

    Parameters
    ----------
    smoothness : float, optional
        ν, which is estimated by default. At 0.5 the correlation is exp(-d / range).
    """

    name = "matern"
    n_coordinates = 2
    max_sites = 3_000

    def __init__(self, smoothness: float | None = None) -> None:
        self.smoothness = smoothness

    def parameters(self, coordinates: Any) -> list[Parameter]:
        extent = float(np.hypot(*np.ptp(coordinates, axis=1))) or 1.0
        reach = Parameter("range", lowest=0.0, start=extent / 8, simplest=np.inf)
        if self.smoothness is None:
            return [reach, _SMOOTHNESS]
        if not (isinstance(self.smoothness, int | float) and 0 < self.smoothness <= 10):
            raise ValueError(
                "The smoothness of matern() must be above 0 and at most 10, or None to estimate "
                f"it; got {self.smoothness!r}."
            )
        return [reach]

    def correlation(self, a: Any, b: Any, *values: float) -> Any:
        nu = self.smoothness or values[1]
        z = np.hypot(a[0] - b[0], a[1] - b[1]) * (np.sqrt(2 * nu) / values[0])
        inside = np.clip(z, _NEAREST, _FURTHEST)
        correlation = (_interpolated if z.size > _KNOTS else _matern)(inside, nu)
        return np.where(z > _NEAREST, correlation, 1.0)

    def contains(self, other: Covariance) -> bool:
        return isinstance(other, Matern) and self.smoothness in (None, other.smoothness)


def _matern(z: Any, nu: float) -> Any:
    return 2 * (z / 2) ** nu * special.kv(nu, z) / special.gamma(nu)


def _interpolated(z: Any, nu: float) -> Any:
    """`_matern` within 1e-12, by a spline in log z. Its knots are even, so none is searched for."""
    knots, step = np.linspace(np.log(_NEAREST), np.log(_FURTHEST), _KNOTS, retstep=True)
    cubic, square, slope, level = CubicSpline(knots, _matern(np.exp(knots), nu)).c
    logs = np.log(z)
    piece = np.minimum((logs - knots[0]) / step, _KNOTS - 2).astype(np.intp)
    rest = logs - knots[piece]
    return ((cubic[piece] * rest + square[piece]) * rest + slope[piece]) * rest + level[piece]


@skglmm.hookimpl
def skglmm_covariances() -> dict[str, type[Covariance]]:
    return {"matern": Matern}
