"""With few rows, or barely more than effects, the likelihood often has several maxima."""

import numpy as np

from .._base import Array
from .objective import Objective, Optimum
from .optimize import maximize
from .steps import interior, positive_inverse

_FEW_ROWS, _FEW_ROWS_PER_EFFECT = 100, 3
_WELL_DETERMINED = 4.0  # a scale of this many standard errors
_CLEAR_GAIN = 2e-3


def maximize_widely(objective: Objective) -> Optimum:
    """`maximize`, and where a variance is in doubt, again from the other likely regions."""
    problem, best = objective.problem, maximize(objective)
    if not best.converged or not _is_in_doubt(objective, best):
        return best
    for start in _other_starts(objective, best.point.x):
        if not (point := objective.evaluate(start)).is_finite:
            continue
        rough = maximize(objective, point, rough=True)
        if rough.point.value > best.point.value + _CLEAR_GAIN:
            other = maximize(objective, rough.point)
            if other.converged and other.point.value > best.point.value:
                best = other
            else:
                problem.report(best.point.x, objective=best.point.value)
    return best


def _is_in_doubt(objective: Objective, optimum: Optimum) -> bool:
    problem, x = objective.problem, optimum.point.x
    effects = problem.whole.design.size
    if not effects or problem._total_weight >= max(_FEW_ROWS_PER_EFFECT * effects, _FEW_ROWS):
        return False
    variances = positive_inverse(
        optimum.curvature, objective.free & interior(problem, x)
    ).diagonal()
    return bool((x**2 <= _WELL_DETERMINED**2 * variances)[problem.layout.is_scale].any())


def _other_starts(objective: Objective, x: Array) -> list[Array]:
    """Move the variation to within the groups or to between them, and turn the correlations."""
    problem, layout = objective.problem, objective.problem.layout
    units, entries = problem._units, slice(layout.n_fixed, layout.n_fixed + len(layout.entries))
    found = max(units[entries][0], float(np.abs(x[entries]).max()))
    is_shape = problem.family.dispersion_kind == "shape"
    within, between = (
        (4 * units[-1], units[-1] / 4) if is_shape else (2 * abs(x[-1]) + units[-1], units[-1] / 10)
    )
    regions = [(0.05 * units[entries][0], 0.0, within), (2 * found, 0.7, between)]
    if layout.has_dispersion:
        regions.append((0.6 * found, 0.0, within))
    if not layout.is_scale[entries].all():
        regions.append((2 * found, -0.7, between))
    starts = []
    for scale, correlation, last in regions:
        start = x.copy()
        start[-1] = last  # the dispersion, unless the next line overwrites it
        start[entries] = scale * np.where(layout.is_scale[entries], 1.0, correlation)
        starts.append(start)
    return starts
