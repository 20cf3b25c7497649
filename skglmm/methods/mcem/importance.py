"""The marginal log-likelihood by importance sampling, one connected component at a time."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..._utils.base import Array
from .target import LOG_2PI, Target, log_t_density

_BATCH_CELLS = 2**17
_SCALE_POINTS = 64


class Estimate(NamedTuple):
    value: float
    error: float
    effective_size: float  # in the worst component


def log_likelihood(target: Target, draws: Array, rng: np.random.Generator) -> Estimate:
    """Propose from a t law with the Laplace shape, and the centre and spread of `draws`."""
    design, modes, mixture = target.block.design, target.modes, target.mixture
    rows, effects = design.row_components, design.effect_components
    sizes = effects.sum(np.ones(design.size))
    df = 5 + sizes
    trust = len(draws) / (len(draws) + 10 * sizes)  # few draws say little in many dimensions
    centre = modes.u + effects.gather(trust) * (draws.mean(0) - modes.u)
    shifts = draws[:: len(draws) // 200 + 1] - centre
    inflation = 1 + trust * (
        target.squared_distance(shifts, modes.spread(shifts)).mean(0) / sizes - 1
    )
    centre_eta = modes.fixed_eta + modes.spread(centre)
    precisions, log_masses = _shared_precisions(target, draws, rng)
    count = int(np.clip(6e6 / design.n_rows, 1000, 20_000))
    height = max(1, _BATCH_CELLS // design.n_rows)
    first = second = np.full((len(log_masses), len(sizes)), -np.inf)
    for _ in range(n_batches := -(-count // height)):
        stretch = np.sqrt(inflation * df / rng.chisquare(df, (height, len(sizes))))
        shift = target.gaussian_noise(height, rng) * effects.gather(stretch)
        u, eta_shift = centre + shift, modes.spread(shift)
        log_weights = rows.sum(target.log_rows(centre_eta + eta_shift)) + sizes / 2 * np.log(
            inflation
        )
        log_weights -= log_t_density(
            target.squared_distance(shift, eta_shift) / inflation, sizes, df
        )
        if mixture.is_shared:
            priors = np.array(
                [effects.sum(np.log(p) - p * u * u - LOG_2PI) / 2 for p in precisions]
            )
        else:
            priors = effects.sum(mixture.log_density(u))[None]
        log_weights = log_weights + priors
        peak = log_weights.max(1)
        weights = np.exp(log_weights - peak[:, None])
        first = np.logaddexp(first, peak + np.log(weights.sum(1)))
        second = np.logaddexp(second, 2 * peak + np.log((weights**2).sum(1)))
    count = n_batches * height
    totals = (first - np.log(count)).sum(1) + log_masses
    effective = np.exp(2 * first - second)[np.argmax(totals)]
    value = special.logsumexp(totals) - target.factor.log_det() / 2
    value += target.likelihood.constant(modes.setting.dispersion)[0]
    variance = (1 / effective - 1 / count).sum() + target.factor.log_det_error**2 / 4
    return Estimate(float(value), float(np.sqrt(max(variance, 0))), float(effective.min()))


def _shared_precisions(
    target: Target, draws: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A shared scale ties the components together, so it is integrated outside them.

    Returns quasi-random precisions for each effect, and their log weights.
    """
    mixture = target.mixture
    if not mixture.is_shared:
        return np.empty(0), np.zeros(1)
    seen = np.log([part[:, 0, 0] for part in mixture.by_term(mixture.precision(draws, rng))]).T
    proposal = stats.norm(seen.mean(0), 1.4 * seen.std(0))
    uniform = stats.qmc.Sobol(len(mixture.laws), scramble=False).random(_SCALE_POINTS)
    logs = proposal.ppf(uniform + 0.5 / _SCALE_POINTS)
    half = np.array([law.degrees / 2 for law in mixture.laws])
    log_masses = (
        stats.gamma.logpdf(np.exp(logs), half, scale=1 / half) + logs - proposal.logpdf(logs)
    ).sum(1)
    precisions = np.empty((_SCALE_POINTS, draws.shape[1]))
    for part, column in zip(mixture.by_term(precisions), logs.T, strict=True):
        part[...] = np.exp(column)[:, None, None]
    return precisions, log_masses - np.log(_SCALE_POINTS)
