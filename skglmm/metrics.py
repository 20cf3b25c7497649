"""Scorers, for ``scoring=`` in scikit-learn's searches and cross-validation."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from .formula.response import read_weights

__all__ = ["log_score"]


def log_score(estimator: Any, X: Any, y: Any = None, sample_weight: Any = None) -> float:
    """The mean of `predict_log_density`; higher is better.

    Unlike a deviance it compares families: those for counts with each other, and those for
    continuous responses with each other.

    Parameters
    ----------
    estimator : estimator
        A fitted model, or a pipeline or search that ends in one.
    X : DataFrame or array-like
    y : array-like, optional
    sample_weight : array-like, optional

    Returns
    -------
    float

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skglmm import GLMMRegressor, datasets
    >>> X, y = datasets.load_epilepsy(return_X_y=True)
    >>> grid = {"family": ["poisson", "negative_binomial"]}
    >>> search = GridSearchCV(GLMMRegressor("treated + (1 | subject)"), grid, scoring=log_score)
    >>> search.fit(X, y).best_params_
    {'family': 'negative_binomial'}
    """
    while not hasattr(estimator, "predict_log_density"):
        if isinstance(estimator, Pipeline):
            X = estimator[:-1].transform(X) if len(estimator) > 1 else X
            estimator = estimator[-1]
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            raise TypeError(
                f"log_score needs predict_log_density, which {type(estimator).__name__} lacks."
            )
    values = estimator.predict_log_density(X, y)
    weights = np.broadcast_to(read_weights(sample_weight, len(values)), values.shape)
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))


def _metadata_request() -> MetadataRequest:
    request = MetadataRequest(owner="log_score")
    request.score.add_request(param="sample_weight", alias=True)
    return request


# How scikit-learn asks a scorer whether it takes weights, with metadata routing and without.
vars(log_score).update(get_metadata_routing=_metadata_request, _accept_sample_weight=lambda: True)
