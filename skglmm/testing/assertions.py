"""What the checks assert, and how they fit."""

import pickle
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .._utils.base import Array
from ..covariances import Parameter
from ..estimators import GLMMRegressor
from ..exceptions import GLMMWarning


def require(condition: Any, message: str) -> None:
    if not np.all(condition):
        raise AssertionError(message)


def close(actual: Any, wanted: Any, tolerance: float, message: str) -> None:
    require(
        np.allclose(actual, wanted, rtol=tolerance, atol=tolerance),
        f"{message}: got {actual}, expected {wanted}.",
    )


def frozen(values: Any) -> Array:
    """A copy that raises when it is written to, as no component may write to its arguments."""
    values = np.array(values, dtype=float)
    values.flags.writeable = False
    return values


def check_parameter(parameter: Parameter) -> None:
    name, lowest, highest, start, simplest = parameter
    require(lowest < start < highest, f"The start of {name!r} must lie inside its range.")
    require(
        simplest in (None, lowest, highest), f"The simplest {name!r} must be an end of its range."
    )


def check_copies(component: Any) -> None:
    for copy in (clone(component), pickle.loads(pickle.dumps(component))):
        require(repr(copy) == repr(component), "clone and pickle must keep the parameters.")


def quiet_fit(
    model: GLMMRegressor, data: pd.DataFrame, sample_weight: Any = None, **parameters: Any
) -> GLMMRegressor:
    """A fit of a copy, with some parameters changed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GLMMWarning)
        return clone(model).set_params(**parameters).fit(data, sample_weight=sample_weight)


def estimates_of(model: GLMMRegressor) -> pd.DataFrame:
    """The estimate and standard error of each fixed effect and variance component."""
    components = model.variance_components_
    names = [f"({a}, {b} | {g})" for g, a, b in components.iloc[:, :3].to_numpy()]
    table = pd.concat([model.fixed_effects_, components.set_axis(names)])
    return table[["estimate", "std_error"]]


def check_recovery(model: GLMMRegressor, truth: Array, unit: float, errors: float = 4) -> None:
    require(model.converged_, "The fit must converge on easy data.")
    estimate, error = estimates_of(model).to_numpy().T
    require(
        (error > 0) & (error < 0.2 * max(unit, unit**2)),
        f"Standard errors must be positive and small here; got {error}.",
    )
    require(
        np.abs(estimate - truth) < errors * error,
        f"The fit must recover the truth {truth}; got {estimate} ± {error}.",
    )
