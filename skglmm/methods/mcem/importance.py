"""The marginal log-likelihood by importance sampling, one connected component at a time."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from ..._utils.base import Array
from ...engine import parallel_map
from .target import LOG_2PI, Target, log_t_density

_BATCH_CELLS = 2**17
_LEAST_DRAWS = 128
_SCALE_POINTS = 64


class Estimate(NamedTuple):
    value: float
    error: float
    effective_size: float  # in the worst component


def log_likelihood(target: Target, draws: Array, rng: np.random.Generator) -> Estimate:
    """Propose from a t law with the Laplace shape, and the centre and spread of `draws`.

    Each shift comes with its mirror image, in which the skew cancels. The Laplace approximation,
    whose mass is known, is the control variate.
    """
    design, modes = target.block.design, target.modes
    sizes = design.effect_components.sum(np.ones(design.size))
    df, spread = 5 + sizes, design.effect_components.gather
    trust = len(draws) / (len(draws) + 10 * sizes + 200)  # few draws say little in many dimensions
    offset = spread(trust) * (draws.mean(0) - modes.u)
    shifts = draws[:: len(draws) // 200 + 1] - modes.u - offset
    inflation = target.squared_distance(shifts, modes.spread(shifts)).mean(0) / sizes
    inflation = 1 + trust * (inflation - 1)
    precisions, log_masses = _shared_precisions(target, draws, rng)

    def log_joint(shift: Array, eta_shift: Array) -> Array:
        """By (shared scale, draw, component)."""
        u, effects = modes.u + shift, design.effect_components
        fits = design.row_components.sum(target.log_rows(modes.eta + eta_shift))
        if not target.mixture.is_shared:
            return fits + effects.sum(target.mixture.log_density(u))[None]
        return fits + [effects.sum(np.log(p) - p * u * u - LOG_2PI) / 2 for p in precisions]

    laplace = log_joint(np.zeros((1, design.size)), np.zeros((1, design.n_rows)))
    laplace += sizes * LOG_2PI / 2
    count = max(min(1e7 / design.n_rows, 20_000), _LEAST_DRAWS, min(50 * sizes.max(), 1000))
    height, eta_offset = max(1, _BATCH_CELLS // design.n_rows // 2), modes.spread(offset)
    n_batches = -(-int(count) // (4 * height))

    def weigh(own: np.random.Generator) -> _Sums:
        sums = _Sums(np.array(-1e300), [0.0] * 5)
        for _ in range(n_batches):
            stretch = np.sqrt(inflation * df / own.chisquare(df, (height, len(sizes))))
            shift = target.gaussian_noise(height, own) * spread(stretch)
            eta_shift = modes.spread(shift)
            squares = target.squared_distance(shift, eta_shift) / inflation
            proposal = log_t_density(squares, sizes, df) - sizes / 2 * np.log(inflation) + np.log(2)
            pair = [(offset + sign * shift, eta_offset + sign * eta_shift) for sign in (1, -1)]
            weights = np.logaddexp(*(log_joint(*side) for side in pair)) - proposal - laplace
            normal = np.logaddexp(*(-target.squared_distance(*side) / 2 for side in pair))
            control = np.exp(normal - sizes * LOG_2PI / 2 - proposal) - 1
            sums = sums.joined(_Sums.of(weights, control))
        return sums

    first, second = parallel_map(weigh, rng.spawn(2))
    log_means, variances, effective = first.joined(second).estimate(2 * n_batches * height)
    totals = (log_means + laplace[:, 0]).sum(1) + log_masses
    value = special.logsumexp(totals) - target.factor.log_det() / 2
    value += target.likelihood.constant(modes.setting.dispersion)[0]
    variance = variances[best := np.argmax(totals)].sum() + target.factor.log_det_error**2 / 4
    return Estimate(float(value), float(np.sqrt(variance)), 2 * float(effective[best].min()))


class _Sums(NamedTuple):
    """Of weights w, by (shared scale, component), and of a control c whose mean is zero."""

    peak: Array  # the logarithm of the unit of w
    terms: list[Any]  # w, wc, w², c and c²

    @classmethod
    def of(cls, log_weights: Array, c: Array) -> "_Sums":
        w = np.exp(log_weights - (peak := log_weights.max(1))[:, None])
        return cls(peak, [own.sum(-2) for own in (w, w * c, w * w, c, c * c)])

    def joined(self, other: "_Sums") -> "_Sums":
        peak = np.maximum(self.peak, other.peak)
        own, more = np.exp(self.peak - peak), np.exp(other.peak - peak)
        parts = zip(self.terms, other.terms, (1, 1, 2, 0, 0), strict=True)
        return _Sums(peak, [a * own**power + b * more**power for a, b, power in parts])

    def estimate(self, count: int) -> tuple[Array, Array, Array]:
        """The log mean weight, its variance, and the effective sample."""
        w, wc, ww, c, cc = (own / count for own in self.terms)
        slope = np.exp(-self.peak)  # a fitted one would add a bias for every component
        helps = (2 * (wc - w * c) > slope * (cc - c * c)) & (slope * c < w / 2)
        slope = np.where(helps, slope, 0.0)
        mean = w - slope * c
        variance = np.maximum(ww - 2 * slope * wc + slope**2 * cc - mean**2, 0) / mean**2 / count
        # The logarithm of an unbiased mean is low by half its variance.
        return self.peak + np.log(mean) + variance / 2, variance, count * w * w / ww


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
