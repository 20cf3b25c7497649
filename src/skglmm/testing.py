"""Conformance checks for authors of methods and families."""

import pickle
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import integrate, special
from sklearn.base import clone

from . import registry
from ._base import Array
from ._taylor import derivatives
from .engine import Problem
from .estimators import GLMMRegressor
from .exceptions import ConvergenceWarning, GLMMWarning
from .families import Family
from .formula.table import Table
from .links import Link
from .methods import Method
from .model.fitting import prepare

__all__ = ["check_family", "check_method", "make_problem"]

_FORMULA = "y ~ x + (1 | g)"
_SLOPE, _SD = 0.3, 0.4
_TRIALS = 8.0


def _require(condition: Any, message: str) -> None:
    if not np.all(condition):
        raise AssertionError(message)


def _close(actual: Any, wanted: Any, tolerance: float, message: str) -> None:
    _require(
        np.allclose(actual, wanted, rtol=tolerance, atol=tolerance),
        f"{message}: got {actual}, expected {wanted}.",
    )


def _setting(family: Family, link: Link) -> tuple[float, float, float]:
    """A typical linear predictor, dispersion and size."""
    low, high = family.mean_range
    mean = low + 0.4 * (high - low) if np.isfinite(high - low) else 4.0
    dispersion = {"fixed": 1.0, "shape": 0.1, "scale": 2.0 if family.discrete else 0.2}[
        family.dispersion_kind
    ]
    return float(link.link(mean)), dispersion, _TRIALS if family.takes_trials else 1.0


def _simulate(
    family: Family, link: Link, n_groups: int, per_group: int, seed: int
) -> tuple[str, pd.DataFrame]:
    rng, (centre, dispersion, size) = np.random.default_rng(seed), _setting(family, link)
    g = np.repeat(np.arange(n_groups), per_group)
    x, unit = rng.normal(size=len(g)), _unit(centre, link)
    # Normal scores in place of draws: the effects then have their variance whatever the seed.
    effects = _SD * special.ndtri((rng.permutation(n_groups) + 0.5) / n_groups)
    eta = centre + unit * (_SLOPE * x + effects[g])
    y = family.sample(link.inverse(eta), dispersion, size, rng) * size
    data = pd.DataFrame({"x": x, "g": g, "n": size, "y": y.round(9) if family.discrete else y})
    return _FORMULA + " + trials(n)" * family.takes_trials, data


def _unit(centre: float, link: Link) -> float:
    return 1.0 if link.unitless else abs(centre) / 4


def make_problem(
    family: str | Family = "poisson",
    *,
    n_groups: int = 40,
    per_group: int = 6,
    random_state: int = 0,
) -> Problem:
    """A small simulated problem, ``y ~ x + (1 | g)``, to develop a method on.

    Parameters
    ----------
    family : str or Family, default="poisson"
    n_groups, per_group, random_state : int

    Returns
    -------
    Problem

    Examples
    --------
    >>> make_problem("binomial").layout.size
    3
    """
    settings = GLMMRegressor(family=family, method="pql", random_state=random_state)._settings()
    settings.formula, data = _simulate(
        settings.family, settings.link, n_groups, per_group, random_state
    )
    return prepare(settings, Table(data), None, None, None).problem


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
    _require(
        own.dispersion_kind in ("fixed", "scale", "shape"),
        "dispersion_kind must be 'fixed', 'scale' or 'shape'.",
    )
    _check_copies(own)
    centre, dispersion, size = _setting(own, link)
    with np.errstate(all="ignore"):
        for eta in (centre, centre + 0.5 * _unit(centre, link)):
            mean = np.full(1, link.inverse(eta))
            if own.dispersion_kind == "scale":
                _close(
                    own.variance(mean, 2 * dispersion, size),
                    2 * own.variance(mean, dispersion, size),
                    1e-9,
                    "A scale must multiply the variance",
                )
            if own.has_likelihood:
                _check_density(own, mean, dispersion, size)
            _check_derivatives(own, link, eta, dispersion, size)
    if own._defines("sample"):
        _check_sampler(own, float(link.inverse(centre)), dispersion, size)
        formula, data = _simulate(own, link, 150, 10, 0)
        model = GLMMRegressor(formula, family=own, method="la1" if own.has_likelihood else "pql")
        _check_recovery(_quiet_fit(model, data), centre, _unit(centre, link))


def _check_copies(component: Any) -> None:
    for copy in (clone(component), pickle.loads(pickle.dumps(component))):
        _require(repr(copy) == repr(component), "clone and pickle must keep the parameters.")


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

    _close(expectation(np.ones_like), 1, 1e-6, "log_density must sum or integrate to 1")
    _close(expectation(lambda y: y), mean, 1e-6, "log_density must have the given mean")
    _close(
        family.variance(mean, dispersion, size),
        expectation(lambda y: (y - mean) ** 2),
        1e-6,
        "variance must be that of log_density",
    )
    if family._defines("cdf"):
        y = np.floor(mean * size) / size if family.discrete else mean
        _close(
            family.cdf(y, mean, dispersion, size),
            expectation(np.ones_like, y[0]),
            1e-6,
            "cdf must accumulate log_density",
        )


