"""A model holds no rows, so analyses that refit it read the training data again."""

from typing import Any, NamedTuple

import numpy as np

from ..formula.table import Table
from ..model.fitted import Model
from ..model.fitting import Prepared, Settings, prepare


class Training(NamedTuple):
    model: Model
    settings: Settings
    prepared: Prepared
    table: Table


def fitted_model(estimator: Any) -> Model:
    if not hasattr(type(estimator), "_fitted"):
        raise TypeError(
            f"Expected a GLMMRegressor or GLMMClassifier, got {type(estimator).__name__}. From a "
            "pipeline pass its last step, and from a search its best_estimator_."
        )
    return estimator._fitted


def training_data(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Training:
    model = fitted_model(estimator)
    if X is None:
        raise ValueError("X is needed: a fitted model does not keep its training rows.")
    settings = Settings(
        model.formula, model.family, model.link, model.method, model.law, model.reml, model.alpha,
        estimator.max_iter, estimator.tol, np.random.default_rng(0),
    )  # fmt: skip
    table = estimator._table(X)
    prepared = prepare(settings, table, y, sample_weight, estimator._encoder())
    same_columns = prepared.spec.fixed.names == model.spec.fixed.names
    if not (
        same_columns
        and agree(prepared.fingerprint(), model.fingerprint)
        and agree(prepared.design_fingerprint(), model.design_fingerprint)
    ):
        raise ValueError(
            "X, y and sample_weight must be the data that the model was fitted to, and these "
            "differ."
        )
    return Training(model, settings, prepared, table)


def agree(a: Any, b: Any) -> bool:
    return bool(np.allclose(a, b, rtol=1e-9, atol=1e-9 * np.abs(b).max(initial=0)))
