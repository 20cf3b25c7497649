"""What a user should be told about a design and about its fit."""

import numpy as np

from .._base import Array
from .._suggest import listing
from ..engine import Fit, Modes, Problem
from ..engine.gradient import information
from ..engine.steps import positive_inverse
from ..exceptions import (
    AliasedColumnsWarning,
    ConvergenceWarning,
    IdentifiabilityWarning,
    SeparationWarning,
    SingularFitWarning,
)
from ..formula.spec import Spec
from ..methods import Method

_NEAR_EDGE = 2e-3
_UNDETERMINED_VARIANCE = 100.0  # of a row's linear predictor


def notices_before(spec: Spec, problem: Problem) -> list[Warning]:
    notices: list[Warning] = []
    if (aliased := problem._scaling.aliased).any():
        names = np.array(spec.fixed.names, dtype=object)[aliased]
        notices.append(
            AliasedColumnsWarning(
                "These columns are constant or collinear with earlier ones, so they are aliased "
                f"and get coefficient 0: {listing(names, most=20)}. Drop them, or set alpha above "
                "0."
            )
        )
    whole = problem.whole
    is_linear = problem.family.is_linear(problem.link)
    is_binary = problem.family.takes_trials and np.max(whole.size * whole.weight) <= 1
    for index, (grouping, factor) in enumerate(zip(spec.groupings, whole.factors, strict=True)):
        reason, by_row = None, factor.n_levels == len(whole.y) and factor.columns[0] is None
        if factor.n_levels == 1:
            reason = "it has only one level"
        elif by_row and is_linear and not np.ndim(whole.size):
            reason = "it has one level per row, so it cannot be told from the residual variance"
        elif by_row and is_binary:
            reason = "it has one level per row, and single outcomes cannot be over-dispersed"
        for other, earlier in zip(spec.groupings[:index], whole.factors, strict=False):
            if set(other.effects) & set(grouping.effects) and _same_partition(
                earlier.codes, factor.codes, factor.n_levels
            ):
                reason = f"it groups the rows exactly as {other.name!r} does"
        if reason:
            notices.append(
                IdentifiabilityWarning(
                    f"The variance of {grouping.name!r} is not identifiable: {reason}. Drop that "
                    "term."
                )
            )
    return notices


def _same_partition(a: Array, b: Array, n_levels: int) -> bool:
    if a.max() != n_levels - 1:
        return False
    partner = np.empty(n_levels, np.intp)
    partner[a] = b
    return bool((partner[a] == b).all())


def notices_after(
    spec: Spec, problem: Problem, fit: Fit, modes: list[Modes], method: Method
) -> list[Warning]:
    notices, layout, x = list(fit.notices), problem.layout, fit.parameters
    if not fit.converged:
        notices.append(
            ConvergenceWarning(f"The {method.label} fit did not converge. {fit.advice}".strip())
        )
    for grouping, root in zip(spec.groupings, layout.roots(x), strict=True):
        if (root.diagonal() == 0).any():
            zero = [name for name, row in zip(grouping.effects, root, strict=True) if not row.any()]
            cause = (
                f"the variance of {listing(zero)} is zero"
                if zero
                else "its effects are perfectly correlated (±1)"
            )
            notices.append(
                SingularFitWarning(
                    f"Singular fit, on the boundary: for {grouping.name!r}, {cause}. The "
                    "estimates are valid, but the data support a simpler random term."
                )
            )
    if layout.has_dispersion:
        notices += _dispersion_notices(problem, x)
    return notices + _edge_notices(spec, problem, modes)


def _dispersion_notices(problem: Problem, x: Array) -> list[Warning]:
    assert problem.layout.dispersion_range is not None
    lowest, dispersion = problem.layout.dispersion_range[0], problem.layout.dispersion(x)
    if problem.family.dispersion_kind == "scale" and dispersion < 2 * lowest:
        return [
            SingularFitWarning(
                "The model fits the response perfectly, so the dispersion is zero and standard "
                "errors mean nothing."
            )
        ]
    if x[-1] == 0:
        return [
            SingularFitWarning(
                f"The dispersion of family={problem.family.label!r} is on the boundary, at "
                f"{lowest:.4g}: the data show no over-dispersion."
            )
        ]
    return []


def _edge_notices(spec: Spec, problem: Problem, modes: list[Modes]) -> list[Warning]:
    """Means at or past the edge of the family's range."""
    if not problem.family.includes_edges:
        return []
    (low, high), link = problem.family.mean_range, problem.link
    extremes = link.inverse(np.array([(m.eta.min(), m.eta.max()) for m in modes]))
    if extremes.min() < low or extremes.max() > high:
        return [
            SeparationWarning(
                f"Under link={link.label!r} some fitted means reach the edge of their range, and "
                f"are held there by a penalty. Prefer link={problem.family.default_link!r}, or "
                "set alpha above 0."
            )
        ]
    if not link.unitless or (
        extremes.min() > low + _NEAR_EDGE and extremes.max() < high - _NEAR_EDGE
    ):
        return []
    fixed = problem.layout.is_fixed
    covariance = positive_inverse(sum(map(information, modes), np.diag(problem._ridge)), fixed)[
        np.ix_(fixed, fixed)
    ]
    count = 0
    for own in modes:
        mean = link.inverse(own.eta)
        x = own.block.x[:, (mean < low + _NEAR_EDGE) | (mean > high - _NEAR_EDGE)]
        count += int((((covariance @ x) * x).sum(0) > _UNDETERMINED_VARIANCE).sum())
    if not count:
        return []
    values, vectors = np.linalg.eigh(covariance)
    basis = problem._scaling.basis
    loose = np.abs(
        basis @ vectors[:, values > min(1.0, values[-1] / 2) * max(1.0, values[-1] * 1e-3)]
    ).max(1)
    loose /= np.maximum(np.linalg.norm(basis, axis=1), 1e-300)
    loose[0] *= 1e-3 if problem._scaling.has_intercept else 1  # it absorbs the columns' centres
    names = [
        name for name, size in zip(spec.fixed.names, loose, strict=True) if size > 0.2 * loose.max()
    ]
    return [
        SeparationWarning(
            f"Separation: the fitted means of {count} rows tend to the edge of their range, so "
            f"{listing(names)} have no finite estimate. Predictions are usable; for finite "
            "coefficients set alpha above 0, or drop those terms."
        )
    ]
