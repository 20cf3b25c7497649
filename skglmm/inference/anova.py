"""Type II Wald tests of whole terms."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import linalg, special

from .._utils.base import Array
from ..formula.terms import Product
from ..model.fitted import Model


def anova(model: Model) -> pd.DataFrame:
    """Each term is tested by what it adds to the span of the terms that do not contain it."""
    spec, rows = model.spec, {}
    parts, recoding = spec.fixed.parts(spec.variables)
    terms = list(dict.fromkeys(spec.fixed.terms))
    factors = {source for source, variable in spec.variables.items() if variable.spans_constant}
    # For each part, the terms that would span it on their own.
    holders = {
        part: {term for term in terms if part <= set(term) and set(term) - part <= factors}
        for part in set(parts)
    }

    def without(dropped: Iterable[Product]) -> tuple[float, int]:
        gone = set(dropped)
        return _wald(model, recoding[[holders[part] <= gone for part in parts]])

    for term in filter(None, terms):
        containing = [other for other in terms if set(other) > set(term)]
        statistic, df = np.subtract(without([term, *containing]), without(containing))
        statistic = max(statistic, 0.0) if df else np.nan
        label = ":".join(spec.variables[source].name for source in term)
        rows[label] = statistic, int(df), special.chdtrc(df, statistic)
    return pd.DataFrame(rows.values(), list(rows), ["statistic", "df", "p_value"])


def _wald(model: Model, contrasts: Array) -> tuple[float, int]:
    """The statistic and rank of contrasts @ coefficients = 0, in well-conditioned coordinates."""
    contrasts = contrasts * ~model.scaling.aliased
    if not contrasts.any():
        return 0.0, 0
    triangle, order = linalg.qr(contrasts.T, mode="r", pivoting=True)
    contrasts = contrasts[order[: np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9)]]
    count = contrasts.shape[1]
    slopes = contrasts @ model.layout.jacobian(model.parameters)[:count]
    directions, triangle = np.linalg.qr(slopes.T)
    distance = np.linalg.solve(triangle.T, contrasts @ model.estimates[:count])
    covariance = directions.T @ model.covariance @ directions
    return float(distance @ np.linalg.solve(covariance, distance)), len(contrasts)
