"""Marginal means, and their pairwise comparisons."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils import limits
from .._utils.arguments import check_choice, check_level
from .._utils.base import Array, Numeric
from .._utils.suggest import label_of, listing
from .._utils.threads import numerical_work
from ..calculus.taylor import derivatives
from ..engine.posing.design import FixedPart
from ..engine.posing.layout import Layout
from ..engine.posing.scaling import standardize_fixed
from ..exceptions import IdentifiabilityWarning
from ..formula.response import read_weights
from ..links import Link
from ..model.fitted import Model
from ..model.prediction import Prediction
from ..model.reader import Reader
from ..model.responses import Responses
from ..tables.table import Table
from .grid import Grid
from .intervals import EdgeFree, mean_bounds
from .multiplicity import adjusted, critical


class _Estimates(NamedTuple):
    """Functions of the parameters, with their slopes."""

    values: Array
    columns: Array  # by (estimate, centred coefficient)
    others: Array  # by (estimate, parameter after the fixed effects)

    def table(self, model: Model, index: pd.Index) -> pd.DataFrame:
        """``estimate``, ``std_error`` and ``df``; NaN, with the reason, if it is not estimable."""
        fixed = self.columns @ model.scaling.basis
        slopes = np.hstack([fixed, self.others])
        errors = np.sqrt(np.maximum(((slopes @ model.covariance) * slopes).sum(1), 0))
        values, reasons = np.column_stack([self.values, errors, model.degrees(fixed)]), {}
        lost = model.scaling.undetermined(self.columns) != 0
        aliased = np.array(model.spec.fixed.names, dtype=object)[model.scaling.aliased]
        for row in np.flatnonzero(lost.any(1)):
            values[row] = np.nan
            reasons[index[row]] = (
                f"it depends on {listing(aliased[lost[row]])}, which the data do not determine, "
                "as a cell is empty or columns are collinear"
            )
        if reasons:
            label, reason = next(iter(reasons.items()))
            message = f"{len(reasons)} of {len(index)} cannot be estimated, and are NaN."
            warnings.warn(
                f"{message} For {label_of(label)!r}, {reason}.",
                IdentifiabilityWarning,
                stacklevel=3,
            )
        table = pd.DataFrame(values, index, ["estimate", "std_error", "df"])
        table.attrs["not_estimable"] = reasons
        return table

    def mapped(self, values: Array, slopes: Array) -> "_Estimates":
        return _Estimates(values, self.columns * slopes[:, None], self.others * slopes[:, None])


def marginal_means(
    model: Any,
    X: Any,
    by: Any,
    *,
    at: Any = None,
    average: str = "grid",
    kind: str = "response",
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """The model's mean at each level of some columns, averaged over the others.

    Parameters
    ----------
    model : GLMMRegressor or GLMMClassifier
        A fitted estimator.
    X : DataFrame or array-like
        Usually the training rows. They give the numbers' means, or are averaged over.
    by : str or list of str
        Columns of the fixed terms. A number is taken at its mean, or at both its values if it has
        only two, unless `at` gives others.
    at : dict, optional
        A value or a list of them, by column. Those of a column outside `by` are averaged.
    average : {"grid", "rows"}, default="grid"
        "grid" is emmeans's: other factors' levels count equally, numbers are at their means,
        effects are zero, and the average is on the link scale. "rows" gives every row of X each
        level in turn, and averages the response with the effects integrated out.
    kind : {"response", "link"}, default="response"
        The scale of the result; under ``trials()`` a response is per trial. Intervals are
        symmetric on the link scale. The response's mean counts extra zeros, and for ordered classes
        it is their mean position; "link" is the main formula's predictor alone.
    level : float, default=0.95
    sample_weight : array-like, optional
        Frequency weights of the rows of X.

    Returns
    -------
    DataFrame
        By level: ``estimate``, ``std_error``, ``df`` (infinite under the default ``df_method``),
        ``conf_low`` and ``conf_high``. A mean that cannot be estimated is NaN, with a warning, and
        ``attrs["not_estimable"]`` has the reason for each.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> oats = datasets.load_oats().frame
    >>> model = GLMMRegressor("yield ~ variety + nitro + (1 | block/variety)", reml=True).fit(oats)
    >>> marginal_means(model, oats, "variety")["estimate"].round(1).tolist()
    [104.5, 109.8, 97.6]
    """
    fitted, index, means, link = _means(model, X, by, at, average, kind, level, sample_weight)
    table = means.table(fitted, index)
    eta, margin = table["estimate"].to_numpy(), critical(level, table["df"].to_numpy())
    bounds = eta[:, None] + np.outer(margin * table["std_error"], [-1, 1])
    if kind == "response":
        with np.errstate(all="ignore"):
            mean, slope = derivatives(link.inverse, eta, 1)
            bounds = (
                mean_bounds(fitted, eta, bounds) if link is fitted.link else link.inverse(bounds)
            )
        table["estimate"], table["std_error"] = mean, table["std_error"] * np.abs(slope)
    table[["conf_low", "conf_high"]] = bounds
    return table


def pairwise(
    model: Any,
    X: Any,
    by: Any,
    *,
    adjust: str | None = "tukey",
    at: Any = None,
    average: str = "grid",
    kind: str = "response",
    level: float = 0.95,
    sample_weight: Any = None,
) -> pd.DataFrame:
    """Compare every two of the `marginal_means`, the earlier against the later.

    Parameters
    ----------
    model, X, by, at, average, level, sample_weight
        As for `marginal_means`.
    adjust : {"tukey", "bonferroni", "holm", None}, default="tukey"
        For the p-values and the intervals; Holm's intervals are Bonferroni's.
    kind : {"response", "link"}, default="response"
        "response" gives odds ratios under the logit link, ratios under the log link, and otherwise
        differences of the means. "link" gives differences on the link scale.

    Returns
    -------
    DataFrame
        By pair, as "a - b" or "a / b": ``estimate``, ``std_error``, ``df``, ``statistic``,
        ``p_value``, ``conf_low`` and ``conf_high``. ``attrs["scale"]`` names the estimate.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> owls = datasets.load_owls().frame
    >>> model = GLMMRegressor("calls ~ food + (1 | nest)", family="negative_binomial").fit(owls)
    >>> pairwise(model, owls, "food")["estimate"].round(2).to_dict()
    {'Deprived / Satiated': 2.01}
    """
    check_choice("adjust", adjust, ("tukey", "bonferroni", "holm", None))
    fitted = Reader.of(model).model
    # Ordered classes have odds ratios, which their mean position does not show.
    scale = "link" if fitted.spec.classes and fitted.ratio_name and average == "grid" else kind
    check_choice("kind", kind, ("response", "link"))
    fitted, index, means, link = _means(model, X, by, at, average, scale, level, sample_weight)
    if not 2 <= len(index) <= limits.COMPARED_MEANS:
        raise ValueError(
            f"pairwise compares from 2 to {limits.COMPARED_MEANS} means, but by={by!r} gives "
            f"{len(index)}. Choose its values with at=."
        )
    ratio = fitted.ratio_name if kind == "response" and link is fitted.link else None
    if kind == "response" and not ratio:
        means = means.mapped(*derivatives(link.inverse, means.values, 1))
    first, second = np.triu_indices(len(index), 1)
    names = [label_of(own) for own in index]
    labels = [
        f"{names[a]} {'/' if ratio else '-'} {names[b]}" for a, b in zip(first, second, strict=True)
    ]
    differences = _Estimates(*(part[first] - part[second] for part in means))
    table = differences.table(fitted, pd.Index(labels, name="pair"))
    estimate, error, df = table.to_numpy().T.copy()
    # Means that take part in no estimable pair do not count against the others.
    count = len(np.union1d(first[~np.isnan(estimate)], second[~np.isnan(estimate)]))
    with np.errstate(all="ignore"):
        table["statistic"] = statistic = estimate / error
        table["p_value"] = adjusted(statistic, df, adjust, count)
        bounds = estimate[:, None] + np.outer(critical(level, df, adjust, count) * error, [-1, 1])
        table[["conf_low", "conf_high"]] = np.exp(bounds) if ratio else bounds
        if ratio:
            table["estimate"], table["std_error"] = np.exp(estimate), np.exp(estimate) * error
    table.attrs["scale"] = ratio or "difference"
    return table


def _means(
    estimator: Any, X: Any, by: Any, at: Any, average: str, kind: str, level: float, weights: Any
) -> tuple[Model, pd.Index, _Estimates, Link]:
    """On the scale of the link that comes last; for the kind "link", of the linked mean."""
    check_choice("average", average, ("grid", "rows"))
    check_choice("kind", kind, ("response", "link"))
    check_level(level)
    reader = Reader.of(estimator).without_trees("Marginal means")
    model, table = reader.model, reader.table(X)
    weight = np.broadcast_to(read_weights(weights, table.n_rows), table.n_rows)
    with numerical_work():
        model = _with_dependencies(model, table, weight)
        grid = Grid.of(model.spec, table, weight, by, at)
        is_linked = kind == "link" or not model.family.defines("response_mean")
        is_within = is_linked or not model.spec.classes
        link = model.link if is_within else EdgeFree(*model.family.response_range)
        if average == "rows":
            means = _over_rows(model, table, weight / weight.sum(), grid, is_linked)
        else:
            means = _on_grid(model, grid, is_linked)
        if average == "rows" or not is_linked:
            eta = link.link(model.inside_range(means.values))
            means = means.mapped(eta, 1 / derivatives(link.inverse, eta, 1)[1])
    if is_linked:
        origin = model.link_origin
        means = _Estimates(
            means.values - origin @ model.centred_coefficients, means.columns - origin, means.others
        )
    return model, grid.index, means, link


def _on_grid(model: Model, grid: Grid, is_linked: bool) -> _Estimates:
    """The mean predictor; or unless `is_linked`, the mean response at each formula's."""
    layout, (columns, offset) = model.layout, grid.averaged(model.spec.main)
    columns = columns - model.scaling.centres
    eta = columns @ model.centred_coefficients + offset
    others = np.zeros((len(columns), layout.size - layout.n_fixed))
    if is_linked:
        return _Estimates(eta, columns, others)
    averages = {name: grid.averaged(own) for name, own in model.spec.formulas.items()}
    parts = {name: FixedPart(list(x.T), own) for name, (x, own) in averages.items()}
    formulas, x = model.standardised_formulas(parts, len(eta)), model.parameters

    def mean(x: Array, eta: Numeric) -> Numeric:
        responses = Responses.of(replace(model, parameters=x), formulas, 1.0)
        return responses.mean(model.link.inverse(eta))

    for line, step in zip(others.T, np.diag(1e-4 * layout.sizes(x))[layout.n_fixed :], strict=True):
        line[:] = (mean(x + step, eta) - mean(x - step, eta)) / (2 * step.sum())
    values, slopes = derivatives(lambda at: mean(x, at), eta, 1)
    return _Estimates(values, columns * slopes[:, None], others)


