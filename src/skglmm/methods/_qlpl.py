import numpy as np

from .. import _limits
from .._taylor import derivatives
from ..engine import Fit, Laplace, Problem, RowLikelihood, maximize, solve_equations
from ..engine.marginal import has_one_effect
from ..engine.pseudo import PseudoLikelihood
from ..engine.sandwich import sandwich
from ._base import Method


class QLPL(Method):
    """Quasi-likelihood for the fixed effects and pseudo-likelihood for the variances (Lin 2007).

    Its equations use the exact marginal mean and covariance, so unlike PQL it is consistent
    however small the groups. It has no likelihood, and its standard errors are a sandwich.

    Parameters
    ----------
    total_derivative : bool, default=False
        Differentiate the covariance through the mean too, as the paper prints it. The default
        holds the mean fixed, as the paper's text says, and has a root more often.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> formula = "seizures ~ treated + log(baseline) + log(age) + (1 | subject)"
    >>> model = GLMMRegressor(formula, family="poisson", method=QLPL())
    >>> model.fit(datasets.load_epilepsy().frame).coef_.round(2)
    array([-0.26,  1.03,  0.32])
    """

    name = "qlpl"
    needs_likelihood = False
    links = ("log", "probit", "identity")
    supports_reml = True

    def __init__(self, total_derivative: bool = False) -> None:
        self.total_derivative = total_derivative

    def fit(self, problem: Problem) -> Fit:
        _check(problem)
        equations = PseudoLikelihood(problem, self.total_derivative)
        quasi = RowLikelihood(problem, problem.family.log_quasi_density)
        start = maximize(Laplace(problem, quasi), rough=True).point.x
        root = solve_equations(equations, problem._lifted(start))
        covariance = sandwich(equations, root)
        return Fit(root.point.x, covariance, converged=root.converged, advice=root.advice)


def _check(problem: Problem) -> None:
    if not problem.whole.factors:
        return
    if derivatives(lambda mean: problem.family.variance(mean, 0.5, 2.0), np.full(1, 0.4), 3)[
        3
    ].round(6):
        raise ValueError(
            f"method='qlpl' needs a variance that is at most quadratic in the mean, and that of "
            f"family={problem.family.label!r} is not. Use method='pql' or method='eql'."
        )
    if not has_one_effect(problem.whole):
        rows = np.bincount(problem.whole.design.row_components.codes).max()
        if rows > _limits.QLPL_BLOCK_ROWS:
            raise ValueError(
                f"method='qlpl' needs a dense block over {rows:,} connected rows; the limit is "
                f"{_limits.QLPL_BLOCK_ROWS:,}. Use method='pql' or method='la1'."
            )
