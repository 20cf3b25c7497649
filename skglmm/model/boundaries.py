"""What a user should be told when a family's or a structure's parameter ends on a boundary."""

import numpy as np

from .._utils.base import Array
from .._utils.suggest import listing
from ..engine import Fit, Problem
from ..engine.posing.family_segments import FamilyParameter, FurtherParameter, RowFormula
from ..exceptions import SeparationWarning, SingularFitWarning
from ..families.parameters import ZERO
from ..formula.spec import Spec
from .fitted import parameter_names

# A logarithm or a logit reaches its edge only in the limit. The search stops far out, where the
# likelihood is so flat that the standard error is beyond these: in some rows, or in all.
_FAR, _FLAT, _FLAT_THROUGHOUT = 5.0, 100.0, 10.0
_UNCORRELATED = 1e-3
_PERFECT = (
    "The model fits the response perfectly, so the dispersion is zero and standard errors mean "
    "nothing."
)
_NO_RESIDUAL = (
    "The residual variance is on the boundary, at 0: the random terms account for all of a row's "
    "own variation. The estimates are valid."
)


def structure_boundaries(problem: Problem, x: Array, factor: int) -> list[str]:
    """A phrase for each of a factor's structures that is on a boundary, though it varies."""
    phrases, sites = [], problem.whole.factors[factor].sites
    for segment, span in problem.layout.structures:
        term, theta = segment.term, x[span]
        if term.factor != factor or not theta[: term.size].all():
            continue
        values = segment.own_values(theta)
        phrases += [
            f"the {segment.declared[at].name} of {term.label} is at the end of its range, "
            f"{values[at]:.4g}"
            for at in np.flatnonzero(segment.on_edge(theta))
        ]
        # A range reaches zero only in the limit, where nothing correlates.
        has_limit = any(own.lowest == 0 for own in segment.declared)
        if sites and has_limit and sites.strongest(segment.correlator(theta)) < _UNCORRELATED:
            phrases.append(f"the correlation of {term.label} is zero at every distance")
    return phrases


def family_notices(spec: Spec, problem: Problem, fit: Fit) -> list[Warning]:
    notices, family = [], f"family={problem.family.without_zeros.label!r}"
    for segment, span in problem.layout.family_segments:
        theta = fit.parameters[span]
        if isinstance(segment, RowFormula):
            notices += _formula_notices(spec, problem, fit, segment)
        elif isinstance(segment, FamilyParameter) and segment.is_scale:
            if segment.value(theta[0]) < 2 * segment.lowest:
                can_absorb = (
                    problem.layout.structures and len(problem.whole.y) <= problem.whole.design.size
                )
                notices.append(SingularFitWarning(_NO_RESIDUAL if can_absorb else _PERFECT))
        elif isinstance(segment, FamilyParameter) and theta[0] == 0:
            notices.append(
                SingularFitWarning(
                    f"The {segment.name} of {family} is on the boundary, at {segment.lowest:.4g}: "
                    "the data show no over-dispersion."
                )
            )
        elif isinstance(segment, FurtherParameter) and segment.is_on_edge(theta[0]):
            value = segment.value(theta[0])
            ends = {own.name: own.simplest for own in problem.family.further_parameters}
            meaning = (
                "this is the fit of the simpler law that it gives there"
                if value == ends[segment.name]
                else "the data favour the law at that end of its range"
            )
            notices.append(
                SingularFitWarning(
                    f"The {segment.name} of {family} is on the boundary, at {value:.4g}: {meaning}."
                )
            )
    return notices


def _errors(x: Array, covariance: Array) -> Array:
    return np.sqrt(np.abs(np.einsum("pi,pi->i", x, covariance @ x)))


def _loose_names(spec: Spec, problem: Problem, fit: Fit, name: str, slopes: Array) -> str:
    """The coefficients, with these slopes in their segment, that the flat directions move."""
    layout = problem.layout
    errors = _errors(slopes.T, fit.covariance[layout.spans[name], layout.spans[name]])
    names = np.array(parameter_names(spec, layout)[layout.reported_spans[name]], dtype=object)
    return listing(names[errors > _FLAT_THROUGHOUT * np.linalg.norm(slopes, axis=1)])


def _formula_notices(spec: Spec, problem: Problem, fit: Fit, formula: RowFormula) -> list[Warning]:
    name, x = formula.name, problem.whole.formulas[formula.name].x
    theta = fit.parameters[span := problem.layout.spans[name]]
    errors, moves = _errors(x, fit.covariance[span, span]), (theta - formula.start) @ x
    at_low, at_high = ((side * moves > _FAR) & (errors > _FLAT) for side in (-1, 1))
    values = formula.inverse(problem.whole.formulas[name].predictor(theta))
    at_low |= values < 2 * formula.lowest
    is_scale = problem.family.dispersion_kind == "scale" and name != ZERO
    what = "zero probability" if name == ZERO else "dispersion"
    if at_low.all() or ((errors > _FLAT_THROUGHOUT) & (moves < -_FAR / 2)).all():
        meaning = (
            "the data show no excess zeros, so this is the fit without zero_formula"
            if name == ZERO
            else "the rows vary no more than the rest of the model explains"
        )
        return [SingularFitWarning(f"The {what} is on the boundary, at 0: {meaning}.")]
    if not (at_low | at_high).any():
        return []
    ends = [
        f"{end:g} in {rows.sum()} rows"
        for end, rows in ((0.0, at_low), (formula.highest, at_high))
        if rows.any()
    ]
    loose = _loose_names(spec, problem, fit, name, formula.jacobian(theta))
    effect = f", so {loose} have no finite estimate" if loose else ""
    usable = (
        "Those rows are fitted exactly" if is_scale and at_low.any() else "Predictions are usable"
    )
    kind = SeparationWarning if at_high.any() else SingularFitWarning
    return [
        kind(
            f"The {what} is on the boundary: it tends to {' and to '.join(ends)}{effect}. "
            f"{usable}; the data support a simpler {name}_formula."
        )
    ]


def runaway_notices(spec: Spec, problem: Problem, fit: Fit) -> list[Warning]:
    """Separation under a family whose responses do not say which rows lie on an edge."""
    layout, x = problem.layout, problem.whole.x
    if problem.family.is_simple or not problem.link.unitless:
        return []
    span = layout.spans["fixed"]
    moves = np.abs((fit.parameters - layout.start)[span] @ x)
    count = int(((_errors(x, fit.covariance[span, span]) > _FLAT) & (moves > _FAR)).sum())
    slopes = layout.coefficients.jacobian(fit.parameters[span])
    if layout.thresholds is not None:
        slopes[0] = 0.0
    if not count:
        return []
    loose = _loose_names(spec, problem, fit, "fixed", slopes) or "the thresholds"
    return [
        SeparationWarning(
            f"Separation: the linear predictors of {count} rows grow without bound, so {loose} "
            "have no finite estimate. Predictions are usable; for finite slopes set alpha above 0, "
            "or drop those terms."
        )
    ]