def _with_dependencies(model: Model, table: Table, weight: Array) -> Model:
    """Format 1 did not store what ties aliased columns to the others; the training rows tell."""
    spec, scaling = model.spec, model.scaling
    if scaling.dependencies is not None or not scaling.aliased.any():
        return model
    columns = spec.fixed.build(spec.variables, spec.values(table, False, with_slopes=False))
    found = standardize_fixed(columns, np.arange(table.n_rows), weight, keep_all=False)[1]
    if (found.aliased != scaling.aliased).any() or not np.allclose(found.centres, scaling.centres):
        return model
    fixed = replace(
        model.layout.coefficients, scaling=replace(scaling, dependencies=found.dependencies)
    )
    return replace(model, layout=Layout([fixed, *model.layout.segments[1:]]))


def _over_rows(
    model: Model, table: Table, shares: Array, grid: Grid, is_linked: bool
) -> _Estimates:
    """The mean response, or the mean of what the link gives."""
    found = []
    for point in grid.points():
        for name, value in point.items():
            table.replace(name, np.repeat(value, table.n_rows))
        prediction = Prediction(model, table, "marginal", "marginal")
        prediction.is_linked |= is_linked
        mean, slopes = shares @ prediction.mean(), shares * prediction.mean_slope()
        others = prediction.mean_slopes(model.layout.n_fixed) @ shares
        found.append((mean, prediction.centred_columns() @ slopes, others))
    count = len(grid.index)
    return _Estimates(
        *(
            np.reshape(own, (count, len(own) // count, *np.shape(own[0]))).mean(1)
            for own in zip(*found, strict=True)
        )
    )
