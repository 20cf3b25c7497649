"""Information criteria and likelihood-ratio tests."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..exceptions import ConvergenceWarning
from ..formula.expression import Expression
from ..model.fitted import Model
from ._refit import agree, fitted_model


def compare(*models: Any) -> pd.DataFrame:
    """Compare fits of the same data.

    Rows are sorted by the number of parameters, and each is tested against the row above if
    that model is nested in it. When the larger adds one variance (with its covariances) or an
    over-dispersion, the null lies on a boundary, and the p-value is from an equal mixture of
    χ² laws with ``df - 1`` and ``df`` degrees of freedom. For more it is conservative.

    Parameters
    ----------
    *models : GLMMRegressor or GLMMClassifier
        Two or more fitted estimators.

    Returns
    -------
    DataFrame
        Indexed by position among the arguments: ``formula``, ``n_parameters``,
        ``log_likelihood``, ``aic``, ``bic``, ``statistic``, ``df`` and ``p_value``.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> frame = datasets.load_sleepstudy().frame
    >>> small = GLMMRegressor("reaction ~ days + (1 | subject)").fit(frame)
    >>> large = GLMMRegressor("reaction ~ days + (days | subject)").fit(frame)
    >>> round(float(compare(small, large).loc[1, "statistic"]), 2)
    42.14
    """
    fits = [fitted_model(model) for model in models]
    _check(fits)
    order = sorted(range(len(fits)), key=lambda i: fits[i].layout.size)
    tests = [(np.nan,) * 3, *(_test(fits[a], fits[b]) for a, b in pairwise(order))]
    rows = [
        (
            fits[i].formula or ".",
            fits[i].layout.size,
            fits[i].log_likelihood,
            models[i].aic_,
            models[i].bic_,
            *test,
        )
        for i, test in zip(order, tests, strict=True)
    ]
    columns = [
        "formula",
        "n_parameters",
        "log_likelihood",
        "aic",
        "bic",
        "statistic",
        "df",
        "p_value",
    ]
    return pd.DataFrame(rows, pd.Index(order, name="model"), columns)


def _check(fits: list[Model]) -> None:
    if len(fits) < 2:
        raise ValueError("compare needs at least two fitted models.")
    first = fits[0]
    for index, fit in enumerate(fits):
        if np.isnan(fit.log_likelihood):
            raise ValueError(
                f"Model {index} has no likelihood (method={fit.method.label!r}, "
                f"family={fit.family.label!r}), so no AIC or likelihood ratio. Use wald_test, or "
                "refit with method='la1'."
            )
        if fit.alpha:
            raise ValueError(
                f"Model {index} is penalised, so AIC and likelihood ratios do not apply. Refit "
                "with alpha=0."
            )
        if not _same_data(first, fit):
            raise ValueError(
                f"Models 0 and {index} were fitted to different data, so their likelihoods do not "
                "compare."
            )
        if fit.family.discrete != first.family.discrete:
            raise ValueError(
                f"Of models 0 and {index}, one has probabilities of counts and the other "
                "densities; they do not compare."
            )
        if fit.reml != first.reml:
            raise ValueError(
                "REML and maximum-likelihood fits do not compare. Refit with the same reml."
            )
        if fit.reml and set(fit.spec.fixed.names) != set(first.spec.fixed.names):
            raise ValueError(
                "REML fits with different fixed effects do not compare. Refit with reml=False."
            )
        if not fit.converged:
            warnings.warn(
                f"Model {index} did not converge, so its likelihood may be too low.",
                ConvergenceWarning,
                stacklevel=3,
            )


def _same_data(a: Model, b: Model) -> bool:
    sums = [0, 1, 2, 3] if a.family.takes_trials else [0, 2, 3]
    columns = [
        dict(zip(fit.spec.fixed.names, fit.design_fingerprint, strict=True)) for fit in (a, b)
    ]
    shared = [name for name in columns[0] if name in columns[1]]
    return agree(a.fingerprint[sums], b.fingerprint[sums]) and agree(
        *([own[name] for name in shared] for own in columns)
    )


def _test(small: Model, large: Model) -> tuple[float, float, float]:
    df = large.layout.size - small.layout.size
    if not df or not _is_nested(small, large):
        return np.nan, np.nan, np.nan
    statistic = max(2 * (large.log_likelihood - small.log_likelihood), 0.0)
    statistic *= statistic > 1e-7  # the same fit, but for rounding
    on_boundary = sum(len(effects) == 1 for _, effects in _components(large) - _components(small))
    if large.layout.dispersion_range and not small.layout.has_dispersion:
        on_boundary += large.layout.dispersion_range[0] == 0
    p_value = special.chdtrc(df, statistic)
    if on_boundary == 1:
        p_value = (p_value + (special.chdtrc(df - 1, statistic) if df > 1 else statistic == 0)) / 2
    return statistic, df, float(p_value)


def _components(model: Model) -> set[tuple[frozenset[str], frozenset[str]]]:
    groupings = model.spec.groupings
    return {
        (
            frozenset(key.source for key in groupings[f].keys),
            frozenset(groupings[f].effects[i] for i in (a, b)),
        )
        for f, a, b in model.natural.components
    }


def _is_nested(small: Model, large: Model) -> bool:
    """As far as the formulas show: each term's columns must enter some term of the larger."""

    def columns(model: Model) -> set[frozenset[str]]:
        return {
            frozenset(c for source in term for c in Expression.of(source).columns)
            for term in model.spec.fixed.terms
        }

    def offsets(model: Model) -> list[str]:
        return [variable.source for variable in model.spec.specials["offset"]]

    adds_shape = large.family.dispersion_kind == "shape" and not small.layout.has_dispersion
    return (
        (
            small.family.label == large.family.label
            or (adds_shape and small.family.mean_range == large.family.mean_range)
        )
        and small.link.label == large.link.label
        and (
            not small.spec.terms
            or (small.method.label, small.law.label) == (large.method.label, large.law.label)
        )
        and _components(small) <= _components(large)
        and all(any(own <= other for other in columns(large)) for own in columns(small))
        and (offsets(small) == offsets(large) or not offsets(large))
    )
