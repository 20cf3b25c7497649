"""A dense Cholesky factorisation as matrix products, which threads share in fixed pieces.

LAPACK's own threads would make the result depend on their number.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._utils.base import Array
from .._utils.threads import parallel_map

_TILE = 96
_PIECE_ROWS = 300


def _by_rows(work: Callable[[slice], Any], start: int, stop: int) -> list[Any]:
    count = 2 * round((stop - start) / _PIECE_ROWS / 2 + 0.15) or 1
    edges = [start + (stop - start) * piece // count for piece in range(count + 1)]
    return parallel_map(work, [slice(*pair) for pair in pairwise(edges)])


class Cholesky:
    """LL', from the lower triangle of `square`, which it overwrites.

    `log_det` is NaN unless the matrix is positive definite.
    """

    def __init__(self, square: Array) -> None:
        size, count = len(square), round(len(square) / _TILE) or 1
        edges = [size * tile // count for tile in range(count + 1)]
        self._lower, self.log_det = square, 0.0
        self._tiles: list[tuple[slice, Array]] = []  # L⁻¹ on each diagonal tile
        for start, stop in pairwise(edges):
            self._add_columns(slice(start, stop))

    def _add_columns(self, own: slice) -> None:
        lower, block = self._lower, self._lower[own, own]
        done = lower[own, : own.start]
        upper, failed = lapack.dpotrf((block - done @ done.T if own.start else block).T)
        self.log_det += np.nan if failed else 2 * np.log(upper.diagonal()).sum()
        whitener = lapack.dtrtri(upper, overwrite_c=True)[0].T
        self._tiles.append((own, whitener))

        def fill(rows: slice) -> None:
            rest = lower[rows, own] - lower[rows, : own.start] @ done.T
            np.matmul(rest, whitener.T, out=lower[rows, own])

        if own.stop < len(lower):
            _by_rows(fill, own.stop, len(lower))

    def solve(self, vectors: Array) -> None:
        """Apply the inverse to each row, in place."""
        for own, whitener in self._tiles:
            if own.start:
                vectors[:, own] -= vectors[:, : own.start] @ self._lower[own, : own.start].T
            vectors[:, own] = vectors[:, own] @ whitener.T
        for own, whitener in reversed(self._tiles):
            vectors[:, own] = vectors[:, own] @ whitener
            if own.start:
                vectors[:, : own.start] -= vectors[:, own] @ self._lower[own, : own.start]

    def invert(self, out: Array) -> None:
        """The whole inverse K, from the last tile up: K₂₁ = -K₂₂ L₂₁ L₁₁⁻¹."""
        for own, whitener in reversed(self._tiles):
            out[own, own] = whitener.T @ whitener
            if own.stop < len(out):
                self._extend_inverse(out, own, whitener)

    def _extend_inverse(self, out: Array, own: slice, whitener: Array) -> None:
        later, panel = slice(own.stop, None), self._lower[:, own]

        def fill(rows: slice) -> Array:
            product = out[rows, later] @ panel[later]
            out[rows, own] = solved = product @ -whitener
            out[own, rows] = solved.T
            return panel[rows].T @ solved

        out[own, own] -= whitener.T @ sum(_by_rows(fill, own.stop, len(out)))
