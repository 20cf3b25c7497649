"""Design → Problem: sort the rows by component, standardise the columns, choose a start."""

from typing import Any

import numpy as np

from ..._utils.base import Array
from ...distributions import Law
from ...families import Family
from ...linalg.design import Factor, components_of, stable_order
from ...linalg.solver import dense_limit
from ...links import Link
from .block import Block, rows_of
from .conflict import least_within_share
from .design import Design
from .problem import Problem
from .scaling import Scaling, standardize_effects, standardize_fixed
from .start import Start


def build_problem(
    design: Design, family: Family, link: Link, laws: list[Law], alpha: float = 0.0, **options: Any
) -> Problem:
    labels = components_of([f.codes for f in design.factors], [f.n_levels for f in design.factors])
    order, codes, places, component_starts = _arrange(design, labels)
    coupled = [
        np.repeat(own, f.n_effects) for own, f in zip(labels[1:], design.factors[1:], strict=True)
    ]
    weight = rows_of(design.weight, order)
    x, centres, basis, gram = standardize_fixed(design.columns, order, weight, keep_all=alpha > 0)
    has_intercept = bool(design.columns) and design.columns[0] is None
    total = float(weight.sum()) if np.ndim(weight) else len(order)
    means = gram[0] if has_intercept else x @ np.broadcast_to(weight, len(order)) / total
    covariance = gram - np.outer(means, means)
    scaling = Scaling(has_intercept, centres, basis, np.zeros(len(centres)), [], [], [], covariance)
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
    whole.dense_limit = dense_limit(np.bincount(np.concatenate([np.empty(0, np.intp), *coupled])))
    start = Start(whole, family, link, gram)
    if family.is_linear(link):
        scaling.origin = basis @ start.absorb(has_intercept, slopes=not alpha)
    layout, starts, units = start.choose(design.terms)
    return Problem(
        family, link, laws, layout, whole, starts[0], alpha=alpha, **options,
        _scaling=scaling, _units=units, _spare_starts=starts[1:], _level_places=places,
        _component_starts=component_starts, _total_weight=start.total_weight,
        within_shares=[least_within_share(whole, factor) for factor in factors],
    )  # fmt: skip


def _arrange(
    design: Design, labels: list[Array]
) -> tuple[Array, list[Array], list[Array], Array | None]:
    """Renumber levels so that each component's are adjacent, and order the rows to match."""
    if not design.factors:
        return np.arange(len(design.y)), [], [], None
    codes = [factor.codes for factor in design.factors]
    counts = np.bincount(codes[0])
    # Components of equal size go side by side, so that their sums are matrix products.
    sizes = np.bincount(labels[0], counts).astype(np.intp) if len(codes) > 1 else counts
    ranks = _inverse(stable_order(sizes))
    places = [ranks] if len(codes) == 1 else [_inverse(stable_order(ranks[own])) for own in labels]
    order = stable_order(places[0].take(codes[0]))
    first = np.repeat(np.arange(len(counts)), counts[_inverse(places[0])])
    later = [place[code[order]] for place, code in zip(places[1:], codes[1:], strict=True)]
    sizes = np.sort(sizes)
    return order, [first, *later], places, np.cumsum(sizes) - sizes


def _inverse(permutation: Array) -> Array:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse
