"""Finds covariates whose slopes within and between groups can each make a maximum.

For groups of T rows and a covariate with the share w of its variation within them, the profile
likelihood of a random intercept can have a valley only if (T - 1) w / (1 - w) < 1. On one side of
it the groups' differences are put down to the covariate, and on the other to the effects.
"""

import numpy as np

from ..._utils.base import Array
from ...linalg.design import Factor, weighted_gram
from .block import Block

_SAMPLE_ROWS = 10_000
_MARGIN = 3.0  # on the bound above, which is for equal groups and no slopes
_LEAST_CONFLICT = 0.15  # χ² for each group
_NO_VARIATION = 1e-9


def least_within_share(block: Block, factor: Factor, residuals: Array) -> float | None:
    """The least w among the fixed columns' combinations and the slopes, if it allows a valley.

    `residuals` are those of a fit without effects. The fixed columns count only if they explain
    more of those within groups than the groups' number can make up for.
    """
    stride = min(len(block.y) // _SAMPLE_ROWS + 1, factor.n_levels // 20 + 1)
    rows: Array | slice = slice(None)
    if stride > 1:
        is_sampled = np.arange(factor.n_levels) % stride == 0
        rows = np.flatnonzero(is_sampled.take(factor.codes))
    levels = Factor(factor.codes[rows] // stride, -(-factor.n_levels // stride), [None])
    sizes = np.bincount(levels.codes)
    if not (others := len(levels.codes) / len(sizes) - 1):
        return None
    # By chance alone the odds are T - 1, which in pairs would pass for a conflict.
    odds = min(_MARGIN / others, others / 2)
    slopes = [column[None, rows] for column in factor.columns if column is not None]
    columns = np.vstack([block.x[:, rows], *slopes, residuals[rows]])
    total = weighted_gram(columns, 1.0)
    within = total - weighted_gram(levels.transposed_dot(columns)[:, 0], 1 / sizes)
    p = len(block.x)
    shares = within.diagonal()[p:-1] / np.maximum(total.diagonal()[p:-1], 1e-300)
    explained = within[-1, :p] @ _solved(within[:p, :p], total.diagonal()[:p], within[-1, :p])
    if explained * others > _LEAST_CONFLICT * (within[-1, -1] - explained):
        values, vectors = np.linalg.eigh(total[:p, :p])
        white = vectors[:, (kept := values > 1e-10 * values[-1])] / np.sqrt(values[kept])
        fixed = np.linalg.eigvalsh(white.T @ within[:p, :p] @ white)
        shares = np.append(shares, fixed)
    least = float(shares[shares > _NO_VARIATION].min(initial=1.0))
    return least if least < odds * (1 - least) else None


def _solved(matrix: Array, sizes: Array, vector: Array) -> Array:
    """matrix⁻¹ vector, where directions that are negligible beside `sizes` count for nothing."""
    return np.linalg.solve(matrix + np.diag(_NO_VARIATION * sizes + 1e-300), vector)
