"""Entries of D⁻¹ that tie grouping factors together, from the stored parts of its factorisation.

With F and S as in `schur`, D⁻¹ is S⁻¹ among the later factors' effects, and -F S⁻¹ between them
and the first factor's whitened ones.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from .._utils.base import Array
from .batches import Members
from .design import Factor, ranks_within

_LOOKUPS = 2**20


class JointInverse:
    """S is inverted one batch of components at a time, when first needed.

    Unless `is_exact`, S is taken to be diagonal.
    """

    def __init__(self, coupling: sparse.csr_array, later: sparse.csr_array, is_exact: bool) -> None:
        self.coupling = coupling
        if is_exact:
            self._complement = (later - coupling.T @ coupling).tocsr()
        else:
            diagonal = later.diagonal() - coupling.power(2).sum(0)
            self._complement = sparse.diags_array(diagonal).tocsr()
        count, self._labels = connected_components(self._complement, directed=False)
        self._members = Members(Factor(self._labels, count, [None]))
        self._ranks = ranks_within(self._labels, self._members.sizes)
        self._batches = list(Members.batches(self._members.sizes))
        self._batch_of, self._place = np.empty((2, count), np.intp)
        for index, components in enumerate(self._batches):
            self._batch_of[components], self._place[components] = index, np.arange(len(components))
        self._inverses: dict[int, Array] = {}
        self._first_blocks: Array | None = None

    def first_blocks(self, k: int) -> Array:
        """I + F S⁻¹ F' by (effect, effect, level), for a diagonal S and k effects on each level."""
        if self._first_blocks is None:
            q, inverse = self.coupling.shape[0] // k, 1 / self._complement.diagonal()
            rows = [self.coupling[a * q : (a + 1) * q] for a in range(k)]
            products = [[a.multiply(b) @ inverse for b in rows] for a in rows]
            self._first_blocks = np.array(products) + np.eye(k)[..., None]
        return self._first_blocks

    def _inverse(self, batch: int) -> Array:
        if batch not in self._inverses:
            index, real = self._members.padded(self._batches[batch])
            blocks = np.zeros((*index.shape, index.shape[1]))
            np.einsum("bii->bi", blocks)[...] = 1.0
            effects = index[real]
            cells = self._complement[effects].tocoo()
            rows = effects[cells.row]
            blocks[self._place[self._labels[rows]], self._ranks[rows], self._ranks[cells.col]] = (
                cells.data
            )
            if len(blocks) > 1:
                blocks = np.linalg.inv(blocks)
            else:
                half = lapack.dpotri(
                    lapack.dpotrf(blocks[0].T, overwrite_a=True)[0], overwrite_c=True
                )[0]
                blocks = (half + np.triu(half, 1).T)[None]
            self._inverses[batch] = blocks
        return self._inverses[batch]

    def among_later(self, rows: Array, columns: Array) -> Array:
        """S⁻¹[rows, columns]."""
        values, labels = np.zeros(len(rows)), self._labels[rows]
        batches = np.where(labels == self._labels[columns], self._batch_of[labels], -1)
        for batch in np.flatnonzero(np.bincount(batches + 1)[1:]).tolist():
            own = np.flatnonzero(batches == batch)
            places = self._place[labels[own]], self._ranks[rows[own]], self._ranks[columns[own]]
            values[own] = self._inverse(batch)[places]
        return values

    def between(self, rows: Array, columns: Array) -> Array:
        """-(F S⁻¹)[rows, columns]."""
        values, starts = np.empty(len(rows)), self.coupling.indptr
        counts = starts[rows + 1] - starts[rows]
        height = max(1, _LOOKUPS // max(1, int(counts.max())))
        for top in range(0, len(rows), height):
            span = slice(top, top + height)
            own = counts[span]
            owners = np.repeat(np.arange(len(own)), own)
            entries = np.arange(len(owners)) + np.repeat(
                starts[rows[span]] - own.cumsum() + own, own
            )
            inverse = self.among_later(self.coupling.indices[entries], columns[span][owners])
            values[span] = -np.bincount(owners, self.coupling.data[entries] * inverse, len(own))
        return values
