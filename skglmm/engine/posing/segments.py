"""The named parts of the parameter vector."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._utils.base import Array
from .design import Term
from .scaling import EffectScaling, Scaling


@dataclass(eq=False)
class Segment:
    """Consecutive parameters with one meaning. Each method takes only its own, as `theta`.

    Attributes
    ----------
    name : str
        "fixed", "covariance 0", "covariance 1", …, or that of a family's parameter.
    start, units : ndarray
        Starting values, and a typical size of each parameter.

    Examples
    --------
    >>> from skglmm.testing import make_problem
    >>> [segment.name for segment in make_problem("gaussian").layout.segments]
    ['fixed', 'covariance 0', 'dispersion']
    """

    name: str
    start: Array
    units: Array

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.start)

    @property
    def n_reported(self) -> int:
        """The length of `values`."""
        return self.size

    def values(self, theta: Array) -> Array:
        """What is reported, in the user's units."""
        raise NotImplementedError

    def jacobian(self, theta: Array) -> Array:
        """The slopes of `values`, by (value, parameter)."""
        raise NotImplementedError

    def parameters(self, values: Array) -> Array:
        """The inverse of `values`, up to the signs of the scales."""
        raise NotImplementedError

    def heads(self) -> Array:
        """Its boundary: for each parameter, the scale whose zero leaves it idle, or else -1."""
        return np.full(self.size, -1)

    def bend(self, theta: Array, gradient: Array, absolute: bool) -> Array:
        """The part of a function's Hessian that is due to `values` being curved in theta."""
        return np.zeros((self.size, self.size))

    def reach(self, theta: Array) -> Array:
        """How far each parameter may move in one step."""
        return np.abs(theta) + 0.5 * self.units

    def floor(self, theta: Array) -> Array:
        """The least size at which each parameter still matters, on the scale of `units`."""
        return self.units

    def wald_bounds(self, values: Array, margins: Array) -> Array:
        """values + margins, by (value, side), on a scale where they stay in range."""
        return values[:, None] + margins


@dataclass(eq=False)
class Coefficients(Segment):
    """The coefficients of standardised columns."""

    scaling: Scaling
    is_unitless: bool  # whether the predictor is, so that a long step is a wild one

    @property
    def n_reported(self) -> int:
        return len(self.scaling.basis)

    def values(self, theta: Array) -> Array:
        return self.scaling.coefficients(theta)

    def jacobian(self, theta: Array) -> Array:
        return self.scaling.uncentred(self.scaling.basis)

    def parameters(self, values: Array) -> Array:
        return self.scaling.internal(values)

    def reach(self, theta: Array) -> Array:
        return 4 + np.abs(theta) / 2 if self.is_unitless else np.full(self.size, np.inf)


@dataclass(eq=False)
class TermCovariance(Segment):
    """The parameters of one term's covariance, reported as c M ΛΛ' M' for the user's columns."""

    term: Term
    scaling: EffectScaling  # holds M
    per_variance: float  # c, which the law of the effects sets

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return self.term.covariance.reported(self.term.size)

    @property
    def n_reported(self) -> int:
        return len(self.pairs)

    def root(self, theta: Array) -> Array:
        return self.term.covariance.root(theta, self.term.size)

    def root_slopes(self, theta: Array) -> Array:
        return self.term.covariance.root_slopes(theta, self.term.size)

    def values(self, theta: Array) -> Array:
        root, (a, b) = self.scaling.mapping @ self.root(theta), np.transpose(self.pairs)
        return self.per_variance * (root @ root.T)[a, b]

    def jacobian(self, theta: Array) -> Array:
        mapping, (a, b) = self.scaling.mapping, np.transpose(self.pairs)
        halves = mapping @ self.root_slopes(theta) @ (mapping @ self.root(theta)).T
        return self.per_variance * (halves[:, a, b] + halves[:, b, a]).T

    def parameters(self, values: Array) -> Array:
        mapping, (a, b) = self.scaling.mapping, np.transpose(self.pairs)
        covariance = np.zeros(mapping.shape)
        covariance[a, b] = covariance[b, a] = values / self.per_variance
        inner = np.linalg.solve(mapping, np.linalg.solve(mapping, covariance).T)
        return self.term.covariance.parameters(inner)

    def heads(self) -> Array:
        return self.term.covariance.heads(self.term.size)

    def bend(self, theta: Array, gradient: Array, absolute: bool) -> Array:
        return self.term.covariance.bend(theta, gradient, self.term.size, absolute)

    def wald_bounds(self, values: Array, margins: Array) -> Array:
        is_variance, values = np.equal(*np.transpose(self.pairs))[:, None], values[:, None]
        return np.where(is_variance, values * np.exp(margins / values), values + margins)

    def scaled_start(self, scale: float, correlation: float = 0.0) -> Array:
        """Parameters that give every standardised effect about this standard deviation."""
        return self.term.covariance.start(np.full(self.term.size, scale), correlation)


@dataclass(eq=False)
class FamilyParameter(Segment):
    """One number r, for the value lowest + r², or lowest + (highest - lowest) r² / (1 + r²)."""

    lowest: float
    highest: float
    is_scale: bool  # of the variance; it then never rests on `lowest`, and moves by ratios

    @classmethod
    def starting_at(
        cls, name: str, value: float, bounds: tuple[float, float], is_scale: bool
    ) -> "FamilyParameter":
        segment = cls(name, np.zeros(1), np.zeros(1), *bounds, is_scale=is_scale)
        segment.start = segment.units = segment.parameters(np.array([value]))
        return segment

    def value(self, r: float) -> float:
        if self.highest == np.inf:
            return self.lowest + r * r
        return self.lowest + (self.highest - self.lowest) * r * r / (1 + r * r)

    def slope(self, r: float) -> float:
        if self.highest == np.inf:
            return 2 * r
        return 2 * (self.highest - self.lowest) * r / (1 + r * r) ** 2

    def values(self, theta: Array) -> Array:
        return np.array([self.value(theta[0])])

    def jacobian(self, theta: Array) -> Array:
        return np.array([[self.slope(theta[0])]])

    def parameters(self, values: Array) -> Array:
        excess = np.maximum(values - self.lowest, 0.0)
        return np.sqrt(excess if self.highest == np.inf else excess / (self.highest - values))

    def heads(self) -> Array:
        return np.zeros(1, int)

    def bend(self, theta: Array, gradient: Array, absolute: bool) -> Array:
        (r,) = theta
        slope = gradient[0] / r if r else 0.0
        turn = 1.0 if self.highest == np.inf else (1 - 3 * r * r) / (1 + r * r)
        return np.array([[abs(slope) if absolute else slope * turn]])

    def reach(self, theta: Array) -> Array:
        if not self.is_scale:
            return super().reach(theta)
        return 0.75 * np.abs(theta) if theta[0] else self.units

    def floor(self, theta: Array) -> Array:
        return np.zeros(1) if self.is_scale and theta[0] else self.units

    def wald_bounds(self, values: Array, margins: Array) -> Array:
        if self.lowest < 0:
            return values + margins
        if self.highest == np.inf:
            return values * np.exp(margins / values)
        share = values / self.highest
        return self.highest * special.expit(special.logit(share) + margins / (values * (1 - share)))

    def extremes(self, theta: Array) -> tuple[Array, Array]:
        """Starts that give the rows much of the variation, and little."""
        if self.is_scale:
            return 2 * np.abs(theta) + self.units, self.units / 10
        return 4 * self.units, self.units / 4
