"""Effects with a variance each, whose correlations follow a pattern."""

import numpy as np
from scipy.linalg import solve_toeplitz

from .._utils.base import Array
from .._utils.parameter import Parameter
from .base import Covariance
from .triangular import Diagonal


class CompoundSymmetry(Covariance):
    """``cs(0 + f | g)``: one correlation for all pairs of effects.

    Examples
    --------
    >>> CompoundSymmetry().correlation(np.zeros((1, 1)), np.array([[0.0, 1.0, 2.0]]), 0.3)
    array([1. , 0.3, 0.3])
    """

    name = "cs"

    def parameters(self, coordinates: Array) -> list[Parameter]:
        others = coordinates.shape[1] - 1
        return [Parameter("rho", -1 / others, 1.0, start=0.3, simplest=1.0)] if others else []

    def correlation(self, a: Array, b: Array, *values: float) -> Array:
        return np.where(a[0] == b[0], 1.0, values[0] if values else 0.0)

    def contains(self, other: Covariance) -> bool:
        return isinstance(other, Diagonal | CompoundSymmetry)


class Toeplitz(Covariance):
    """``toep(0 + f | g)``: one correlation for each distance between the effects' positions.

    The search moves the partial autocorrelations, for which every matrix is a valid one.

    Examples
    --------
    >>> Toeplitz().correlation(np.zeros((1, 1)), np.array([[0.0, 1.0, 2.0]]), 0.6, 0.1)
    array([1. , 0.6, 0.1])
    """

    name = "toep"

    def parameters(self, coordinates: Array) -> list[Parameter]:
        lags = range(1, coordinates.shape[1])
        return [Parameter(f"rho{lag}", -1.0, 1.0, start=0.3 * (lag == 1)) for lag in lags]

    def correlation(self, a: Array, b: Array, *values: float) -> Array:
        return np.array([1.0, *values])[np.abs(a[0] - b[0]).astype(np.intp)]

    def constrained(self, values: Array) -> Array:
        """Durbin and Levinson's recursion."""
        correlations, weights, left = np.empty(0), np.empty(0), 1.0
        for partial in values:
            correlations = np.append(correlations, weights @ correlations[::-1] + partial * left)
            weights = np.append(weights - partial * weights[::-1], partial)
            left *= 1 - partial**2
        return correlations

    def unconstrained(self, values: Array) -> Array:
        column = np.append(1 + 1e-12, values)  # a singular pattern then has a solution too
        lags = range(1, len(column))
        return np.array([solve_toeplitz(column[:lag], column[1 : lag + 1])[-1] for lag in lags])

    def contains(self, other: Covariance) -> bool:
        return isinstance(other, Diagonal | CompoundSymmetry | Toeplitz)
