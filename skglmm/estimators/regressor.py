from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from .. import registry
from .._utils.base import Array
from ..families.parameters import DISPERSION, ZERO
from ..model.reader import Reader
from .base import BaseGLMM
from .outputs import MeanOutputs


class GLMMRegressor(MeanOutputs, BaseGLMM):
    """A generalized linear mixed model.

    Parameters
    ----------
    formula : str, optional
        lme4's syntax, such as ``"x + offset(log(t)) + (1 + x | g)"``. None takes every column
        as a fixed effect. Terms such as ``ar1(t | g)`` call `skglmm.available_covariances`.
    family : str or Family, default="gaussian"
        One of `skglmm.available_families`.
    link : str or Link, optional
        One of `skglmm.available_links`; by default the family's own.
    zero_formula : str, optional
        Fixed terms and offsets, such as ``"1"`` or ``"x"``, for the logit of an extra probability
        of zero: inflation if the family has zeros of its own, and a hurdle if not.
    dispersion_formula : str, optional
        The same for the log of the dispersion, or its logit if it is bounded.
    method : str or Method, default="la1"
        One of `skglmm.available_methods`.
    random_distribution : {"normal", "gamma", "beta"} or a law, default="normal"
        The law of the random effects; see `skglmm.distributions`.
    reml : bool, default=False
        Take the variances from the restricted likelihood.
    df_method : {"asymptotic", "satterthwaite", "kenward_roger"}, default="asymptotic"
        For a linear model, t and F tests and intervals that allow for estimated variances.
        Kenward-Roger needs ``reml=True``, and also widens the standard errors.
    alpha : float, default=0.0
        A ridge penalty: minimise ``-loglik / sum(sample_weight) + alpha / 2 * |coef|²``.
    handle_unknown : {"marginal", "zero", "error"}, default="marginal"
        For a level not seen in `fit`, or a missing one: integrate its effects out, set them to
        zero, or raise.
    max_iter : int, default=200
        The most iterations of each stage of the method.
    tol : float, default=1e-8
        Stop when a Newton step would raise the log-likelihood by less than this.
    warm_start : bool, default=False
        Start from the previous fit.
    random_state : int, Generator, RandomState or None, default=None
        Seeds methods that simulate, such as MCEM.
    verbose : int, default=0
        Print a line for each iteration, and show a progress bar for MCEM's draws.

    Attributes
    ----------
    coef_ : ndarray of shape (n_columns,)
        In the order of the design's columns, not of X's.
    feature_importances_ : ndarray of shape (n_features_in_,)
    intercept_ : float
    fixed_effects_, covariance_, variance_components_, history_ : DataFrame
    zero_effects_, dispersion_effects_, family_parameters_ : DataFrame
    random_effects_, random_effects_std_ : dict of DataFrame
    dispersion_, dispersion_std_error_, log_likelihood_, aic_, bic_ : float
    converged_, singular_ : bool
    n_iter_, n_features_in_ : int
    diagnostics_ : dict
    feature_names_in_ : ndarray

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> X, y = datasets.load_epilepsy(return_X_y=True)
    >>> model = GLMMRegressor("treated + log(age) + (1 | subject)", family="poisson").fit(X, y)
    >>> model.coef_.round(3)
    array([-0.305, -0.321])
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: Any = "gaussian",
        link: Any = None,
        zero_formula: str | None = None,
        dispersion_formula: str | None = None,
        method: Any = "la1",
        random_distribution: Any = "normal",
        reml: bool = False,
        df_method: str = "asymptotic",
        alpha: float = 0.0,
        handle_unknown: str = "marginal",
        max_iter: int = 200,
        tol: float = 1e-8,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.zero_formula = zero_formula
        self.dispersion_formula = dispersion_formula
        self.method = method
        self.random_distribution = random_distribution
        self.reml = reml
        self.df_method = df_method
        self.alpha = alpha
        self.handle_unknown = handle_unknown
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    @property
    def coef_(self) -> Array:
        """The fixed effects other than the intercept."""
        return self._coefficients()[1]

    @property
    def intercept_(self) -> float:
        """0 if the formula has none."""
        return self._coefficients()[0]

    @property
    def zero_effects_(self) -> pd.DataFrame:
        """As ``fixed_effects_``, for ``zero_formula``; empty without one."""
        return self._fitted.effects_of(ZERO)

    @property
    def dispersion_effects_(self) -> pd.DataFrame:
        """As ``fixed_effects_``, for ``dispersion_formula``; empty without one."""
        return self._fitted.effects_of(DISPERSION)

    @property
    def family_parameters_(self) -> pd.DataFrame:
        """As ``fixed_effects_``, for further parameters such as "power" and "df", without tests."""
        return self._fitted.family_parameters()

    def predict_parameters(self, X: Any, *, random_effects: str = "conditional") -> pd.DataFrame:
        """The parameters of each row's law.

        Parameters
        ----------
        X : DataFrame or array-like
        random_effects : {"conditional", "marginal", "zero"}, default="conditional"
            As in `predict`.

        Returns
        -------
        DataFrame
            ``mean``, which is what the link gives: per trial, and before any zeros are added or
            removed. Then ``dispersion``, ``zero`` under a ``zero_formula``, and each further one.

        Examples
        --------
        >>> from skglmm import GLMMRegressor, datasets
        >>> X, y = datasets.load_owls(return_X_y=True)
        >>> model = GLMMRegressor("food + (1 | nest)", family="poisson", zero_formula="food")
        >>> model.fit(X, y).predict_parameters(X[:2]).round(2)
           mean  dispersion  zero
        0  7.21         1.0  0.14
        1  5.92         1.0  0.40
        """
        with np.errstate(all="ignore"):
            prediction = Reader.of(self).prediction(X, random_effects)
            responses, (mean, exists) = prediction.mean_responses, prediction.linked_mean()
            prediction.warn_unless(exists)
        columns = {"mean": mean, DISPERSION: responses.dispersion}
        columns |= {ZERO: responses.zero} if ZERO in prediction.formulas else {}
        columns |= dict(prediction.model.family_parameters()["estimate"])
        return pd.DataFrame(columns, X.index if isinstance(X, pd.DataFrame) else None)

    def predict(
        self,
        X: Any,
        *,
        kind: str = "response",
        random_effects: str = "conditional",
        return_std: bool = False,
    ) -> Any:
        """Predict the mean response.

        Parameters
        ----------
        X : DataFrame or array-like
        kind : {"response", "link"}, default="response"
            The mean (an expected count under ``trials()``), or the linear predictor.
        random_effects : {"conditional", "marginal", "zero"}, default="conditional"
            Use the conditional modes of known levels; integrate all effects out; or set them
            to zero. The last two need no group columns.
        return_std : bool, default=False
            Also return the standard deviation of the row's true mean about the prediction. It
            covers all estimates and effects jointly, and the whole variance of a new group.

        Returns
        -------
        ndarray of shape (n_samples,), or a pair of them
        """
        return self._predict(X, kind, random_effects, return_std)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        with suppress(ValueError):  # an unknown family is for fit to report
            tags.target_tags.positive_only = (
                registry.resolve("family", self.family).mean_range[0] >= 0
            )
        return tags
