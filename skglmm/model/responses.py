"""The law of each row's response, given its linked mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._utils.base import Array, Numeric
from ..engine.posing.block import rows_of
from ..engine.posing.family_segments import Formulas
from ..engine.posing.means import simplest
from ..families import Family, WithZeros
from .fitted import Model


@dataclass
class Responses:
    """A family at a model's estimates, with whatever of it differs by row."""

    family: Family
    dispersion: Numeric
    size: Numeric

    @classmethod
    def of(cls, model: Model, formulas: Formulas, size: Numeric) -> "Responses":
        return cls(*model.layout.family_at(model.parameters, model.family, formulas), size)

    def take(self, rows: Any) -> "Responses":
        """At any index of the rows, such as ``np.s_[rows, None]`` for several means in each."""
        family = self.family
        if isinstance(family, WithZeros):
            family = family.given(zero=rows_of(family.zero, rows))
        return Responses(family, rows_of(self.dispersion, rows), rows_of(self.size, rows))

    @property
    def zero(self) -> Numeric:
        """The extra probability of a zero."""
        return special.expit(self.family.zero) if isinstance(self.family, WithZeros) else 0.0

    @property
    def has_steps(self) -> bool:
        """Whether some responses have a probability, and not a density."""
        return self.family.discrete or self.family.has_zeros

    def just_below(self, y: Array) -> Array:
        """Where the distribution function is the probability of less than y."""
        return y - 1 / self.size if self.family.discrete else np.where(y == 0, -1e-300, y)

    def mean(self, linked: Array) -> Array:
        return self.family.response_mean(linked, self.dispersion, self.size)

    def variance(self, linked: Array) -> Array:
        """Where tails are too heavy for one, that of the family without them."""
        variance = self.family.variance(linked, self.dispersion, self.size)
        if self.family.is_simple or np.isfinite(variance).all():
            return variance
        return np.where(np.isfinite(variance), variance, self.core_variance(linked))

    def core_variance(self, linked: Array) -> Array:
        """The variance without extra zeros or heavy tails."""
        return simplest(self.family).variance(linked, self.dispersion, self.size)

    def deviance(self, y: Array, mean: Array) -> Array:
        """Unlike the others, it takes the mean of the response."""
        return self.family.deviance(y, mean, self.dispersion, self.size)

    def log_density(self, y: Array, linked: Array) -> Array:
        return self.family.log_density(y, linked, self.dispersion, self.size)

    def cdf(self, y: Array, linked: Array) -> Array:
        return self._by_dispersion(
            lambda own, *rows: own.family.cdf(*rows, own.dispersion, own.size), y, linked
        )

    def sample(self, linked: Array, rng: np.random.Generator) -> Array:
        return self._by_dispersion(
            lambda own, at: own.family.sample(at, own.dispersion, own.size, rng), linked
        )

    def _by_dispersion(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """A family may be written for one dispersion at a time."""
        try:
            return function(self, *arrays)
        except (TypeError, ValueError):
            if not np.ndim(self.dispersion):
                raise
        shape = np.broadcast_shapes(self.dispersion.shape, *(own.shape for own in arrays))
        rows = np.broadcast_to(
            np.arange(self.dispersion.size).reshape(self.dispersion.shape), shape
        )
        result, flat = np.empty(shape), self.take(np.nonzero(np.ones(self.dispersion.shape)))
        for value in np.unique(self.dispersion):
            own = flat.take(rows[(cells := flat.dispersion[rows] == value)])
            own.dispersion = float(value)
            result[cells] = function(own, *(np.broadcast_to(a, shape)[cells] for a in arrays))
        return result
