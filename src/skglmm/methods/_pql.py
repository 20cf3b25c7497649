from ..engine import Fit, Laplace, Problem, solve_equations
from ..engine.quasi import QuasiLikelihood
from ..engine.restricted import RestrictedLaplace
from ._base import Method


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
        equations = (RestrictedLaplace if problem.reml else Laplace)(
            problem, QuasiLikelihood(problem)
        )
        return Fit.from_optimum(problem, solve_equations(equations), is_likelihood=False)
