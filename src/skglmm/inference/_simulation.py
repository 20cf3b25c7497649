"""Draws responses from a fitted model."""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Array, Numeric
from ..engine.block import rows_of
from ..model.fitted import Model
from ..model.prediction import Prediction
from ._intervals import require_distribution


@dataclass
class Simulator:
    model: Model
    eta: Array  # with the effects of known levels
    size: Numeric
    # For each grouping factor: which fresh level each row has, and its values (zero if known).
    fresh: dict[int, tuple[Array, Array]]

    @classmethod
    def of(cls, prediction: Prediction) -> "Simulator":
        model, fresh = prediction.model, {}
        require_distribution(model, "Simulation", "sample")
        for factor, (codes, values) in enumerate(
            zip(prediction.codes, prediction.values, strict=True)
        ):
            if (codes < 0).any():
                fresh[factor] = (
                    model.spec.groupings[factor].identities(prediction.table),
                    values * (codes < 0),
                )
        return cls(model, prediction.eta, prediction.size, fresh)

    def take(self, rows: Array) -> "Simulator":
        fresh = {
            factor: (codes[rows], values[:, rows]) for factor, (codes, values) in self.fresh.items()
        }
        return replace(self, eta=self.eta[rows], size=rows_of(self.size, rows), fresh=fresh)

    def draw(self, n_samples: int, rng: np.random.Generator) -> Array:
        """Responses per trial, by (sample, row)."""
        model, eta = self.model, np.tile(self.eta, (n_samples, 1))
        for term, law in zip(model.spec.terms, model.laws, strict=True):
            if term.factor in self.fresh:
                codes, values = self.fresh[term.factor]
                root = model.roots[term.factor][term.span, term.span]
                effects = law._sample(root, (n_samples, int(codes.max()) + 1), rng)
                for effect, value in zip(effects, values[term.span], strict=True):
                    eta += effect[:, codes] * value
        low, high = model.family.mean_range
        mean = np.clip(model.link.inverse(eta), low + 1e-300, min(high, 1e300))
        return model.family.sample(mean, model.dispersion, self.size, rng)
