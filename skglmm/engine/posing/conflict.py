"""Finds covariates whose slopes within and between groups can each make a maximum.

For groups of T rows and a covariate with the share w of its variation within them, the profile
likelihood of a random intercept can have a valley only if (T - 1) w / (1 - w) < 1. On one side of
it the groups' differences are put down to the covariate, and on the other to the effects.
"""

import numpy as np

from ..._utils.base import Array
from ...linalg.design import Factor
from .block import Block

_SAMPLE_ROWS = 10_000
_MARGIN = 3.0  # on the bound above, which is for equal groups and no slopes
_NO_VARIATION = 1e-9


def least_within_share(block: Block, factor: Factor) -> float | None:
    """The least w among the fixed columns' combinations and the slopes, if it allows a valley."""
    stride = min(len(block.y) // _SAMPLE_ROWS + 1, factor.n_levels // 20 + 1)
    rows = np.flatnonzero(factor.codes % stride == 0) if stride > 1 else slice(None)
    levels = Factor(factor.codes[rows] // stride, -(-factor.n_levels // stride), [None])
    sizes = np.bincount(levels.codes)
    slopes = [column[None, rows] for column in factor.columns if column is not None]
    shares = np.concatenate([_within_shares(x, levels, sizes) for x in (block.x[:, rows], *slopes)])
    least = float(shares[shares > _NO_VARIATION].min(initial=1.0))
    others = sizes.mean() - 1
    # By chance alone the odds are T - 1, which in pairs would pass for a conflict.
    allowed = min(_MARGIN / others, others / 2) if others else 0.0
    return least if least < allowed * (1 - least) else None


def _within_shares(columns: Array, levels: Factor, sizes: Array) -> Array:
    """The eigenvalues of the within-group cross-products, relative to the total ones."""
    if not len(columns):
        return np.empty(0)
    values, vectors = np.linalg.eigh(columns @ columns.T)
    kept = values > 1e-10 * values[-1]
    sums = (vectors[:, kept] / np.sqrt(values[kept])).T @ levels.sum(columns)
    return 1 - np.linalg.eigvalsh(sums / sizes @ sums.T)
