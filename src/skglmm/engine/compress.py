"""A linear mixed model depends on its rows only through their cross-products."""

from dataclasses import replace

import numpy as np

from .._base import Array
from .._threads import parallel_map
from ..linalg import stacks
from ..linalg.design import Factor
from .block import Block
from .problem import Problem

_LEAST_ROWS = 2000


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
    projected = projected.transpose(0, 2, 1).reshape(width, -1)
    within = total - projected @ projected.T
    if within[-1, -1] < 1e-6 * total[-1, -1]:
        return problem  # the subtraction has cost too many digits
    scale = np.sqrt(total.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(within / np.outer(scale, scale))
    data = np.hstack([projected, scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))])
    columns: list[Array | None] = [np.append(effect.T.ravel(), np.zeros(width)) for effect in lower]
    factor = Factor(np.minimum(np.arange(n) // k, q - 1), q, columns, is_sorted=True)
    # Each new row stands for `weight` old ones in the normalising constant, and for one in the fit.
    weight = problem._total_weight / n
    block = Block(data[:-1], data[-1], 1 / weight, weight, 0.0, [factor])
    constant = (whole.total(np.log(whole.size)) + problem._total_weight * np.log(weight)) / 2
    return replace(problem, whole=block, _component_starts=np.arange(q) * k, _log_constant=constant)


def _cross_products(block: Block) -> tuple[Array, Array, Array]:
    factor, weights = block.factors[0], block.weight * block.size
    lower = stacks.cholesky(factor.gram(np.broadcast_to(weights, block.y.shape)), negligible=1e-12)
    data = np.vstack([block.x, block.y])
    weighted = data * weights if np.ndim(weights) else data
    projected = stacks.apply(stacks.invert_lower(lower), factor.transposed_dot(weighted))
    return lower, projected, weighted @ data.T
