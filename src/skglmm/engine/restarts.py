"""With barely more rows than effects, the likelihood often has several maxima."""

import numpy as np

from .._base import Array
from .objective import Objective, Optimum
from .optimize import maximize
from .steps import interior, positive_inverse

_FEW_ROWS_PER_EFFECT = 3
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
    if problem._total_weight >= _FEW_ROWS_PER_EFFECT * problem.whole.design.size:
        return False
    variances = positive_inverse(
        optimum.curvature, objective.free & interior(problem, x)
    ).diagonal()
    return bool((x**2 <= _WELL_DETERMINED**2 * variances)[problem.layout.is_scale].any())


def _other_starts(objective: Objective, x: Array) -> list[Array]:
    """The variation nearly all within groups, nearly all between them, and correlations turned."""
    layout, units = objective.problem.layout, objective.problem._units
    is_dispersion = (np.arange(layout.size) == layout.size - 1) & layout.has_dispersion
    starts = []
    for effects, rows, correlation in ((0.05, 2.0, 0.0), (2.0, 0.1, 0.5), (2.0, 0.3, -0.5)):
        start = np.where(layout.is_scale, effects, effects * correlation) * units
        start = np.where(is_dispersion, rows * np.minimum(units, np.abs(x) + 0.1 * units), start)
        starts.append(np.where(layout.is_fixed, x, start))
    return starts if (layout.is_scale | layout.is_fixed).sum() < layout.size else starts[:2]
