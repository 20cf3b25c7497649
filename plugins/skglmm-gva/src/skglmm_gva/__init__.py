"""A Gaussian variational approximation for skglmm.

Each group's standardised effect u is given a normal law N(m, s²), and

    Σ E log f(y | eta + σ z u) - ½ Σ (m² + s² - log s² - 1)

is maximised over every m and s and over the model's parameters. It is a lower bound on the
log-likelihood.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

import skglmm
from skglmm.engine import Block, Fit, Laplace, Objective, Point, Problem, RowLikelihood, maximize
from skglmm.methods import Method

__all__ = ["GVA"]


class GVA(Method):
    """Maximise the evidence lower bound, for one random intercept or slope.

    ``log_likelihood_`` is the bound, and standard errors invert its Hessian.

    Parameters
    ----------
    n_points : int, default=20
        Gauss-Hermite points for each row's expected log density.
    """

    name = "gva"
    max_factors = 1
    max_effects = 1

    def __init__(self, n_points: int = 20) -> None:
        self.n_points = n_points

    def fit(self, problem: Problem) -> Fit:
        return Fit.from_optimum(problem, maximize(self.objective(problem, {})))

    def objective(self, problem: Problem, diagnostics: dict) -> Objective:
        # Without random terms the bound is the log-likelihood, which Laplace gives exactly.
        return _Bound(problem, self.n_points) if problem.whole.factors else Laplace(problem)


class _Groups(NamedTuple):
    """The groups of one block at given (m, s)."""

    laws: Any  # m and s, by group
    bounds: Any
    u: Any  # by (node, row)
    eta: Any
    rows: list[Any]


class _Bound(Objective):
    """The bound at the best (m, s). They are stationary there, so they add no gradient."""

    def __init__(self, problem: Problem, n_points: int) -> None:
        super().__init__(problem)
        self.likelihood = RowLikelihood(problem)
        nodes, weights = roots_hermitenorm(n_points)
        self.nodes, self.weights = nodes[:, None], weights / weights.sum()

    def evaluate(self, x: Any, near: Point | None = None, slack: float = 0.0) -> Point:
        layout, block = self.problem.layout, self.problem.whole
        groups = self._best(block, x, near.state if near else None)
        if groups is None:
            return Point.infeasible(x)
        dispersion, (penalty, pull) = layout.dispersion(x), self.problem.penalty(x)
        constant, slope = self.likelihood.constant(dispersion)
        if layout.has_dispersion:
            slopes = self.likelihood.dispersion_slopes(block, groups.eta, dispersion, order=0)[0]
            slope += (self.weights @ slopes).sum()
        in_fixed = block.x @ (self.weights @ groups.rows[1])
        in_scale = self.weights @ (groups.rows[1] * groups.u) @ block.factors[0].values()[0]
        gradient = layout.pack(
            in_fixed, [np.full((1, 1), in_scale)], slope * layout.dispersion_slope(x)
        )
        value = groups.bounds.sum() + constant - penalty
        return Point(x, value, gradient - pull, groups.laws, noise=1e-13 * abs(value))

    def _at(self, block: Block, x: Any, laws: Any) -> _Groups:
        layout, (factor,), (m, s) = self.problem.layout, block.factors, laws
        u = factor.gather(m) + self.nodes * factor.gather(s)
        eta = block.fixed_predictor(layout.fixed(x)) + layout.roots(x)[0][0] * factor.values() * u
        rows = self.likelihood.derivatives(block, eta, layout.dispersion(x), order=2)
        bounds = factor.sum(self.weights @ rows[0]) - (m**2 + s**2 - 1) / 2 + np.log(s)
        return _Groups(laws, bounds, u, eta, rows)

    def _best(self, block: Block, x: Any, laws: Any) -> _Groups | None:
        """Newton's method in (m, s) for all groups at once, halving where a step fails."""
        (factor,) = block.factors
        loading = self.problem.layout.roots(x)[0][0, 0] * factor.values()[0]
        moments = self.weights * self.nodes.T ** np.arange(3)[:, None]
        groups = self._at(
            block, x, np.outer([0.0, 0.1], np.ones(factor.n_levels)) if laws is None else laws
        )
        for _ in range(200):
            if not np.isfinite(groups.bounds).all():
                return None
            m, s = groups.laws
            score = factor.sum(moments[:2] @ groups.rows[1] * loading) + [-m, 1 / s - s]
            a, b, c = factor.sum(moments @ np.maximum(-groups.rows[2], 0) * loading**2)
            a, c = a + 1, c + 1 + s**-2
            step = np.array([c * score[0] - b * score[1], a * score[1] - b * score[0]]) / (
                a * c - b * b
            )
            if (step * score).sum(0).max() < 1e-18:
                break
            for _ in range(40):
                trial = self._at(block, x, groups.laws + step)
                worse = ~(trial.bounds >= groups.bounds - 1e-12 * (1 + np.abs(groups.bounds)))
                if not worse.any():
                    break
                step[:, worse] /= 2
            groups = trial
        return groups


@skglmm.hookimpl
def skglmm_methods() -> dict[str, type[Method]]:
    return {"gva": GVA}
