"""Σ lᵢ lⱼ Cᵢⱼ³ over all pairs of rows, where some levels are correlated.

C = B + F'F, where B is the first factor's part given the others, and F has a line for each slot.
Each power of B is summed in linear time. One that F's width makes too costly keeps only its
diagonal; the later levels then have many rows each, or the first factor's have few.
"""

from itertools import product
from math import comb, prod

import numpy as np

from ..._utils.base import Array
from ...linalg.correlated import CorrelatedFactorization
from ...linalg.design import RandomDesign
from ...linalg.squares import equal_sets

_MOST_CELLS = 2e8  # of all the lines of one power
_MOST_OPERATIONS = 1e11
_SLAB_CELLS = 2**21


def cube_sum(factor: CorrelatedFactorization, skews: Array) -> float:
    design, lead, later = factor.design, factor.lead, factor.later_loadings()
    total, spread = _later_cubes(design, later, skews), (later**2).sum(0)
    if lead is None:
        return total
    own, near = lead.loadings(factor.roots[0].T @ design.factors[0].values())
    for power in (1, 2, 3):
        if len(skews) * len(own) ** power * len(later) ** (3 - power) > _MOST_CELLS:
            total += comb(3, power) * float(skews**2 @ (near**power * spread ** (3 - power)))
            continue
        for lines in product(*[own] * (power - 1), *[later] * (3 - power)):
            total += comb(3, power) * lead.pair_sum(own * prod(lines, start=skews), power)
    return total


def _later_cubes(design: RandomDesign, later: Array, skews: Array) -> float:
    """Σ lᵢ lⱼ (F'F)ᵢⱼ³: through a tensor for each component, or else by pairs."""
    components = design.row_components
    if len(later) ** 2 * len(skews) * max(len(later), 10) <= _MOST_CELLS:
        tensors = (components.sum(later * (a * b * skews)) for a, b in product(later, later))
        return sum(float((own**2).sum()) for own in tensors)
    labels = components.codes
    if all(own.matrix is None for own in design.factors):  # rows with the same levels are alike
        cells = design.cells(frozenset(range(len(design.factors))))
        firsts = np.unique(cells.codes, return_index=True)[1]
        later, skews, labels = later[:, firsts], cells.sum(skews), labels[firsts]
    if len(later) * (np.bincount(labels) ** 2.0).sum() > _MOST_OPERATIONS:
        return float(skews**2 @ (later**2).sum(0) ** 3)
    total = 0.0
    for rows in (own for index in equal_sets(labels) for own in index):
        vectors, weights, height = later[:, rows], skews[rows], _SLAB_CELLS // len(rows) + 1
        for top in range(0, len(rows), height):
            c = vectors[:, top : top + height].T @ vectors
            total += float(weights[top : top + height] @ (c * c * c) @ weights)
    return total
