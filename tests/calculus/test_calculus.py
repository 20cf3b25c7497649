"""Taylor arithmetic and special functions."""

import numpy as np
import pytest
from scipy import special, stats

from skglmm.calculus.special import log_rising
from skglmm.calculus.taylor import derivatives


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.exp(x) / (1 + x**2) - np.sqrt(x) * np.log1p(x) + 2.0**x,
        lambda x: special.betaln(x, 2 * x) + special.xlogy(x, x) + np.expm1(-x),
        lambda x: special.ndtr(x) * special.log_ndtr(-x) + special.expit(x) * special.log_expit(x),
        lambda x: np.abs(-x) ** 1.5 + np.clip(x, 0, 9) * np.where(x > 0, x, 0),
    ],
)
def test_taylor_arithmetic(function):
    x = np.array([0.7, 1.3, 2.5])
    exact = derivatives(function, x, 5)
    for order in range(1, 6):
        above, below = (derivatives(function, x + step, 5)[order - 1] for step in (1e-5, -1e-5))
        np.testing.assert_allclose(exact[order], (above - below) / 2e-5, rtol=1e-6, atol=1e-8)


def test_foreign_code_is_differenced():
    x = np.array([-1.0, 0.5])
    np.testing.assert_allclose(
        derivatives(stats.norm.cdf, x, 4), derivatives(special.ndtr, x, 4), atol=1e-6
    )


@pytest.mark.parametrize("c", [-0.04, -1e-9, 0.0, 1e-12, 1e-4, 0.07, 0.09, 3.0, 500.0])
def test_log_rising_is_its_sum(c):
    counts = np.arange(25.0)
    wanted = np.append(0, np.cumsum(np.log1p(c * counts[:-1])))
    np.testing.assert_allclose(log_rising(c, counts), wanted, rtol=1e-11, atol=1e-13)
