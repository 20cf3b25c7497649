"""Residuals of the rows about their predicted means."""

import numpy as np
from scipy import special

from .._base import Array
from ..formula.response import Response
from ..model.prediction import Prediction
from ._intervals import eta_quantiles, require_distribution

_KINDS = ("response", "pearson", "deviance", "quantile")
_SCORES = np.linspace(-5.0, 5.0, 61)


def residuals(
    prediction: Prediction, observed: Response, kind: str, rng: np.random.Generator
) -> Array:
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _KINDS))}; got {kind!r}.")
    family, dispersion, y = prediction.model.family, prediction.model.dispersion, observed.y
    if kind == "response":
        return (y - prediction.mean()) * prediction.trials
    mean, size = prediction.inner_mean(), prediction.size
    if kind == "pearson":
        values = (y - mean) / np.sqrt(family.variance(mean, dispersion, size))
    elif kind == "deviance":
        values = np.sign(y - mean) * np.sqrt(
            np.maximum(family.deviance(y, mean, dispersion, size), 0)
        )
    else:
        values = _quantile_residuals(prediction, y, mean, rng)
    return values * (observed.trials > 0)


def _quantile_residuals(
    prediction: Prediction, y: Array, mean: Array, rng: np.random.Generator
) -> Array:
    model, size = prediction.model, np.broadcast_to(prediction.size, y.shape)[:, None]
    require_distribution(model, "A quantile residual", "cdf")
    means, weights = mean[:, None], np.ones(1)
    if prediction.unknown:  # a new group's response has the mixture's distribution
        low, high = model.family.mean_range
        mixture = np.clip(
            prediction.inverse(eta_quantiles(prediction, _SCORES)), low + 1e-150, high - 1e-16
        )
        means = np.where(prediction.is_new[:, None], mixture, means)
        weights = special.softmax(-(_SCORES**2) / 2)
    probability = model.family.cdf(y[:, None], means, model.dispersion, size) @ weights
    if model.family.discrete:
        below = model.family.cdf(y[:, None] - 1 / size, means, model.dispersion, size) @ weights
        probability = below + rng.random(len(y)) * (probability - below)
    return special.ndtri(np.clip(probability, 1e-16, 1 - 1e-16))
