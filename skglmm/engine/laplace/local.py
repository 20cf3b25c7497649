"""The second-order term in time linear in the rows, from the pairs of rows that share a level.

Eliminating the factors from the finest on, and dropping the fill, gives each row a short vector
for each factor. Cᵢⱼ is then the sum of their products, over the factors in which i and j share a
level. That is exact for up to three nested factors. For crossed ones it leaves out entries that are
small beside Cᵢᵢ, and only where they are cubed.
"""

from collections import Counter
from itertools import combinations_with_replacement
from math import factorial, prod

import numpy as np

from ..._utils.base import Array
from ...kernels.blocks import cross, whiten
from ...linalg import stacks
from ...linalg.correlated import CorrelatedFactorization
from ...linalg.design import Factor
from .cubes import cube_sum
from .modes import Modes


def local_correction(modes: Modes) -> float:
    """ε for one block."""
    if isinstance(modes.factor, CorrelatedFactorization):
        return _correlated_correction(modes, modes.factor)
    design, rows = modes.block.design, _Rows(modes)
    vectors = _whitened(modes, rows)
    near = np.square(np.vstack(vectors)).sum(0)
    # The iterative solver's diagonal is too noisy to square.
    c = rows.leverage if modes.is_exact else near
    l3, l4, n = rows.l3, rows.l4, design.n_rows
    skew = modes.collect(l3[:n] * c[:n]) + (l3[n:] * c[n:] if len(c) > n else 0.0)
    cubes = float(l3**2 @ (c**3 - near**3))
    for trio in combinations_with_replacement(range(len(vectors)), 3):
        orders = 6 // prod(map(factorial, Counter(trio).values()))
        cells, (first, second, third) = rows.cells(*trio), (vectors[f] for f in trio)
        for line in first:
            tensor = cross(second, third, l3 * line, cells.codes, cells.n_levels)
            cubes += orders * float(np.vdot(tensor, tensor))
    return float(l4 @ c**2 + skew @ modes.factor.solve(skew)) / 8 + cubes / 12


def _correlated_correction(modes: Modes, factor: CorrelatedFactorization) -> float:
    l3, l4, c = modes.rows[3], modes.rows[4], modes.leverage.rows
    skew, cubes = modes.collect(l3 * c), cube_sum(factor, l3)
    return float(l4 @ c**2 + skew @ factor.solve(skew)) / 8 + cubes / 12


class _Rows:
    """The rows; and under a law that is not normal, one more for each intercept."""

    def __init__(self, modes: Modes) -> None:
        design, roots = modes.block.design, modes.setting.roots
        self._design, self._copied = design, None
        self.loadings = [root.T @ f.values() for root, f in zip(roots, design.factors, strict=True)]
        self.weights, self.l3, self.l4 = -modes.rows[2], modes.rows[3], modes.rows[4]
        self.leverage, self.precision = modes.leverage.rows, 1.0
        if modes.setting.prior.is_normal:
            return
        # Each takes its other levels from some row of its own level.
        self._copied = np.concatenate([np.unique(f.codes, True)[1] for f in design.factors])
        owners = np.repeat(np.arange(len(roots)), np.diff(design.offsets))
        self.loadings = [np.append(a, owners == f)[None] for f, a in enumerate(self.loadings)]
        self.weights, self.precision = np.append(self.weights, -modes.prior[2]), 0.0
        self.l3, self.l4 = np.append(self.l3, modes.prior[3]), np.append(self.l4, modes.prior[4])
        self.leverage = np.hstack([self.leverage, *(own[0, 0] for own in modes.leverage.blocks)])

    def cells(self, *factors: int) -> Factor:
        cells = self._design.cells(frozenset(factors))
        if self._copied is None:
            return cells
        return Factor(np.append(cells.codes, cells.codes[self._copied]), cells.n_levels, [None])


def _whitened(modes: Modes, rows: _Rows) -> list[Array]:
    """By factor, each row's vector."""
    factors, vectors = modes.block.factors, dict[int, Array]()
    for f in sorted(range(len(factors)), key=lambda f: -factors[f].n_levels):
        loading, levels = rows.loadings[f], rows.cells(f)
        rest = loading.copy()
        for earlier, own in vectors.items():
            cells = rows.cells(f, earlier)
            shared = cross(loading, own, rows.weights, cells.codes, cells.n_levels)
            rest -= stacks.apply(cells.gather(shared), own)
        if len(vectors) < 2:
            blocks = cross(rest, loading, rows.weights, levels.codes, levels.n_levels)
            stacks.diagonal(blocks)[...] += rows.precision
            whitener = whiten(blocks)[0]
        else:  # two inexact eliminations may take away more than there is
            whitener = stacks.transposed(stacks.cholesky(modes.leverage.blocks[f], negligible=0.0))
        vectors[f] = stacks.apply(levels.gather(whitener), rest)
    return [vectors[f] for f in range(len(factors))]
