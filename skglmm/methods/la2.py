from dataclasses import replace

from ..engine import (
    Fit,
    Laplace,
    Objective,
    Problem,
    SecondOrder,
    rough_start,
    solve_equations,
)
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
    supports_dispersion_formula = supports_any_family = True
    supports_structures = supports_sites = True

    def fit(self, problem: Problem) -> Fit:
        equations = SecondOrder(problem, joint=False)
        laplace = Laplace(problem)
        start = rough_start(Laplace(problem.guarded()))
        root = solve_equations(equations, replace(start, x=problem.layout.lifted(start.x)))
        point = laplace.evaluate(root.point.x, root.point)
        # LA1's gradient is not zero here, so its Hessian depends on the scale: use variances.
        curvature = laplace.hessian(point, root.curvature) + problem.layout.bend(
            point.x, point.gradient
        )
        fit = Fit.from_optimum(problem, replace(root, curvature=curvature))
        fit.log_likelihood = equations.vetted(fit.log_likelihood, root)
        fit.notices += equations.notices(point)
        return fit

    def objective(self, problem: Problem, diagnostics: dict) -> Objective:
        return SecondOrder(problem)
