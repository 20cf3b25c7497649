"""Rows as a working linear model sees them: a mean and a variance, but no density."""

import numpy as np

from ..._utils.base import Array
from ...families.base import scaled
from ..posing.block import Block
from ..posing.problem import Problem
from .likelihood import RowLikelihood, Rows


class QuasiLikelihood(RowLikelihood):
    """The quasi-likelihood with expected curvature, as a working linear model has it.

    Weights count as fixed, so the third derivative is zero, and the dispersion's score is that
    of a normal working response.
    """

    def __init__(self, problem: Problem) -> None:
        deviance = problem.family.deviance
        super().__init__(problem, lambda *row: -0.5 * deviance(*row))

    def derivatives(
        self, rows: Block | Rows, eta: Array, dispersion: float, order: int
    ) -> list[Array]:
        assert isinstance(rows, Block)
        terms = super().derivatives(
            rows, eta, dispersion, 2 if self._is_canonical or self._walls else 1
        )
        if not self._is_canonical:
            _, slope, variance, _ = self._expected(rows, eta, dispersion)
            curvature = -(slope**2) / variance * rows.weight
            terms = [*terms[:2], np.minimum(curvature, terms[2]) if self._walls else curvature]
        return [*terms, *[np.zeros(eta.shape)] * (order - 2)]

    def dispersion_slopes(
        self, rows: Block | Rows, eta: Array, dispersion: float, order: int
    ) -> list[Array]:
        assert isinstance(rows, Block)
        mean, slope, variance, change = self._expected(rows, eta, dispersion)
        residual = rows.y - mean
        slopes = [
            (residual**2 / variance - 1) / 2,
            -residual * slope / variance,
            slope**2 / variance,
        ]
        return scaled(slopes[: order + 1], change * rows.weight)

    def constant(self, dispersion: float) -> tuple[float, float]:
        return 0.0, 0.0


def has_quasi_density(problem: Problem) -> bool:
    """Whether the variance at every response is positive, as its logarithm needs."""
    whole, dispersion = problem.whole, problem.layout.dispersion(problem.start)
    return bool(np.all(problem.family.observed_variance(whole.y, dispersion, whole.size) > 0))


def require_quasi_density(problem: Problem, method: str) -> None:
    if not has_quasi_density(problem):
        raise ValueError(
            f"method={method!r} takes the logarithm of the variance at each y, and for "
            f"family={problem.family.label!r} that variance is zero in some rows. Define the "
            "family's observed_variance() to keep it positive, or use method='pql'."
        )


def default_likelihood(problem: Problem) -> RowLikelihood:
    """What defines the conditional modes when a method does not say."""
    return RowLikelihood(problem) if problem.family.has_likelihood else QuasiLikelihood(problem)
