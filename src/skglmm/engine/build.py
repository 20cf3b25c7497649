"""Design → Problem: sort the rows by component, standardise the columns, choose a start."""

from typing import Any

import numpy as np

from .._base import Array, Numeric
from .._taylor import derivatives
from ..distributions import Law
from ..families import Family
from ..linalg.design import Factor, components_of, stable_order
from ..links import Link
from .block import Block, rows_of
from .design import Design
from .layout import Layout
from .likelihood import interior_mean
from .problem import Problem
from .scaling import Scaling, standardize_effects, standardize_fixed

_START_SCALE = 0.7
_START_SHAPE = 0.2


def build_problem(
    design: Design, family: Family, link: Link, laws: list[Law], alpha: float = 0.0, **options: Any
) -> Problem:
    order, codes, places, component_starts = _arrange(design)
    weight = rows_of(design.weight, order)
    x, centres, basis, gram = standardize_fixed(design.columns, order, weight, keep_all=alpha > 0)
    has_intercept = bool(design.columns) and design.columns[0] is None
    scaling = Scaling(has_intercept, centres, basis, np.zeros(len(centres)), [], [], [])
    factors = []
    for index, factor in enumerate(design.factors):
        terms = [term for term in design.terms if term.factor == index]
        columns, centres, scales, mapping = standardize_effects(factor, terms, order, weight)
        factors.append(Factor(codes[index], factor.n_levels, columns, is_sorted=index == 0))
        scaling.effect_centres.append(centres)
        scaling.effect_scales.append(scales)
        scaling.effect_maps.append(mapping)
    size, offset = rows_of(design.size, order), rows_of(design.offset, order)
    whole = Block(x, design.y[order], size, weight, offset, factors)
    start = _Start(whole, family, link, gram)
    if family.is_linear(link):
        scaling.origin = basis @ start.absorb(has_intercept, slopes=not alpha)
    layout, starts, units = start.choose(design)
    return Problem(
        family, link, laws, layout, whole, starts[0], alpha=alpha, **options,
        _scaling=scaling, _units=units, _spare_starts=starts[1:], _level_places=places,
        _component_starts=component_starts, _total_weight=start.total_weight,
    )  # fmt: skip


def _arrange(design: Design) -> tuple[Array, list[Array], list[Array], Array | None]:
    """Renumber levels so that each component's are adjacent, and order the rows to match."""
    if not design.factors:
        return np.arange(len(design.y)), [], [], None
    codes = [factor.codes for factor in design.factors]
    places = labels = components_of(codes, [factor.n_levels for factor in design.factors])
    if len(codes) > 1:
        places = [np.argsort(stable_order(label)) for label in labels]
        codes = [place[code] for place, code in zip(places, codes, strict=True)]
    order = stable_order(codes[0])
    counts = np.bincount(codes[0])
    starts = np.cumsum(counts) - counts
    if len(codes) > 1:
        starts = starts[np.diff(np.sort(labels[0]), prepend=-1) > 0]
    first = np.repeat(np.arange(len(counts)), counts)
    return order, [first, *(code[order] for code in codes[1:])], places, starts


class _Start:
    """Starting values, from least squares on the link scale."""

    def __init__(self, block: Block, family: Family, link: Link, gram: Array) -> None:
        self.block, self.family, self.link = block, family, link
        self.total_weight = float(np.broadcast_to(block.weight, block.y.shape).sum())
        self._inverse_gram = np.linalg.inv(gram + 1e-10 * np.eye(len(gram)))
        self._absorbed = False

    def _mean(self, values: Numeric) -> float:
        if np.ndim(self.block.weight):
            return self.block.total(values) / self.total_weight
        return float(np.mean(values))

    def _regress(self, target: Array) -> Array:
        weighted = target * self.block.weight if np.ndim(self.block.weight) else target
        return self._inverse_gram @ (self.block.x @ weighted) / self.total_weight

    def absorb(self, has_intercept: bool, slopes: bool) -> Array:
        """Take a linear model's least-squares fit out of y, so that its size costs no digits."""
        block, taken = self.block, np.zeros(len(self.block.x))
        block.y, block.offset = block.y - block.offset, 0.0
        if has_intercept:
            taken[0] = self._mean(block.y)
            block.y -= taken[0]
        if slopes:
            fitted = self._regress(block.y)
            block.y -= fitted @ block.x
            taken += fitted
            self._absorbed = True
        return taken

    def choose(self, design: Design) -> tuple[Layout, list[Array], Array]:
        """The layout, the starts to try in turn, and a typical size for each parameter."""
        block, family, link = self.block, self.family, self.link
        near_y = interior_mean(family, link, block.y, block.size, self._mean(block.y))
        target = link.link(near_y) - block.offset
        fixed = np.zeros(len(block.x)) if self._absorbed else self._regress(target)
        candidates = [fixed]
        if not family.is_linear(link):
            # Under a link that can leave the family's range, a flat start stays inside it.
            level = link.link(self._mean(near_y))
            for offset in {float(np.max(block.offset)), float(np.min(block.offset))}:
                candidates.append(self._regress(np.full(len(block.y), level - offset)))
        unit = 1.0
        if not link.unitless:
            residuals = target if self._absorbed else target - fixed @ block.x
            # A design with few residual degrees of freedom fits the target too well.
            unit = np.sqrt(self._mean(residuals**2) + 1e-6 * self._mean(target**2)) or 1.0
        bounds, dispersion = self._dispersion(fixed, near_y, bool(design.terms))
        layout = Layout(len(fixed), design.terms, bounds)
        roots = [np.eye(factor.n_effects) * unit * _START_SCALE for factor in block.factors]
        for root, factor in zip(roots, block.factors, strict=True):
            root /= np.sqrt(len(block.factors))
            root[[column is not None for column in factor.columns]] *= 0.5
        last = layout._dispersion_parameter(dispersion)
        units = np.full(layout.size, unit)
        if layout.has_dispersion:
            units[-1] = last
        return layout, [layout.pack(fixed, roots, last) for fixed in candidates], units

    def _dispersion(
        self, fixed: Array, near_y: Array, has_terms: bool
    ) -> tuple[tuple[float, float] | None, float]:
        block, family = self.block, self.family
        if family.dispersion_kind == "fixed":
            return None, 1.0
        if family.dispersion_kind == "shape":
            lowest, highest = family.dispersion_range(block.y, block.size)
            start = max(lowest, 0.0) + _START_SHAPE * min(highest - max(lowest, 0.0), 1.0)
            return (lowest, highest), start
        mean: Numeric = 0.0
        if not self._absorbed:
            mean = self.link.inverse(block.fixed_predictor(fixed))
            if not np.all(family.variance(mean, 1.0, block.size) > 0):
                mean = self._mean(near_y)
        variance = family.variance(mean, 1.0, block.size)
        pearson = self._mean((block.y - mean) ** 2 / variance)
        # A floor at rounding level, so that a perfect fit still has a maximum.
        slope = derivatives(self.link.inverse, self.link.link(near_y[:1]), 1)[1]
        magnitude = self._mean(block.y**2 / variance) or float(slope[0] ** 2) or 1.0
        can_interpolate = has_terms and len(block.y) <= len(block.x) + block.design.size
        floor = max(1e-14 * pearson, (1e-9 if can_interpolate else 1e-18) * magnitude)
        return (floor, np.inf), max(pearson * (0.6 if has_terms else 1.0), 100 * floor)
