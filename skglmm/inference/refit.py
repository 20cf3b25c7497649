"""A model holds no rows, so analyses that refit it read the training data again."""

from typing import Any, NamedTuple

import numpy as np

from ..model.checksums import checksums_of, differences
from ..model.fitted import Model
from ..model.fitting import Prepared, Settings, pose
from ..tables.table import Table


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
    rule = "X, y and sample_weight must be the data that the model was fitted to, and these differ"
    try:
        design = model.spec.design(table, y, sample_weight, model.family, estimator._encoder())
    except ValueError as error:
        raise ValueError(f"{rule}: {str(error).partition(' Set handle_unknown')[0]}") from None
    if changed := differences(checksums_of(model.spec, design), model.checksums):
        raise ValueError(f"{rule} in the {changed[0]}.")
    prepared = Prepared(model.spec, design, pose(settings, model.spec, design), [])
    return Training(model, settings, prepared, table)
