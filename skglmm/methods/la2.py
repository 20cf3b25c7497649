from dataclasses import replace

from ..engine import Fit, Laplace, Objective, Problem, solve_equations
from ..engine.laplace.second_order import SecondOrder, check_size, range_notices
from ..engine.search.restarts import rough_start
from .base import Method


class LA2(Method):
    """The second-order Laplace approximation (Ha 2009), which corrects LA1's low variances.

    Fixed effects solve LA1's equations, and the variances and dispersion those of the
    second-order approximation, which is also the reported log-likelihood.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> model = GLMMRegressor("seizures ~ treated + (1 | subject)", family="poisson", method=LA2())
    >>> round(model.fit(datasets.load_epilepsy().frame).log_likelihood_, 2)
    -700.45
    """

    name = "la2"
    laws = ("normal", "gamma", "beta")

    def fit(self, problem: Problem) -> Fit:
        check_size(problem, self.name)
        laplace = Laplace(problem)
        start = rough_start(laplace)
        root = solve_equations(
            SecondOrder(problem, joint=False), replace(start, x=problem._lifted(start.x))
        )
        point = laplace.evaluate(root.point.x, root.point)
        # LA1's gradient is not zero here, so its Hessian depends on the scale: use variances.
        curvature = laplace.hessian(point, root.curvature) + problem.layout._bend(
            point.x, point.gradient
        )
        fit = Fit.from_optimum(problem, replace(root, curvature=curvature))
        fit.notices += range_notices(laplace, point)
        return fit

    def objective(self, problem: Problem, diagnostics: dict) -> Objective:
        return SecondOrder(problem)
