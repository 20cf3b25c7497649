"""Chooses the factorisation that suits a design."""

from collections.abc import Sequence

import numpy as np

from .._utils import limits
from .._utils.base import Array, Numeric
from .._utils.cache import cached_property
from .dense import DensePlan
from .design import RandomDesign
from .factorization import LevelFactorization
from .iterative import IterativePlan
from .schur import Pattern, Plan, SchurFactorization

_MOST_PAIRS = 20_000_000
_PANEL_FLOPS_PER_PAIR = 100
_MOST_PANEL_FLOPS = 1e11
_CHEAP_COMPONENT = 500


def dense_limit(sizes: Array) -> int:
    """The most coupled effects to factor densely, given how many each component has.

    Many large components may cost no more than one at the limit.
    """
    is_affordable = (sizes[sizes > _CHEAP_COMPONENT] ** 3.0).sum() <= limits.DENSE_EFFECTS**3
    return limits.DENSE_EFFECTS if is_affordable else _CHEAP_COMPONENT


class Solver:
    """Factors D for one design, analysing its structure once.

    `kind` is "exact", "iterative", or "auto" for exact where that is affordable.
    """

    def __init__(
        self, design: RandomDesign, kind: str = "auto", dense_limit: int = limits.DENSE_EFFECTS
    ) -> None:
        self.design, self.kind, self._dense_limit = design, kind, dense_limit

    @cached_property
    def _plan(self) -> Plan:
        pattern = Pattern(self.design)
        labels = self.design.effect_components.codes[-pattern.size :]
        largest = int(np.bincount(labels).max())
        pairs = float((np.diff(pattern.level_starts) ** 2).sum())
        panel_flops = float(pattern.n_levels) * pattern.size**2
        by_panels = pairs > _MOST_PAIRS or panel_flops < _PANEL_FLOPS_PER_PAIR * pairs
        if by_panels:
            largest = pattern.size
        too_large = largest > self._dense_limit or (by_panels and panel_flops > _MOST_PANEL_FLOPS)
        if self.kind == "iterative" or (self.kind == "auto" and too_large):
            return IterativePlan(pattern)
        if largest > limits.FORCED_DENSE_EFFECTS:
            raise ValueError(
                f"solver='exact' would factor a dense matrix over {largest:,} random effects; "
                f"the limit is {limits.FORCED_DENSE_EFFECTS:,}. Use solver='auto'."
            )
        return DensePlan(pattern, labels, by_panels)

    def factor(
        self, roots: Sequence[Array], weights: Array, precision: Numeric
    ) -> LevelFactorization:
        if len(self.design.factors) < 2:
            return LevelFactorization(self.design, roots, weights, precision)
        return SchurFactorization(self.design, roots, weights, precision, self._plan)