def _check_derivatives(
    family: Family, link: Link, centre: float, dispersion: float, size: float
) -> None:
    eta = centre + _unit(centre, link) * np.array([-0.3, 0.1, 0.4])
    y = np.full(3, link.inverse(centre))
    y = np.rint(y * size) / size if family.discrete else y
    mean = link.inverse(eta)
    slope = derivatives(lambda at: family.deviance(y, at, dispersion, size), mean, 1, 1e-3)[1]
    _close(
        slope,
        -2 * (y - mean) / family.variance(mean, dispersion, size),
        1e-5,
        "deviance must have the slope -2 (y - mean) / variance",
    )
    _close(family.deviance(y, y, dispersion, size), 0, 1e-9, "deviance must be 0 at mean = y")
    density = family.log_density if family.has_likelihood else family.log_quasi_density
    wanted = derivatives(lambda at: density(y, link.inverse(at), dispersion, size), eta, 5)
    if family.exponential:
        total = wanted[0] + family.deviance(y, mean, dispersion, size) / 2
        _close(
            total,
            total[0],
            1e-7,
            "With exponential = True, log_density + deviance / 2 must be free of the mean",
        )
    if (kernel := family.kernel(y, eta, link, dispersion, size, 5)) is None:
        return
    _close(
        np.diff(kernel[0]),
        np.diff(wanted[0]),
        1e-7,
        "kernel must be log_density, but for a constant",
    )
    _close(kernel[1:], wanted[1:], 1e-4, "kernel must give the derivatives of log_density")
    if (slopes := family.kernel_slopes(y, eta, link, dispersion, size, 2)) is not None:
        above, below = (
            np.array(family.kernel(y, eta, link, dispersion * f, size, 2)) for f in (1.0001, 0.9999)
        )
        _close(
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
        _require(
            abs(values.mean() - wanted) < 5 * values.std() / count**0.5,
            f"sample must have the stated {name}.",
        )


def _quiet_fit(model: GLMMRegressor, data: pd.DataFrame, **options: Any) -> GLMMRegressor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GLMMWarning)
        return clone(model).fit(data, **options)


def _check_recovery(model: GLMMRegressor, centre: float, unit: float) -> None:
    _require(model.converged_, "The fit must converge on easy data.")
    columns = ["estimate", "std_error"]
    estimate, error = np.vstack(
        [model.fixed_effects_[columns], model.variance_components_[columns]]
    ).T
    truth = np.array([centre, _SLOPE * unit, (_SD * unit) ** 2])
    _require(
        (error > 0) & (error < 0.2 * unit),
        f"Standard errors must be positive and small here; got {error}.",
    )
    _require(
        np.abs(estimate - truth) < 4 * error,
        f"The fit must recover the truth {truth}; got {estimate} ± {error}.",
    )


def check_method(method: str | Method, family: str | Family = "poisson") -> None:
    """Check a method on simulated data with one random intercept.

    It must recover the truth, with standard errors and a log-likelihood near LA1's; reduce to
    the GLM without random terms; honour weights, offsets, ``alpha`` and ``max_iter``; repeat
    itself; and survive ``clone`` and pickling.

    Parameters
    ----------
    method : str or Method
    family : str or Family, default="poisson"
        One that the method supports, with a likelihood.

    Raises
    ------
    AssertionError
        Naming the first thing that is wrong.

    Examples
    --------
    >>> check_method("la2")
    """
    own, law = registry.resolve("method", method), registry.resolve("family", family)
    link = registry.resolve("link", law.default_link)
    _check_copies(own)
    formula, data = _simulate(law, link, 80, 10, 0)
    model = GLMMRegressor(formula, family=law, method=own, random_state=0)
    fit, laplace = _quiet_fit(model, data), _quiet_fit(clone(model).set_params(method="la1"), data)
    centre = _setting(law, link)[0]
    _check_recovery(fit, centre, _unit(centre, link))
    errors = laplace.fixed_effects_["std_error"].to_numpy()
    _require(
        np.abs(np.log(fit.fixed_effects_["std_error"] / errors)) < 0.25,
        "Standard errors must be near LA1's on easy data.",
    )
    _require(
        np.isnan(fit.log_likelihood_)
        or abs(fit.log_likelihood_ / laplace.log_likelihood_ - 1) < 0.01,
        f"The log-likelihood must be NaN or include every constant: got {fit.log_likelihood_}, "
        f"near {laplace.log_likelihood_} expected.",
    )
    _require(
        _quiet_fit(model, data).predict(data) == fit.predict(data),
        "The same random_state must give the same fit.",
    )
    _require(
        pickle.loads(pickle.dumps(fit)).summary() == fit.summary(), "A fit must survive pickling."
    )

    def agree(a: GLMMRegressor, b: GLMMRegressor, message: str, shift: float = 0.0) -> None:
        gap = (a.fixed_effects_["estimate"] - b.fixed_effects_["estimate"]).to_numpy() + [0, shift]
        _require(np.abs(gap) < 0.1 * errors, f"{message}; the estimates differ by {gap}.")

    weights = np.where(data["y"] > data["y"].median(), 3, 1)
    repeated = _quiet_fit(model, data.loc[data.index.repeat(weights)])
    agree(
        _quiet_fit(model, data, sample_weight=weights),
        repeated,
        "sample_weight must equal repeated rows",
    )
    agree(
        _quiet_fit(clone(model).set_params(formula=f"{formula} + offset(0.2 * x)"), data),
        fit,
        "An offset must be honoured",
        0.2,
    )
    glm = clone(model).set_params(formula=formula.replace("(1 | g)", "1"))
    agree(
        _quiet_fit(glm, data),
        _quiet_fit(glm.set_params(method="la1"), data),
        "Without random terms it must fit the GLM",
    )
    if own.supports_alpha:
        penalised = _quiet_fit(clone(model).set_params(alpha=50.0), data)
        _require(
            abs(penalised.coef_[0]) < 0.7 * abs(fit.coef_[0]),
            "alpha must shrink the coefficients, or supports_alpha be False.",
        )
    if fit.n_iter_ > 2:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stopped = clone(model).set_params(max_iter=1).fit(data)
        said = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
        _require(
            said and not stopped.converged_,
            "A fit that max_iter cuts short must not claim convergence.",
        )
