import numpy as np
from scipy import special

from .._base import Array, Numeric
from .._special import Remainder, first_stirling_term, log_choose, log_rising, stirling_remainder
from ._base import Family, counts
from ._binomial import Binomial


class BetaBinomial(Family):
    """Successes out of ``trials(n)`` that are correlated; the dispersion is that correlation ρ.

    Parameters
    ----------
    allow_underdispersion : bool, default=False
        Admit ρ > -1 / (max(n) - 1). Otherwise ρ stops at 0, the binomial fit.

    Examples
    --------
    >>> BetaBinomial().variance(mean=0.5, dispersion=0.25, size=5.0)
    0.1
    """

    name = "beta_binomial"
    default_link = "logit"
    mean_range = (0.0, 1.0)
    includes_edges = True
    discrete = True
    takes_trials = True
    dispersion_kind = "shape"

    def __init__(self, allow_underdispersion: bool = False) -> None:
        self.allow_underdispersion = allow_underdispersion

    def check_rows(self, trials: Numeric, precision: Numeric) -> None:
        if np.max(trials) <= 1:
            raise ValueError(
                "family='beta_binomial' needs rows with more than one trial: add trials(n) to "
                "the formula, or use family='binomial'."
            )
        if np.any(precision != 1):
            raise ValueError(
                "No beta-binomial law has the variance that weights() asks for: use "
                "sample_weight for repeated rows, or family='quasi_binomial'."
            )

    def dispersion_range(self, y: Array, size: Numeric) -> tuple[float, float]:
        lowest = -(1 - 1e-6) / max(float(np.max(size)) - 1, 1.0)
        return (lowest if self.allow_underdispersion else 0.0), 1.0

    def variance(self, mean: Numeric, dispersion: Numeric, size: Numeric) -> Numeric:
        return Binomial().variance(mean, _inflation(dispersion, size), size)

    def observed_variance(self, y: Array, dispersion: Numeric, size: Numeric) -> Numeric:
        return Binomial().observed_variance(y, _inflation(dispersion, size), size)

    def deviance(self, y: Array, mean: Numeric, dispersion: Numeric, size: Numeric) -> Numeric:
        return Binomial().deviance(y, mean, _inflation(dispersion, size), size)

    def log_density(self, y: Array, mean: Numeric, dispersion: Numeric, size: Numeric) -> Numeric:
        return _log_density(y, mean, dispersion, size, stirling_remainder)

    def log_double_quasi_density(
        self, y: Array, mean: Numeric, dispersion: Numeric, size: Numeric
    ) -> Numeric:
        return _log_density(y, mean, dispersion, size, first_stirling_term)

    def sample(
        self, mean: Array, dispersion: float, size: Numeric, rng: np.random.Generator
    ) -> Array:
        if dispersion < 0:
            raise ValueError("An under-dispersed beta-binomial fit has no law to draw from.")
        if dispersion > 0:
            total, inner = 1 / dispersion - 1, np.clip(mean, 1e-15, 1 - 1e-15)
            mean = rng.beta(inner * total, (1 - inner) * total)
        return Binomial().sample(mean, 1.0, size, rng)

    def cdf(self, y: Array, mean: Array, dispersion: float, size: Numeric) -> Array:
        count, mean, size = np.broadcast_arrays(np.minimum(counts(y, size), size), mean, size)
        total = np.zeros(count.shape)
        for k in range(int(count.max(initial=-1)) + 1):
            rows = count >= k
            total[rows] += np.exp(
                self.log_density(k / size[rows], mean[rows], dispersion, size[rows])
            )
        return np.minimum(total, 1.0)


def _inflation(correlation: Numeric, trials: Numeric) -> Numeric:
    return 1 + (trials - 1) * correlation


def _log_density(
    y: Array, mean: Numeric, correlation: Numeric, trials: Numeric, remainder: Remainder
) -> Numeric:
    spread = correlation / (1 - correlation)
    total = log_choose(trials, y * trials) - log_rising(spread, trials, remainder)
    for count, chance in ((y * trials, mean), ((1 - y) * trials, 1 - mean)):
        chance = np.where(count > 0, chance, 1.0)  # unused there, and perhaps zero
        total = total + special.xlogy(count, chance) + log_rising(spread / chance, count, remainder)
    return total
