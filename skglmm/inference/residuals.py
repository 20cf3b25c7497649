"""Residuals of the rows about their predicted means."""

import numpy as np
from scipy import special

from .._utils.arguments import check_choice
from .._utils.base import Array
from ..formula.response import Response
from ..model.prediction import Prediction
from .checks import DrawnRows
from .intervals import require_distribution
from .mixture import Mixture


def residuals(
    prediction: Prediction, observed: Response, kind: str, rng: np.random.Generator
) -> Array:
    """For "simulated", the prediction is the marginal one."""
    check_choice("kind", kind, ("response", "pearson", "deviance", "quantile", "simulated"))
    if kind == "simulated":
        return DrawnRows.of(prediction, observed, 1.0, rng).uniform(rng)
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
    model, size = prediction.model, np.broadcast_to(prediction.size, y.shape)
    require_distribution(model, "A quantile residual", "cdf")
    new = np.flatnonzero(prediction.is_new)
    mixture = Mixture.of(prediction).take(new) if len(new) else None

    def cdf(at: Array) -> Array:
        values = model.family.cdf(at, mean, model.dispersion, size)
        if mixture is not None:  # a new group's response has the mixture's distribution
            values[new] = mixture.cdf(at[new])
        return values

    probability = cdf(y)
    if model.family.discrete:
        below = cdf(y - 1 / size)
        probability = below + rng.random(len(y)) * (probability - below)
    return special.ndtri(np.clip(probability, 1e-16, 1 - 1e-16))
