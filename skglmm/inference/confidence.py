"""Confidence intervals for every reported parameter."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._utils.arguments import check_count, check_level, generator
from .._utils.base import Array
from .._utils.progress import Progress
from .._utils.suggest import nearest
from .._utils.threads import numerical_work
from ..exceptions import ConvergenceWarning
from ..model.fitted import Model
from ..model.reader import Reader
from .bootstrap import bootstrap
from .profiler import Profiler, Side
from .refit import training_data


def confint(
    model: Any,
    X: Any = None,
    y: Any = None,
    method: str = "wald",
    *,
    level: float = 0.95,
    parameters: str | Sequence[str] | None = None,
    sample_weight: Any = None,
    n_bootstrap: int = 500,
    n_jobs: int | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Confidence intervals for fixed effects, variance components and the dispersion.

    Parameters
    ----------
    model : GLMMRegressor or GLMMClassifier
        A fitted estimator.
    X, y, sample_weight
        The training data; not needed for "wald".
    method : {"wald", "profile", "bootstrap"}, default="wald"
        Wald intervals of variances are symmetric on the log scale. "profile" inverts the
        likelihood-ratio test, by maximum likelihood even for a REML fit. "bootstrap" gives
        percentiles of refits to data simulated with fresh random effects.
    level : float, default=0.95
    parameters : str or list of str, optional
        Names such as ``"days"``, ``"var(Intercept | subject)"`` or ``"dispersion"``.
        All by default.
    n_bootstrap : int, default=500
    n_jobs : int, optional
        Workers for the bootstrap, through joblib; they do not change the result.
    random_state : int, Generator, RandomState or None, default=None
    verbose : int, default=0
        Show a progress bar for profiles and the bootstrap, on standard error.

    Returns
    -------
    DataFrame
        ``lower`` and ``upper`` by parameter. Bootstrap refits that fail are left out, with a
        warning, and counted in ``attrs["n_failed"]``.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> frame = datasets.load_sleepstudy().frame
    >>> model = GLMMRegressor("reaction ~ days + (1 | subject)").fit(frame)
    >>> confint(model, frame, method="profile", parameters="days").round(2)
          lower  upper
    days   8.89  12.05
    """
    fitted, attributes = Reader.of(model).model, {}
    check_level(level)
    indices, z = _indices(fitted, parameters), special.ndtri((1 + level) / 2)
    if method not in ("wald", "profile", "bootstrap"):
        raise ValueError(f"method must be 'wald', 'profile' or 'bootstrap'; got {method!r}.")
    with numerical_work():
        if method == "wald":
            bounds = _wald_bounds(fitted, z)[indices]
        else:
            training = training_data(model, X, y, sample_weight)
        if method == "profile":
            sides = _sides(Profiler(training), indices, z, verbose)
            bounds = np.array([[side.bound(z) for side in pair] for pair in sides])
    if (
        method == "profile"
        and (lost := np.isnan(bounds).any(1) & ~np.isnan(fitted.std_errors[indices])).any()
    ):
        names = [fitted.names[i] for i in np.array(indices)[lost]]
        warnings.warn(
            f"The profiles of {names} did not converge, so a bound is NaN.",
            ConvergenceWarning,
            stacklevel=2,
        )
    if method == "bootstrap":
        check_count("n_bootstrap", n_bootstrap)
        estimates, failures = bootstrap(
            training, n_bootstrap, n_jobs, generator(random_state), verbose
        )
        _report(failures, n_bootstrap)
        estimates[:, np.flatnonzero(fitted.scaling.aliased)] = np.nan
        bounds = np.quantile(estimates[:, indices], [(1 - level) / 2, (1 + level) / 2], axis=0).T
        attributes = {"n_failed": len(failures)}
    frame = pd.DataFrame(bounds, [fitted.names[i] for i in indices], ["lower", "upper"])
    frame.attrs.update(attributes)
    return frame


def profile(
    model: Any,
    X: Any,
    y: Any = None,
    *,
    level: float = 0.99,
    parameters: str | Sequence[str] | None = None,
    sample_weight: Any = None,
    verbose: int = 0,
) -> pd.DataFrame:
    """Points on the likelihood profile of each parameter.

    Parameters
    ----------
    model, X, y, parameters, sample_weight, verbose
        As for `confint`.
    level : float, default=0.99
        Each profile covers at least this confidence level.

    Returns
    -------
    DataFrame
        ``parameter``, ``value``, and ``zeta``: the signed root of the likelihood-ratio statistic.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> frame = datasets.load_sleepstudy().frame
    >>> model = GLMMRegressor("reaction ~ days + (1 | subject)").fit(frame)
    >>> bool(profile(model, frame, parameters="days")["zeta"].is_monotonic_increasing)
    True
    """
    fitted, rows = Reader.of(model).model, []
    check_level(level)
    with numerical_work():
        profiler = Profiler(training_data(model, X, y, sample_weight))
        indices = _indices(fitted, parameters)
        sides = _sides(profiler, indices, special.ndtri((1 + level) / 2), verbose)
    for index, (below, above) in zip(indices, sides, strict=True):
        rows += [(fitted.names[index], node.value, -node.zeta) for node in below.nodes[:0:-1]]
        rows += [(fitted.names[index], node.value, node.zeta) for node in above.nodes]
    return pd.DataFrame(rows, columns=["parameter", "value", "zeta"])


def _sides(profiler: Profiler, indices: list[int], z: float, verbose: int) -> list[list[Side]]:
    """The lower and the upper side of each profile."""
    sides = []
    with Progress("profiles", len(indices), verbose) as bar:
        for index in indices:
            sides.append([profiler.side(index, direction, z) for direction in (-1, 1)])
            bar.advance()
    return sides


def _indices(model: Model, parameters: str | Sequence[str] | None) -> list[int]:
    if parameters is None:
        return list(range(len(model.names)))
    wanted = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in wanted:
        if name not in model.names:
            raise ValueError(f"Unknown parameter {name!r}. {nearest(str(name), model.names)}")
    return [model.names.index(name) for name in wanted]


def _wald_bounds(model: Model, z: float) -> Array:
    layout, margins = model.layout, np.outer(model.std_errors, [-z, z])
    spans = zip(layout.segments, layout.reported_spans.values(), strict=True)
    return np.vstack([own.wald_bounds(model.estimates[span], margins[span]) for own, span in spans])


def _report(failures: list[str], count: int) -> None:
    if not failures:
        return
    message = (
        f"{len(failures)} of {count} bootstrap refits failed. Most often: "
        f"{Counter(failures).most_common(1)[0][0]}"
    )
    if len(failures) == count:
        raise ValueError(message)
    warnings.warn(
        f"{message} They are left out of the intervals.", ConvergenceWarning, stacklevel=3
    )
