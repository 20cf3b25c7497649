"""Conformance checks of a family."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate

from .. import registry
from .._utils.base import Array
from ..calculus.taylor import derivatives
from ..estimators import GLMMRegressor
from ..families import Family
from ..links import Link
from .cases import (
    check_copies,
    check_recovery,
    close,
    eta_unit,
    quiet_fit,
    require,
    simulate,
    typical_row,
)


def check_family(family: str | Family) -> None:
    """Check a family against itself, and on data that it simulates.

    The density must sum or integrate to 1 and have the stated mean and variance; `deviance`,
    `cdf`, `sample` and the shortcuts must agree with it; and a fit must recover the truth.

    Parameters
    ----------
    family : str or Family

    Raises
    ------
    AssertionError
        Naming the first thing that is wrong.

    Examples
    --------
    >>> check_family("poisson")
    """
    own = registry.resolve("family", family)
    link = registry.resolve("link", own.default_link)
    require(
        own.dispersion_kind in ("fixed", "scale", "shape"),
        "dispersion_kind must be 'fixed', 'scale' or 'shape'.",
    )
    check_copies(own)
    centre, dispersion, size = typical_row(own, link)
    with np.errstate(all="ignore"):
        for eta in (centre, centre + 0.5 * eta_unit(centre, link)):
            mean = np.full(1, link.inverse(eta))
            if own.dispersion_kind == "scale":
                close(
                    own.variance(mean, 2 * dispersion, size),
                    2 * own.variance(mean, dispersion, size),
                    1e-9,
                    "A scale must multiply the variance",
                )
            if own.has_likelihood:
                _check_density(own, mean, dispersion, size)
            _check_derivatives(own, link, eta, dispersion, size)
    if own.defines("sample"):
        _check_sampler(own, float(link.inverse(centre)), dispersion, size)
        formula, data = simulate(own, link, 150, 10, 0)
        model = GLMMRegressor(formula, family=own, method="la1" if own.has_likelihood else "pql")
        check_recovery(quiet_fit(model, data), centre, eta_unit(centre, link))


def _check_density(family: Family, mean: Array, dispersion: float, size: float) -> None:
    low, high = family.mean_range

    def expectation(function: Callable[[Any], Any], top: float = high) -> float:
        def integrand(y: Any) -> Array:
            y = np.atleast_1d(y)
            return function(y) * np.exp(family.log_density(y, mean, dispersion, size))

        if family.discrete:
            return float(integrand(np.arange(round(min(top * size, 2000)) + 1) / size).sum())
        pieces = ((low, min(top, mean[0])), (min(top, mean[0]), top))
        return sum(integrate.quad(lambda y: integrand(y)[0], *piece)[0] for piece in pieces)

    close(expectation(np.ones_like), 1, 1e-6, "log_density must sum or integrate to 1")
    close(expectation(lambda y: y), mean, 1e-6, "log_density must have the given mean")
    close(
        family.variance(mean, dispersion, size),
        expectation(lambda y: (y - mean) ** 2),
        1e-6,
        "variance must be that of log_density",
    )
    if family.defines("cdf"):
        y = np.floor(mean * size) / size if family.discrete else mean
        close(
            family.cdf(y, mean, dispersion, size),
            expectation(np.ones_like, y[0]),
            1e-6,
            "cdf must accumulate log_density",
        )


def _check_derivatives(
    family: Family, link: Link, centre: float, dispersion: float, size: float
) -> None:
    eta = centre + eta_unit(centre, link) * np.array([-0.3, 0.1, 0.4])
    y = np.full(3, link.inverse(centre))
    y = np.rint(y * size) / size if family.discrete else y
    mean = link.inverse(eta)
    slope = derivatives(lambda at: family.deviance(y, at, dispersion, size), mean, 1, 1e-3)[1]
    close(
        slope,
        -2 * (y - mean) / family.variance(mean, dispersion, size),
        1e-5,
        "deviance must have the slope -2 (y - mean) / variance",
    )
    close(family.deviance(y, y, dispersion, size), 0, 1e-9, "deviance must be 0 at mean = y")
    density = family.log_density if family.has_likelihood else family.log_quasi_density
    wanted = derivatives(lambda at: density(y, link.inverse(at), dispersion, size), eta, 5)
    if family.exponential:
        total = wanted[0] + family.deviance(y, mean, dispersion, size) / 2
        close(
            total,
            total[0],
            1e-7,
            "With exponential = True, log_density + deviance / 2 must be free of the mean",
        )
    if (kernel := family.kernel(y, eta, link, dispersion, size, 5)) is None:
        return
    close(
        np.diff(kernel[0]),
        np.diff(wanted[0]),
        1e-7,
        "kernel must be log_density, but for a constant",
    )
    close(kernel[1:], wanted[1:], 1e-4, "kernel must give the derivatives of log_density")
    if (slopes := family.kernel_slopes(y, eta, link, dispersion, size, 2)) is not None:
        above, below = (
            np.array(family.kernel(y, eta, link, dispersion * f, size, 2)) for f in (1.0001, 0.9999)
        )
        close(
            slopes,
            (above - below) / (2e-4 * dispersion),
            1e-5,
            "kernel_slopes must differentiate kernel",
        )


def _check_sampler(family: Family, mean: float, dispersion: float, size: float) -> None:
    count = 200_000
    draws = family.sample(np.full(count, mean), dispersion, size, np.random.default_rng(0))
    for values, wanted, name in (
        (draws, mean, "mean"),
        ((draws - mean) ** 2, family.variance(mean, dispersion, size), "variance"),
    ):
        require(
            abs(values.mean() - wanted) < 5 * values.std() / count**0.5,
            f"sample must have the stated {name}.",
        )
