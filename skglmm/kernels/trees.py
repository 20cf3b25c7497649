"""Regression trees as plain arrays."""

from typing import NamedTuple

import numpy as np

from .. import kernels
from .._utils.base import Array


class Trees(NamedTuple):
    """The nodes of all the trees, end to end. A leaf is both its own children."""

    roots: Array
    depths: Array  # by tree
    features: Array
    children: Array  # by (node, side); a row goes to the second if its feature is above the cut
    cuts: Array
    values: Array

    def predict(self, rows: Array) -> Array:
        """The sum of each row's leaves, for rows by (row, feature)."""
        rows, total = np.ascontiguousarray(rows, float), np.zeros(len(rows))
        if kernels.loops:
            kernels.loops.add_leaves(rows, *self, total)
            return total
        flat, starts = rows.ravel(), np.arange(len(rows)) * rows.shape[1]
        for root, depth in zip(self.roots, self.depths, strict=True):
            at = np.full(len(rows), root)
            for _ in range(depth):
                is_above = flat[starts + self.features[at]] > self.cuts[at]
                at = self.children.ravel()[2 * at + is_above]
            total += self.values[at]
        return total
