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
_KNOTS = np.linspace(np.log(_NEAREST), np.log(_FURTHEST), 40_000)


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
        if z.size > len(_KNOTS):  # Bessel functions are slow, and this spline is good to 1e-12
            correlation = CubicSpline(_KNOTS, _matern(np.exp(_KNOTS), nu))(np.log(inside))
        else:
            correlation = _matern(inside, nu)
        return np.where(z > _NEAREST, correlation, 1.0)

    def contains(self, other: Covariance) -> bool:
        return isinstance(other, Matern) and self.smoothness in (None, other.smoothness)


def _matern(z: Any, nu: float) -> Any:
    return 2 * (z / 2) ** nu * special.kv(nu, z) / special.gamma(nu)


@skglmm.hookimpl
def skglmm_covariances() -> dict[str, type[Covariance]]:
    return {"matern": Matern}
