from ..engine import (
    ExtendedQuasiLikelihood,
    Fit,
    Laplace,
    Problem,
    QuasiLikelihood,
    RestrictedLaplace,
    rough_start,
    solve_equations,
)
from .base import Method


class PQL(Method):
    """Penalised quasi-likelihood (Breslow & Clayton 1993).

    The fixed point of fitting a linear mixed model to the working response. It needs only a
    variance function, has no likelihood, and is biased towards zero for binary data in small
    groups.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> formula = "seizures ~ treated + log(baseline) + log(age) + (1 | subject)"
    >>> model = GLMMRegressor(formula, family="quasi_poisson", method=PQL())
    >>> round(model.fit(datasets.load_epilepsy().frame).dispersion_, 2)
    2.03
    """

    name = "pql"
    needs_likelihood = False
    supports_reml = True

    def fit(self, problem: Problem) -> Fit:
        # With its weights held fixed, the Laplace gradient is the working model's score.
        approximation = RestrictedLaplace if problem.reml else Laplace
        equations, start = approximation(problem, QuasiLikelihood(problem)), None
        if problem.has_conflict and (quasi := ExtendedQuasiLikelihood(problem)).exists:
            # The equations may have two roots, and have no value to choose between them by.
            start = problem.layout.lifted(rough_start(approximation(problem, quasi)).x)
        return Fit.from_optimum(problem, solve_equations(equations, start), is_likelihood=False)
