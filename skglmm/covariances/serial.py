"""Correlations that fade with time."""

import numpy as np

from .._utils.base import Array
from .._utils.parameter import Parameter
from .base import Covariance

_WIDEST_GAP = 1e5  # beyond it, rho is too near 1 to keep its digits


def _usual_gap(coordinates: Array) -> float:
    return float(np.median(np.diff(coordinates[0]))) if coordinates.shape[1] > 1 else 1.0


class AR1(Covariance):
    """``ar1(t | g)``: an effect for each whole-number time, with the correlation ρ^|Δt|.

    Examples
    --------
    >>> AR1().correlation(np.zeros((1, 1)), np.array([[1.0, 3.0]]), -0.5)
    array([-0.5  , -0.125])
    """

    name = "ar1"
    n_coordinates, is_markov = 1, True

    def parameters(self, coordinates: Array) -> list[Parameter]:
        if (gap := _usual_gap(coordinates)) > _WIDEST_GAP:
            raise ValueError(
                f"Under ar1(), rho is the correlation at a distance of 1, but these times are "
                f"about {gap:.3g} apart. Give them as dates or in a larger unit, or use ou()."
            )
        start = 0.5 ** (1 / gap)
        return [Parameter("rho", lowest=-1.0, highest=1.0, start=start, simplest=1.0)]

    def correlation(self, a: Array, b: Array, *values: float) -> Array:
        return values[0] ** np.abs(a[0] - b[0])

    def correlation_slopes(self, a: Array, b: Array, *values: float) -> list[Array]:
        lags = np.abs(a[0] - b[0])
        return [lags * values[0] ** np.maximum(lags - 1, 0)]

    def check_coordinates(self, coordinates: Array) -> None:
        if len(odd := coordinates[coordinates != np.rint(coordinates)]):
            raise ValueError(
                f"its times must be whole numbers or whole days, and one is {float(odd[0])}. For "
                "any times, use ou() in the place of ar1()"
            )


class OrnsteinUhlenbeck(Covariance):
    """``ou(t | g)``: an effect for each time, with the correlation exp(-|Δt| / range).

    Examples
    --------
    >>> OrnsteinUhlenbeck().correlation(np.zeros((1, 1)), np.array([[0.5, 2.0]]), 2.0).round(2)
    array([0.78, 0.37])
    """

    name = "ou"
    n_coordinates, is_markov = 1, True

    def parameters(self, coordinates: Array) -> list[Parameter]:
        return [Parameter("range", lowest=0.0, start=2 * _usual_gap(coordinates), simplest=np.inf)]

    def correlation(self, a: Array, b: Array, *values: float) -> Array:
        return np.exp(-np.abs(a[0] - b[0]) / values[0])
