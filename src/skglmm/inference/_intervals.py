"""Intervals for the mean of a row, and for a new response in it."""

import numpy as np
from scipy import special

from .._arguments import check_level
from .._base import Array
from .._threads import parallel_map
from ..model.fitted import Model
from ..model.prediction import Prediction

_SCORES = np.linspace(-5.0, 5.0, 101)
_CHUNK_ROWS = 2048


def require_distribution(model: Model, purpose: str, needs: str) -> None:
    family = model.family
    if not family.has_likelihood:
        raise ValueError(
            f"{purpose} needs a distribution, and family={family.label!r} gives only a mean and a "
            "variance. Fit a family with a likelihood, such as negative_binomial or beta_binomial."
        )
    if not family._defines(needs):
        raise ValueError(
            f"{purpose} needs the family's {needs}(), which {family.label!r} does not define."
        )


def predict_interval(prediction: Prediction, level: float, kind: str) -> Array:
    check_level(level)
    if kind not in ("mean", "observation"):
        raise ValueError(f"kind must be 'mean' or 'observation'; got {kind!r}.")
    model, z = prediction.model, special.ndtri((1 + level) / 2) * np.array([-1, 1])
    if kind == "mean":
        bounds = _mean_bounds(prediction, eta_quantiles(prediction, z))
    elif model.family.is_linear(model.link) and prediction.is_normal:
        noise = model.family.variance(prediction.eta, model.dispersion, prediction.size)
        bounds = prediction.eta[:, None] + np.outer(np.sqrt(prediction.eta_std() ** 2 + noise), z)
    else:
        require_distribution(model, "An observation interval", "cdf")
        bounds = _observation_bounds(prediction, special.ndtr(z))
    bounds = bounds * np.reshape(prediction.trials, (-1, 1))
    is_count = kind == "observation" and model.family.discrete and model.spec.specials["trials"]
    return bounds.round(9) if is_count else bounds


def eta_quantiles(prediction: Prediction, scores: Array) -> Array:
    """The quantiles of each row's linear predictor, at these normal scores."""
    noise = np.sqrt(prediction.estimation_variance())
    if prediction.is_normal:
        return prediction.eta[:, None] + np.outer(
            np.sqrt(noise**2 + prediction.unknown_variance()), scores
        )
    quantiles = prediction.eta[:, None] + np.outer(noise, scores)
    is_new = prediction.is_new[:, None]
    for rows, eta in prediction.scenarios(noise):
        quantiles[rows] = np.where(
            is_new[rows], np.quantile(eta, special.ndtr(scores), axis=1).T, quantiles[rows]
        )
    return quantiles


def _mean_bounds(prediction: Prediction, eta: Array) -> Array:
    link = prediction.model.link
    bounds = np.sort(prediction.inverse(eta), axis=1)
    if not link.unitless and (spans_zero := eta[:, 0] * eta[:, 1] < 0).any():
        # The square root and the inverse turn, or jump, at zero.
        at_zero = np.clip(link.inverse(np.zeros(1)), *prediction.model.family.mean_range)
        near = prediction.inverse(
            np.take_along_axis(eta, (prediction.eta > 0)[:, None].astype(int), 1)
        )
        far = bounds if np.isfinite(at_zero) else near
        ends = np.column_stack([far, np.broadcast_to(at_zero, len(eta))])
        bounds[spans_zero] = np.column_stack([ends.min(1), ends.max(1)])[spans_zero]
    return bounds


def _observation_bounds(prediction: Prediction, probabilities: Array) -> Array:
    model, (low, high) = prediction.model, prediction.model.family.mean_range
    means = np.clip(
        prediction.inverse(eta_quantiles(prediction, _SCORES)), low + 1e-150, high - 1e-16
    )
    size = np.broadcast_to(prediction.size, len(means))[:, None]
    chunks = [slice(start, start + _CHUNK_ROWS) for start in range(0, len(means), _CHUNK_ROWS)]

    def both(rows: slice) -> Array:
        return np.column_stack(
            [_quantile(model, means[rows], size[rows], p) for p in probabilities]
        )

    return np.vstack(parallel_map(both, chunks))


def _quantile(model: Model, means: Array, size: Array, probability: float) -> Array:
    """Bisect the family's distribution function, averaged over each row's possible means."""
    family, weights = model.family, special.softmax(-(_SCORES**2) / 2)
    centre = means[:, len(_SCORES) // 2, None]
    reach = 5 * np.sqrt(
        family.variance(means, model.dispersion, size).clip(0) / min(probability, 1 - probability)
    )
    low = np.maximum((means - reach).min(1, keepdims=True), family.mean_range[0])
    high = np.minimum((means + reach).max(1, keepdims=True), family.mean_range[1])
    unit = size if family.discrete else np.ones(size.shape)
    if family.discrete:
        low, high = np.floor(low * size) - 1, np.ceil(np.minimum(high * size, 2.0**52))
    for _ in range(200):
        resolution = (
            1 if family.discrete else 1e-7 * np.maximum(np.abs(high - centre), 1e-7 * np.abs(high))
        )
        (rows,) = np.nonzero((high - low > resolution)[:, 0])
        if not len(rows):
            break
        middle = (low[rows] + high[rows]) / 2
        middle = np.floor(middle) if family.discrete else middle
        below = (
            family.cdf(middle / unit[rows], means[rows], model.dispersion, size[rows]) @ weights
            < probability
        )[:, None]
        low[rows], high[rows] = (
            np.where(below, middle, low[rows]),
            np.where(below, high[rows], middle),
        )
    return (high / unit)[:, 0]
