from dataclasses import replace
from numbers import Integral

from ..._utils import limits
from ...engine import (
    Fit,
    Laplace,
    Objective,
    Point,
    Problem,
    maximize,
    rough_start,
)
from ...exceptions import ApproximationWarning
from ..base import Method
from .quadrature import Quadrature

_LADDER = (3, 5, 7, 11, 15, 21, 31, 45, 65, 101, 151, 201, 301)
_SETTLED = 1e-3


class GHQ(Method):
    """Adaptive Gauss-Hermite quadrature: exact maximum likelihood for one grouping factor.

    Parameters
    ----------
    n_points : int or "auto", default="auto"
        Points for each effect; 1 is LA1. "auto" adds points until the log-likelihood settles to
        0.001, and records the choice in ``diagnostics_["n_points"]``.

    Examples
    --------
    >>> from skglmm import GLMMRegressor, datasets
    >>> model = GLMMRegressor("seizures ~ treated + (1 | subject)", family="poisson", method=GHQ(9))
    >>> round(model.fit(datasets.load_epilepsy().frame).log_likelihood_, 2)
    -700.45
    """

    name = "ghq"
    laws = ("normal", "gamma", "beta")
    max_factors = 1
    max_effects = limits.QUADRATURE_EFFECTS

    def __init__(self, n_points: int | str = "auto") -> None:
        self.n_points = n_points

    def fit(self, problem: Problem) -> Fit:
        ladder = self._ladder(problem)
        start = rough_start(Laplace(problem))
        point, optimum = replace(start, x=problem.layout.lifted(start.x)), None
        while True:
            enough, change = _enough_points(problem, point, ladder)
            if optimum is not None and enough == ladder[0]:
                break
            ladder = ladder[ladder.index(enough) :]
            optimum = maximize(Quadrature(problem, enough), point)
            point = optimum.point
            if optimum.advice == problem.advice(by_callback=True):
                break
        fit = Fit.from_optimum(problem, optimum)
        fit.diagnostics["n_points"] = enough
        if self.n_points == "auto" and change > _SETTLED:
            fit.notices.append(
                ApproximationWarning(
                    f"The quadrature has not settled at {enough} points for each effect, the most "
                    "that the limit on nodes allows. Check the fit with method='mcem'."
                )
            )
        return fit

    def objective(self, problem: Problem, diagnostics: dict) -> Objective:
        return Quadrature(problem, diagnostics["n_points"])

    def _ladder(self, problem: Problem) -> list[int]:
        """The numbers of points to choose from."""
        k = max((factor.n_effects for factor in problem.whole.factors), default=0)
        if self.n_points == "auto":
            return [n for n in _LADDER if n**k <= limits.QUADRATURE_NODES] if k else [1]
        if (
            isinstance(self.n_points, bool)
            or not isinstance(self.n_points, Integral)
            or int(self.n_points) < 1
        ):
            raise ValueError(
                f"GHQ's n_points must be 'auto' or a positive integer; got {self.n_points!r}."
            )
        n = int(self.n_points)
        if n > limits.QUADRATURE_POINTS or n**k > limits.QUADRATURE_NODES:
            raise ValueError(
                f"GHQ's n_points={n} gives {n**k:,} nodes for {k} effects; the limits are "
                f"{limits.QUADRATURE_POINTS} points and {limits.QUADRATURE_NODES:,} nodes. "
                "Lower n_points."
            )
        return [n]


def _enough_points(problem: Problem, point: Point, ladder: list[int]) -> tuple[int, float]:
    """The first rung that the next one confirms, and how much that changes the value."""
    if len(ladder) == 1:
        return ladder[0], float("inf") if problem.whole.factors else 0.0
    values = Quadrature(problem, ladder[0]).group_values(point)
    for n, more in zip(ladder, ladder[1:], strict=False):
        previous, values = values, Quadrature(problem, more).group_values(point)
        # The errors of different groups may cancel by luck, so their size counts too.
        gaps = values - previous
        if (change := max(abs(gaps.sum()), float(gaps @ gaps) ** 0.5)) < _SETTLED / 2:
            return n, change
    return ladder[-1], change
