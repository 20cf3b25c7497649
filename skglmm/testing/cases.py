"""Simulated data with a known truth, and the assertions that both kinds of check use."""

import pickle
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import clone

from .._utils.arguments import generator
from ..engine import Problem
from ..estimators import GLMMRegressor
from ..exceptions import GLMMWarning
from ..families import Family
from ..links import Link
from ..model.fitting import prepare
from ..model.settings import Settings
from ..tables.table import Table

_FORMULA = "y ~ x + (1 | g)"
_SLOPE, _SD = 0.3, 0.4
_TRIALS = 8.0


def require(condition: Any, message: str) -> None:
    if not np.all(condition):
        raise AssertionError(message)


def close(actual: Any, wanted: Any, tolerance: float, message: str) -> None:
    require(
        np.allclose(actual, wanted, rtol=tolerance, atol=tolerance),
        f"{message}: got {actual}, expected {wanted}.",
    )


def typical_row(family: Family, link: Link) -> tuple[float, float, float]:
    """A typical linear predictor, dispersion and size."""
    low, high = family.mean_range
    mean = low + 0.4 * (high - low) if np.isfinite(high - low) else 4.0
    dispersion = {"fixed": 1.0, "shape": 0.1, "scale": 2.0 if family.discrete else 0.2}[
        family.dispersion_kind
    ]
    return float(link.link(mean)), dispersion, _TRIALS if family.takes_trials else 1.0


def simulate(
    family: Family, link: Link, n_groups: int, per_group: int, seed: int
) -> tuple[str, pd.DataFrame]:
    rng, (centre, dispersion, size) = np.random.default_rng(seed), typical_row(family, link)
    g = np.repeat(np.arange(n_groups), per_group)
    x, unit = rng.normal(size=len(g)), eta_unit(centre, link)
    # Normal scores in place of draws: the effects then have their variance whatever the seed.
    effects = _SD * special.ndtri((rng.permutation(n_groups) + 0.5) / n_groups)
    eta = centre + unit * (_SLOPE * x + effects[g])
    y = family.sample(link.inverse(eta), dispersion, size, rng) * size
    data = pd.DataFrame({"x": x, "g": g, "n": size, "y": y.round(9) if family.discrete else y})
    return _FORMULA + " + trials(n)" * family.takes_trials, data


def eta_unit(centre: float, link: Link) -> float:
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
    settings = Settings.resolve(GLMMRegressor(family=family, method="pql").get_params())
    settings.formula, data = simulate(
        settings.family, settings.link, n_groups, per_group, random_state
    )
    return prepare(settings, Table(data), None, None, None, generator(random_state)).problem


def check_copies(component: Any) -> None:
    for copy in (clone(component), pickle.loads(pickle.dumps(component))):
        require(repr(copy) == repr(component), "clone and pickle must keep the parameters.")


def quiet_fit(model: GLMMRegressor, data: pd.DataFrame, **options: Any) -> GLMMRegressor:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GLMMWarning)
        return clone(model).fit(data, **options)


def check_recovery(model: GLMMRegressor, centre: float, unit: float) -> None:
    require(model.converged_, "The fit must converge on easy data.")
    columns = ["estimate", "std_error"]
    estimate, error = np.vstack(
        [model.fixed_effects_[columns], model.variance_components_[columns]]
    ).T
    truth = np.array([centre, _SLOPE * unit, (_SD * unit) ** 2])
    require(
        (error > 0) & (error < 0.2 * unit),
        f"Standard errors must be positive and small here; got {error}.",
    )
    require(
        np.abs(estimate - truth) < 4 * error,
        f"The fit must recover the truth {truth}; got {estimate} ± {error}.",
    )
