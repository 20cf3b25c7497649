"""The quasi-score and pseudo-likelihood equations of Lin (2007), on the marginal moments."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._utils.base import Array, Numeric
from ...engine import (
    Block,
    Objective,
    Point,
    Problem,
    derivatives,
    parallel_map,
    positive_inverse,
)
from .marginal import covariance_form, dense_batches, is_rank_one, marginal_mean, own_variance

Result = TypeVar("Result")


class Moments:
    """The mean, V and their derivatives, on one batch of a block's components.

    A row of frequency f stands for the mean of f rows and for their spread about it.
    """

    def __init__(
        self,
        problem: Problem,
        block: Block,
        batch: tuple[Array, Array] | None,
        x: Array,
        total: bool,
    ) -> None:
        self._problem, self.block = problem, block
        layout, link = problem.layout, problem.link
        self._eta = block.fixed_predictor(layout.fixed(x))
        mean, slope, self._own_slope = marginal_mean(
            link, self._eta, own_variance(block, layout.roots(x))
        )
        self.form = form = covariance_form(block, link, batch, mean, layout.roots(x))
        self._size, self._frequency = form.take(block.size, 1.0), form.take(block.weight, 1.0)
        self._mean, self._slope, self._x = form.take(mean, float(mean[0])), form.take(slope), x
        self._conditional, shared = self._covariance(x, self._mean)
        form.factor(self._conditional / self._frequency, shared)
        self._changes, self._own_changes = [], []
        for index in range(layout.n_fixed, layout.size):
            step = np.zeros(layout.size)
            step[index] = 1e-4 * problem.layout.sizes(x)[index]
            owns = [own_variance(block, layout.roots(at)) for at in (x + step, x - step)]
            means = [self._mean] * 2
            if total:
                means = [
                    form.take(marginal_mean(link, self._eta, own)[0], float(mean[0]))
                    for own in owns
                ]
            above, below = (
                self._covariance(x + step, means[0]),
                self._covariance(x - step, means[1]),
            )
            self._changes.append(
                [(a - b) / (2 * step[index]) for a, b in zip(above, below, strict=True)]
            )
            self._own_changes.append((owns[0] - owns[1]) / (2 * step[index]))

    def _covariance(self, x: Array, mean: Array) -> tuple[Array, Numeric]:
        """The expected conditional variance, and the covariance of the conditional means."""
        family, layout = self._problem.family, self._problem.layout
        shared, spread = self.form.shared(mean, layout.roots(x))
        dispersion = layout.dispersion(x)
        # Exact for a variance function that is at most quadratic.
        variance, _, bend = derivatives(
            lambda at: family.variance(at, dispersion, self._size), mean, 2
        )
        variance = variance + bend / 2 * spread
        if family.includes_edges:  # separated means round to the edge
            variance = np.where(variance > -1e-15, np.maximum(variance, 1e-15 / self._size), np.nan)
        return variance, shared

    def scores(self, y: Array, within: Numeric = 0.0) -> Array:
        """The equations' terms by (parameter, component), after any leading axes of y."""
        form = self.form
        solved = form.solve(form.take(y) - form.take(1.0) * self._mean)
        design = form.take(self.block.x)
        weighted = solved * self._slope
        return np.stack(
            [
                *(form.total(weighted * column) for column in design),
                *self._scale_scores(solved, within),
            ],
            -2,
        )

    def _scale_scores(self, solved: Array, within: Numeric) -> list[Array]:
        form, scores = self.form, []
        for conditional, shared in self._changes:
            diagonal = conditional / self._frequency
            score = form.total(solved * form.times(diagonal, shared, solved)) - form.trace(
                diagonal, shared
            )
            if np.ndim(self.block.weight):
                score += form.total(
                    conditional / self._conditional * (within - self._frequency + 1)
                )
            scores.append(score / 2)
        return scores

    def _solved(self) -> Array:
        return self.form.solve(self.form.take(self.block.y) - self.form.take(1.0) * self._mean)

    def equations(self) -> Array:
        """`scores` at the data, summed."""
        solved = self._solved()
        fixed = _flat(self.form.take(self.block.x)) @ (solved * self._slope).ravel()
        return np.append(fixed, [score.sum() for score in self._scale_scores(solved, 0.0)])

    def restriction(self) -> Array:
        """D'V⁻¹D and then each D'V⁻¹V̇V⁻¹D, where D is the mean's slope in β."""
        slopes = self.form.take(self.block.x) * self._slope
        solved = self.form.solve(slopes)
        images = [self.form.times(c / self._frequency, s, solved) for c, s in self._changes]
        return np.array([_flat(solved) @ _flat(image).T for image in (slopes, *images)])

    def information(self) -> Array:
        """Block upper triangular: β must follow the variances to keep the mean in place."""
        form, layout, solved = self.form, self._problem.layout, self._solved()
        matrix, p = np.zeros((layout.size, layout.size)), layout.n_fixed
        shifts = [
            form.take(self._own_slope * change + 0 * self._eta) for change in self._own_changes
        ]
        slopes = np.array([*(form.take(self.block.x) * self._slope), *shifts])
        matrix[:p] = _flat(slopes[:p]) @ _flat(form.solve(slopes)).T
        if self._changes:
            variates = np.array(
                [form.times(c / self._frequency, s, solved) for c, s in self._changes]
            )
            matrix[p:, p:] = _flat(variates) @ _flat(form.solve(variates)).T / 2
        return matrix

    def within_scale(self, mean: Array) -> Array:
        """The conditional variance at `mean`, over its expectation."""
        dispersion = self._problem.layout.dispersion(self._x)
        return (
            self._problem.family.variance(self.form.take(mean), dispersion, self._size)
            / self._conditional
        )


def _flat(values: Array) -> Array:
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


class PseudoLikelihood(Objective):
    """The estimating equations as a `gradient`; there is no value."""

    def __init__(self, problem: Problem, total_derivative: bool) -> None:
        super().__init__(problem)
        self._total = total_derivative
        self._batches: list[tuple[Block, tuple[Array, Array] | None]] = []
        for block in problem.blocks:
            batches = [None] if is_rank_one(block, problem.link) else dense_batches(block)
            self._batches += [(block, batch) for batch in batches]

    def over_batches(self, x: Array, work: Callable[[Moments], Result]) -> list[Result]:
        return parallel_map(
            lambda item: work(Moments(self.problem, *item, x, self._total)), self._batches
        )

    def evaluate(self, x: Array, near: Point | None = None, slack: float = 0.0) -> Point:
        problem, fixed = self.problem, self.problem.layout.is_fixed
        parts = self.over_batches(
            x, lambda m: (m.equations(), m.restriction() if problem.reml else 0.0)
        )
        equations = sum((part for part, _ in parts), -problem.penalty(x)[1])
        if problem.reml and np.isfinite(equations).all():
            information, *changes = np.asarray(sum(part for _, part in parts))
            covariance = positive_inverse(information + np.diag(problem.ridge[fixed]), fixed[fixed])
            equations[~fixed] += [(covariance * change).sum() / 2 for change in changes]
        return Point(x, 0.0, equations)

    def information(self, point: Point) -> Array:
        bend = self.problem.layout.bend(point.x, point.gradient, absolute=True)
        return sum(
            self.over_batches(point.x, Moments.information), bend + np.diag(self.problem.ridge)
        )
