"""Conformance checks of a method."""

import pickle
import warnings

import numpy as np
from sklearn.base import clone

from .. import registry
from ..estimators import GLMMRegressor
from ..exceptions import ConvergenceWarning
from ..families import Family
from ..methods import Method
from .cases import (
    check_copies,
    check_recovery,
    eta_unit,
    quiet_fit,
    require,
    simulate,
    typical_row,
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
    check_copies(own)
    formula, data = simulate(law, link, 80, 10, 0)
    model = GLMMRegressor(formula, family=law, method=own, random_state=0)
    fit, laplace = quiet_fit(model, data), quiet_fit(clone(model).set_params(method="la1"), data)
    centre = typical_row(law, link)[0]
    check_recovery(fit, centre, eta_unit(centre, link))
    errors = laplace.fixed_effects_["std_error"].to_numpy()
    require(
        np.abs(np.log(fit.fixed_effects_["std_error"] / errors)) < 0.25,
        "Standard errors must be near LA1's on easy data.",
    )
    require(
        np.isnan(fit.log_likelihood_)
        or abs(fit.log_likelihood_ / laplace.log_likelihood_ - 1) < 0.01,
        f"The log-likelihood must be NaN or include every constant: got {fit.log_likelihood_}, "
        f"near {laplace.log_likelihood_} expected.",
    )
    require(
        quiet_fit(model, data).predict(data) == fit.predict(data),
        "The same random_state must give the same fit.",
    )
    require(
        pickle.loads(pickle.dumps(fit)).summary() == fit.summary(), "A fit must survive pickling."
    )

    def agree(a: GLMMRegressor, b: GLMMRegressor, message: str, shift: float = 0.0) -> None:
        gap = (a.fixed_effects_["estimate"] - b.fixed_effects_["estimate"]).to_numpy() + [0, shift]
        require(np.abs(gap) < 0.1 * errors, f"{message}; the estimates differ by {gap}.")

    weights = np.where(data["y"] > data["y"].median(), 3, 1)
    repeated = quiet_fit(model, data.loc[data.index.repeat(weights)])
    agree(
        quiet_fit(model, data, sample_weight=weights),
        repeated,
        "sample_weight must equal repeated rows",
    )
    agree(
        quiet_fit(clone(model).set_params(formula=f"{formula} + offset(0.2 * x)"), data),
        fit,
        "An offset must be honoured",
        0.2,
    )
    glm = clone(model).set_params(formula=formula.replace("(1 | g)", "1"))
    agree(
        quiet_fit(glm, data),
        quiet_fit(glm.set_params(method="la1"), data),
        "Without random terms it must fit the GLM",
    )
    if own.supports_alpha:
        penalised = quiet_fit(clone(model).set_params(alpha=50.0), data)
        require(
            abs(penalised.coef_[0]) < 0.7 * abs(fit.coef_[0]),
            "alpha must shrink the coefficients, or supports_alpha be False.",
        )
    if fit.n_iter_ > 2:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stopped = clone(model).set_params(max_iter=1).fit(data)
        said = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
        require(
            said and not stopped.converged_,
            "A fit that max_iter cuts short must not claim convergence.",
        )
