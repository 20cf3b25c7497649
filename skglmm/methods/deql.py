from dataclasses import replace

from ..calculus.special import first_stirling_term
from ..engine import Fit, Laplace, Problem, RowLikelihood, maximize
from ..engine.laplace.prior import prior_of
from ..engine.laplace.quasi import require_quasi_density
from ..engine.laplace.second_order import SecondOrder, check_size, range_notices
from ..engine.search.restarts import rough_start
from .base import Method


class DEQL(Method):
    """Double extended quasi-likelihood (Lee & Nelder 2001).

    Quasi-densities for the response and for the effects, with the effects removed by the
    second-order Laplace approximation. With gamma or beta effects it fits hierarchical GLMs.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> borers = datasets.load_corn_borers().frame.query("treatment == 1")
    >>> model = GLMMRegressor("borers ~ 1", family="negative_binomial", method=DEQL())
    >>> round(model.fit(borers).dispersion_, 4)
    0.6606
    """

    name = "deql"
    needs_likelihood = False
    laws = ("normal", "gamma", "beta")

    def fit(self, problem: Problem) -> Fit:
        check_size(problem, self.name)
        if not (problem.family.has_likelihood and problem.family.exponential):
            require_quasi_density(problem, self.name)
        objective = self.objective(problem, {})
        start = rough_start(Laplace(problem, objective.likelihood))
        optimum = maximize(objective, replace(start, x=problem._lifted(start.x)))
        fit = Fit.from_optimum(problem, optimum, is_likelihood=problem.family.has_likelihood)
        fit.notices += range_notices(objective, optimum.point)
        return fit

    def objective(self, problem: Problem, diagnostics: dict) -> SecondOrder:
        objective = SecondOrder(
            problem, RowLikelihood(problem, problem.family.log_double_quasi_density)
        )
        objective._prior = prior_of(problem.laws, first_stirling_term)
        return objective
