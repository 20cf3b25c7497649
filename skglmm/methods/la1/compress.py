"""A linear mixed model depends on its rows only through their cross-products."""

import numpy as np

from ..._utils.base import Array
from ...engine import (
    Block,
    Factor,
    Problem,
    parallel_map,
    stacks,
)

_LEAST_ROWS = 2000


class _Stacked(Factor):
    """Each level's first row, then each one's second, and so on; then rows without effects."""

    def __init__(self, lower: Array, n_spare: int) -> None:
        k, _, q = lower.shape
        codes = np.append(np.tile(np.arange(q), k), np.zeros(n_spare, int))
        super().__init__(codes, q, [np.append(effect, np.zeros(n_spare)) for effect in lower])
        self._lower = lower

    def _stacked(self, values: Array) -> Array:
        rows = values[..., : self.n_effects * self.n_levels]
        return rows.reshape(*values.shape[:-1], self.n_effects, self.n_levels)

    def sum(self, values: Array) -> Array:
        return self._stacked(values).sum(-2)

    def dot(self, effects: Array) -> Array:
        rows = np.zeros((*effects.shape[:-2], len(self.codes)))
        self._stacked(rows)[...] = stacks.apply(stacks.transposed(self._lower), effects)
        return rows

    def transposed_dot(self, values: Array) -> Array:
        return stacks.apply(self._lower, self._stacked(values))


def compressed(problem: Problem) -> Problem:
    """The same likelihood from k rows for each level and a few more, where that pays."""
    whole = problem.whole
    if not problem.family.is_linear(problem.link) or len(whole.factors) != 1:
        return problem
    k, q, width = whole.factors[0].n_effects, whole.factors[0].n_levels, len(whole.x) + 1
    n = k * q + width
    if len(whole.y) < max(2 * n, _LEAST_ROWS):
        return problem
    lowers, projections, totals = zip(*parallel_map(_cross_products, problem.blocks), strict=True)
    lower, projected, total = (
        np.concatenate(lowers, -1),
        np.concatenate(projections, -1),
        sum(totals),
    )
    projected = projected.reshape(width, -1)
    within = total - projected @ projected.T
    if within[-1, -1] < 1e-6 * total[-1, -1]:
        return problem  # the subtraction has cost too many digits
    scale = np.sqrt(total.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(within / np.outer(scale, scale))
    data = np.hstack([projected, scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))])
    factor = _Stacked(lower, width)
    # Each new row stands for `weight` old ones in the normalising constant, and for one in the fit.
    weight = problem.total_weight / n
    block = Block(
        x=data[:-1], y=data[-1], size=1 / weight, weight=weight, offset=0.0, factors=[factor]
    )
    constant = (whole.total(np.log(whole.size)) + problem.total_weight * np.log(weight)) / 2
    return problem.as_one_block(block, constant)


def _cross_products(block: Block) -> tuple[Array, Array, Array]:
    factor, weights = block.factors[0], block.weight * block.size
    lower = stacks.cholesky(factor.gram(np.full(block.y.shape, weights)), negligible=1e-12)
    x, y = (block.x * weights, block.y * weights) if np.ndim(weights) else (block.x, block.y)
    sums = np.array([factor.transposed_dot(column) for column in (*x, y)])
    mixed = x @ block.y
    total = np.block([[x @ block.x.T, mixed[:, None]], [mixed, y @ block.y]])
    return lower, stacks.apply(stacks.invert_lower(lower), sums), total
