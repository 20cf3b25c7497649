"""Conformance checks of a link."""

import numpy as np
from scipy import integrate, stats

from .. import registry
from .._utils.base import Array
from ..calculus.taylor import derivatives
from ..links import Link
from .assertions import check_copies, close, frozen, require


def check_link(link: str | Link) -> None:
    """Check a link against itself.

    `link` and `inverse` must undo each other, be monotone, and keep to `mean_range`. The
    derivatives that the engine derives, the logarithms and `marginal_mean` must be theirs.

    Parameters
    ----------
    link : str or Link

    Raises
    ------
    AssertionError
        Naming the first thing that is wrong.

    Examples
    --------
    >>> check_link("cloglog")
    """
    own = registry.resolve("link", link)
    check_copies(own)
    low, high = own.mean_range
    require(low < high, "mean_range must be (lowest, highest).")
    shares = np.array([0.01, 0.2, 0.5, 0.7, 0.99])
    base = low if np.isfinite(low) else min(0.0, high - 100)
    mean = frozen(
        low + shares * (high - low) if np.isfinite(high - low) else base + shares / (1 - shares)
    )
    with np.errstate(all="ignore"):
        eta = frozen(own.link(mean))
        require(
            np.isfinite(eta), f"link must be finite throughout mean_range; at {mean} it is {eta}."
        )
        close(own.inverse(eta), mean, 1e-9, "inverse must undo link")
        require(abs(np.sign(np.diff(eta)).sum()) == len(eta) - 1, "link must be monotone.")
        far = own.inverse(frozen([-30.0, -3.0, 3.0, 30.0]))
        require(~((far < low) | (far > high)), f"inverse must stay within mean_range; got {far}.")
        _check_derivatives(own, eta)
        if low >= 0:
            close(own.log_inverse(eta), np.log(mean), 1e-9, "log_inverse must be log(mean)")
        if high <= 1:
            close(
                own.log_complement(eta),
                np.log1p(-mean),
                1e-9,
                "log_complement must be log(1 - mean)",
            )
        _check_marginal_mean(own, eta[1:-1])


def _check_derivatives(link: Link, eta: Array) -> None:
    step = 1e-5 * (1.0 if link.unitless else np.abs(eta))
    above, below = (link.inverse(eta + shift) for shift in (step, -step))
    slope = derivatives(link.inverse, eta, 1, 100 * step)[1]
    close(slope * 2 * step / (above - below), 1, 1e-5, "inverse must be smooth")


def _check_marginal_mean(link: Link, eta: Array) -> None:
    for sd in (0.1, 1.0):
        means = link.marginal_mean(eta, np.full(len(eta), sd**2))
        for own, centre in zip(means[~np.isnan(means)], eta[~np.isnan(means)], strict=True):
            wanted = integrate.quad(
                lambda z, centre=centre, sd=sd: (
                    link.inverse(np.full(1, centre + sd * z))[0] * stats.norm.pdf(z)
                ),
                -9,
                9,
            )[0]
            close(
                own, wanted, 1e-4, "marginal_mean must average inverse over a normal law, or be NaN"
            )
