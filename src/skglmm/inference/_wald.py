"""Wald tests of the fixed effects."""

import re
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.constraints import LinearConstraints
from scipy import special

from .._base import Array
from .._suggest import listing
from ..formula.expression import Expression
from ..model.fitted import Model


def wald_test(model: Model, contrasts: Any, adjust: str | None) -> pd.DataFrame:
    if adjust not in (None, "bonferroni", "holm"):
        raise ValueError(f"adjust must be None, 'bonferroni' or 'holm'; got {adjust!r}.")
    matrix, targets, labels = _hypotheses(contrasts, model.spec.fixed.names)
    estimate = matrix @ model.estimates[: matrix.shape[1]] - targets
    slopes = matrix @ model.natural.jacobian(model.parameters)[: matrix.shape[1]]
    error = np.sqrt(((slopes @ model.covariance) * slopes).sum(1))
    error[matrix[:, model.scaling.aliased].any(1)] = np.nan
    p_values = 2 * special.ndtr(-np.abs(estimate / error))
    count = np.isfinite(p_values).sum()
    if adjust == "bonferroni":
        p_values = p_values * count
    elif adjust == "holm":
        order = np.argsort(p_values)
        p_values[order] = np.maximum.accumulate(p_values[order] * (count - np.arange(len(order))))
    columns = {
        "estimate": estimate,
        "std_error": error,
        "statistic": estimate / error,
        "p_value": np.minimum(p_values, 1),
    }
    return pd.DataFrame(columns, labels)


def _hypotheses(contrasts: Any, names: list[str]) -> tuple[Array, Array, Any]:
    texts = [contrasts] if isinstance(contrasts, str) else contrasts
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        rows = [_equation(text, names) for text in texts]
        matrix, targets, labels = (
            np.array([row for row, _ in rows]),
            np.array([t for _, t in rows]),
            list(texts),
        )
    else:
        labels = None
        if isinstance(contrasts, pd.DataFrame) and set(contrasts.columns) <= set(names):
            labels, contrasts = contrasts.index, contrasts.reindex(columns=names, fill_value=0.0)
        matrix = np.atleast_2d(np.asarray(contrasts, dtype=float))
        targets = np.zeros(len(matrix))
    if (
        matrix.shape[1:] != (len(names),)
        or not np.isfinite(matrix).all()
        or not matrix.any(1).all()
    ):
        raise ValueError(
            f"Each contrast needs {len(names)} finite numbers, not all zero, for {listing(names)}; "
            f"got shape {matrix.shape}."
        )
    return matrix, targets, labels


def _equation(text: str, names: list[str]) -> tuple[Array, float]:
    """Names are swapped for placeholders first, so that brackets in them need no quoting."""
    options = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    masked = re.sub(
        rf"`({options})`|(?<![\w.])({options})(?![\w.\[:])",
        lambda m: f" _{names.index(m[1] or m[2])}_ ",
        text,
    )
    # formulaic reads neither a sign after '=' nor an exponent in a number.
    masked = re.sub(
        r"\d*\.?\d+[eE][-+]?\d+",
        lambda m: np.format_float_positional(float(m[0]), trim="-"),
        masked,
    )
    try:
        left, right = re.split("==?", masked) if "=" in masked else (masked, "0")
        parsed = LinearConstraints.from_spec(
            f"({left}) - ({right})", [f"_{i}_" for i in range(len(names))]
        )
        (row,), (target,) = parsed.constraint_matrix, parsed.constraint_values
    except Exception:
        raise ValueError(
            f"The contrast {text!r} is not one linear equation, such as 'a - 2 * b = 0', in the "
            f"fixed effects {listing(names, most=20)}."
        ) from None
    return row, float(target)


def anova(model: Model) -> pd.DataFrame:
    terms, estimable = model.spec.fixed.terms, ~model.scaling.aliased
    rows = {}
    for term in filter(None, dict.fromkeys(terms)):
        own = np.array([other == term for other in terms]) & estimable
        containing = np.array([set(other) > set(term) for other in terms]) & estimable
        statistic = (
            max(_wald(model, own | containing) - _wald(model, containing), 0.0)
            if own.any()
            else np.nan
        )
        label = ":".join(Expression.of(source).name for source in term)
        rows[label] = statistic, int(own.sum()), special.chdtrc(own.sum(), statistic)
    return pd.DataFrame(rows.values(), list(rows), ["statistic", "df", "p_value"])


def _wald(model: Model, columns: Array) -> float:
    """The statistic for these coefficients all being zero, in well-conditioned coordinates."""
    if not columns.any():
        return 0.0
    slopes = model.natural.jacobian(model.parameters)[: len(columns)][columns]
    directions, triangle = np.linalg.qr(slopes.T)
    distance = np.linalg.solve(triangle.T, model.estimates[: len(columns)][columns])
    return float(distance @ np.linalg.solve(directions.T @ model.covariance @ directions, distance))
