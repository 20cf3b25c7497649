"""Chooses the factorisation that suits a design."""

from collections.abc import Sequence

import numpy as np

from .. import kernels
from .._utils import limits
from .._utils.base import Array, Numeric
from .._utils.cache import cached_property
from .correlated import CorrelatedFactorization, Slots
from .dense import DensePlan
from .design import RandomDesign
from .factorization import LevelFactorization
from .iterative import IterativePlan
from .products import Products
from .schur import Pattern, Plan, SchurFactorization

_MOST_PAIRS = 20_000_000  # that NumPy lists; the compiled loops need no list
_PANEL_FLOPS_PER_PAIR = 10
_MOST_PANEL_FLOPS = 1e11
_MOST_PANEL_CELLS = 2e8
_CHEAP_COMPONENT = 500
_FEW_SLOTS = 30  # which cost no more than a design's columns


def dense_limit(sizes: Array) -> int:
    """The most coupled effects to factor densely, given how many each component has.

    Many large components may cost no more than one at the limit.
    """
    is_affordable = (sizes[sizes > _CHEAP_COMPONENT] ** 3.0).sum() <= limits.DENSE_EFFECTS**3
    return limits.DENSE_EFFECTS if is_affordable else _CHEAP_COMPONENT


def check_correlated_size(sizes: Array, n_effects: int) -> None:
    """Given how many effects each component must factor densely, beside a term with sites."""
    largest = int(sizes.max())
    is_wide = largest > limits.DENSE_EFFECTS
    if is_wide or (largest > _FEW_SLOTS and largest * n_effects > limits.CORRELATED_CELLS):
        limit = (
            f"the limit is {limits.DENSE_EFFECTS:,}"
            if is_wide
            else f"that times all {n_effects:,} effects may be at most {limits.CORRELATED_CELLS:,}"
        )
        raise ValueError(
            f"With a serial or spatial term, this model needs a dense matrix over {largest:,} "
            f"connected effects; {limit}. Only the largest term costs linear time, if it is ar1, "
            "ou or has independent levels. Use smaller groups, coarser coordinates or fewer terms."
        )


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
        panel_cells = self.design.offsets[1] * pattern.size
        fits_panel = panel_flops <= _MOST_PANEL_FLOPS and panel_cells <= _MOST_PANEL_CELLS
        fits_panel &= pattern.size <= self._dense_limit
        is_dense = panel_flops < _PANEL_FLOPS_PER_PAIR * pairs
        by_panels = fits_panel and (is_dense or (pairs > _MOST_PAIRS and not kernels.loops))
        too_large = largest > self._dense_limit or (pairs > _MOST_PAIRS and not fits_panel)
        if self.kind == "iterative" or (self.kind == "auto" and too_large):
            return IterativePlan(pattern)
        if largest > limits.FORCED_DENSE_EFFECTS:
            raise ValueError(
                f"solver='exact' would factor a dense matrix over {largest:,} random effects; "
                f"the limit is {limits.FORCED_DENSE_EFFECTS:,}. Use solver='auto'."
            )
        return DensePlan(pattern, labels, by_panels)

    @cached_property
    def _slots(self) -> Slots:
        if self.kind == "iterative":
            raise ValueError(
                "solver='iterative' cannot fit a serial or spatial term. Use solver='auto'."
            )
        return Slots(self.design)

    @property
    def is_exact(self) -> bool:
        design = self.design
        return len(design.factors) < 2 or bool(design.sites) or isinstance(self._plan, DensePlan)

    @cached_property
    def cost(self) -> float:
        """About the operations of one factorisation with its selected inverse."""
        first = self.design.factors[0]
        cost = 50.0 * first.n_levels * first.n_effects**3
        if self.design.sites:
            return cost + 3 * float((self._slots.sizes**3.0).sum())
        if len(self.design.factors) > 1:
            pattern, plan = self._plan.pattern, self._plan
            pairs = _PANEL_FLOPS_PER_PAIR * float((np.diff(pattern.level_starts) ** 2.0).sum())
            cost += 3 * first.n_effects * min(pairs, pattern.n_levels * float(pattern.size) ** 2)
            cost += (
                1.5 * sum(size**3 for *_, size in plan.large) if isinstance(plan, DensePlan) else 0
            )
        return cost

    def factor(
        self, roots: Sequence[Array], weights: Array, precision: Numeric
    ) -> LevelFactorization:
        return self.factor_products(Products.of(self.design, weights), roots, precision)

    def factor_products(
        self, products: Products, roots: Sequence[Array], precision: Numeric
    ) -> LevelFactorization:
        if self.design.sites:
            return CorrelatedFactorization(products, roots, self._slots)
        if len(self.design.factors) < 2:
            return LevelFactorization(products, roots, precision)
        return SchurFactorization(products, roots, precision, self._plan)
