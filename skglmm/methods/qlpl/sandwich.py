"""The sandwich covariance of the QL/PL estimates."""

import numpy as np

from ..._utils.base import Array, Numeric
from ...engine import (
    Block,
    Optimum,
    positive_inverse,
)
from ...families import Family
from .pseudo import Moments, PseudoLikelihood

_ENOUGH_COMPONENTS = 50
_SIMULATED_CELLS = 2**20


def sandwich(equations: PseudoLikelihood, root: Optimum) -> Array:
    problem, point = equations.problem, root.point
    free = problem.layout.interior(point.x)
    if not problem.whole.factors or not root.converged:
        lower = np.tril(root.curvature)
        return positive_inverse(lower + np.tril(lower, -1).T, free)
    sizes = np.bincount(
        problem.whole.design.row_components.codes,
        np.broadcast_to(problem.whole.weight, problem.whole.y.shape),
    )
    if sizes.sum() ** 2 / (sizes**2).sum() >= _ENOUGH_COMPONENTS - 1e-9:
        scores = np.hstack(equations.over_batches(point.x, lambda m: m.scores(m.block.y)))
        scores -= scores.mean(1, keepdims=True)
        middle = scores @ scores.T
    else:
        middle = _simulated_middle(equations, root)
    block = np.ix_(free, free)
    jacobian = equations.differences(point, root.curvature, free)[block]
    scale = np.maximum(np.abs(jacobian.diagonal()), 1e-300) ** -0.5
    bread = np.linalg.pinv(jacobian * np.outer(scale, scale)) * np.outer(scale, scale)
    covariance = np.zeros(middle.shape)
    covariance[block] = bread @ middle[block] @ bread.T
    return covariance


def _simulated_middle(equations: PseudoLikelihood, root: Optimum) -> Array:
    """The covariance of the equations over data drawn from the fitted model."""
    problem, x = equations.problem, root.point.x
    layout, family = problem.layout, problem.family
    n_draws = 2000 if len(problem.whole.y) < 10_000 else 400
    roots, (low, high) = layout.roots(x), family.mean_range

    def simulate(moments: Moments) -> Array:
        block = moments.block
        # Batches of one block repeat its draws; they read different components of them.
        rng = np.random.default_rng(problem.blocks.index(block))
        eta, height, totals = (
            block.fixed_predictor(layout.fixed(x)),
            max(1, _SIMULATED_CELLS // len(block.y)),
            [],
        )
        effect_ranks, order = _canonical_order(block, eta)
        ranks, size = (
            np.argsort(order),
            np.broadcast_to(block.size * block.weight, order.shape)[order],
        )
        for start in range(0, n_draws, height):
            u = rng.standard_normal((min(height, n_draws - start), block.design.size))[
                :, effect_ranks
            ]
            mean = problem.link.inverse(eta + block.design.dot(block.design.scale(roots, u)))
            mean = np.clip(mean, low + 1e-12, high - 1e-12)
            y = _draw(family, mean[:, order], layout.dispersion(x), size, rng)[:, ranks]
            within = 0.0
            if np.ndim(block.weight):
                repeats = np.maximum(block.weight[order] - 1, 1e-12)
                within = moments.within_scale(mean) * moments.form.take(
                    rng.chisquare(repeats, mean.shape)[:, ranks]
                )
            totals.append(moments.scores(y, within).sum(-1))
        return np.vstack(totals)

    middle = np.atleast_2d(np.cov(sum(equations.over_batches(x, simulate)), rowvar=False))
    # The block for β is known exactly: keep only the simulated regression of the rest on it.
    p = layout.n_fixed
    exact = root.curvature[:p, :p] - np.diag(problem.ridge[:p])
    slopes = np.vstack(
        [np.eye(p), middle[p:, :p] @ positive_inverse(middle[:p, :p], np.ones(p, bool))]
    )
    return middle + slopes @ (exact - middle[:p, :p]) @ slopes.T


def _draw(
    family: Family, mean: Array, dispersion: float, size: Numeric, rng: np.random.Generator
) -> Array:
    """From the family; where it cannot draw, from the normal law with its variance."""
    if family.defines("sample") and dispersion >= 0:
        return family.sample(mean, dispersion, size, rng)
    return rng.normal(mean, np.sqrt(np.maximum(family.variance(mean, dispersion, size), 0)))


def _canonical_order(block: Block, eta: Array) -> tuple[Array, Array]:
    """Rank the effects and order the rows by their data alone.

    With the fixed seed, standard errors then depend on neither row order nor level names.
    """
    keys = [
        np.round((values - values.mean()) / (values.std() or 1.0), 6) for values in (block.y, eta)
    ]
    ranks = [
        np.argsort(np.lexsort([f.sum(key).round(3) for key in (keys[0] ** 2, *keys)]))
        for f in block.factors
    ]
    effects = block.design.split(np.arange(block.design.size))
    effect_ranks = block.design.join(
        [own[:, rank] for own, rank in zip(effects, ranks, strict=True)]
    ).astype(int)
    return effect_ranks, np.lexsort(
        [*keys, *(rank[f.codes] for rank, f in zip(ranks, block.factors, strict=True))]
    )
