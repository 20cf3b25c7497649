"""Centres and scales columns for the fit, finds aliased ones, and maps estimates back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._utils.base import Array, Numeric
from ..._utils.threads import parallel_map
from ...linalg.design import Factor, weighted_gram
from .block import rows_of
from .design import Term

_CHUNK_ROWS = 16_384
_WELL_CONDITIONED = 1e-4  # the least share of a column's variance that earlier ones leave
_ALIASED, _ROUNDING = 1e-7, 1e-13


@dataclass
class Scaling:
    """The user's centred columns have coefficients ``origin + basis @ β``."""

    has_intercept: bool
    centres: Array
    basis: Array
    origin: Array
    covariance: Array  # of the standardised columns, over the training rows

    @property
    def aliased(self) -> Array:
        return np.count_nonzero(self.basis, axis=1) == 0

    @property
    def log_volume(self) -> float:
        """log |d coefficients / dβ|, since REML's flat prior is on the user's coefficients."""
        return float(np.log(np.abs(self.basis[~self.aliased].diagonal())).sum())

    def uncentred(self, coefficients: Array) -> Array:
        """Move the centres into the intercept; `coefficients` may have further axes."""
        moved = coefficients.copy()
        if self.has_intercept:
            moved[0] -= self.centres @ coefficients
        return moved

    def coefficients(self, fixed: Array) -> Array:
        return self.uncentred(self.origin + self.basis @ fixed)

    def internal(self, coefficients: Array) -> Array:
        """The β whose `coefficients` these are, leaving out aliased columns."""
        centred = coefficients - self.origin
        if self.has_intercept:
            centred[0] += self.centres @ coefficients
        kept = ~self.aliased
        return (
            linalg.solve_triangular(self.basis[kept], centred[kept]) if kept.any() else centred[:0]
        )


@dataclass
class EffectScaling:
    """A term's z inside is (z - centres) / scales, and the user's b is mapping @ (b inside)."""

    centres: Array
    scales: Array
    mapping: Array


def standardize_fixed(
    columns: Sequence[Array | None], order: Array, weight: Numeric, keep_all: bool
) -> tuple[Array, Scaling, Array]:
    """The design in `order` as (column, row), the way back, and its mean cross-products."""
    x, centres, basis, gram = _standardized(columns, order, weight, keep_all)
    has_intercept = bool(columns) and columns[0] is None
    weights = np.broadcast_to(weight, len(order))
    means = gram[0] if has_intercept else x @ weights / weights.sum()
    scaling = Scaling(
        has_intercept=has_intercept,
        centres=centres,
        basis=basis,
        origin=np.zeros(len(centres)),
        covariance=gram - np.outer(means, means),
    )
    return x, scaling, gram


def _standardized(
    columns: Sequence[Array | None], order: Array, weight: Numeric, keep_all: bool
) -> tuple[Array, Array, Array, Array]:
    n = len(order)
    x = np.empty((len(columns), n))
    has_intercept = bool(columns) and columns[0] is None
    share = weight / weight.sum() if np.ndim(weight) else 1 / n

    def fill(index: int) -> float:
        column = columns[index]
        if column is None:
            x[index] = 1
            return 0.0
        column.take(order, out=x[index], mode="clip")
        if not has_intercept:
            return 0.0
        centre = float(x[index] @ share if np.ndim(share) else x[index].sum() * share)
        x[index] -= centre
        return centre

    indices = range(len(columns))
    centres = np.array(parallel_map(fill, indices) if n > _CHUNK_ROWS else [*map(fill, indices)])
    chunks = [slice(start, start + _CHUNK_ROWS) for start in range(0, n, _CHUNK_ROWS)]
    gram = np.asarray(
        sum(parallel_map(lambda c: weighted_gram(x[:, c], rows_of(share, c)), chunks))
    )
    if not np.isfinite(gram).all():
        raise ValueError("A design column is too large to square (over 1e150): rescale it.")
    spreads = np.sqrt(gram.diagonal())
    varies = spreads > _ROUNDING * np.abs(centres)
    if keep_all or (varies.all() and _is_well_conditioned(gram / np.outer(spreads, spreads))):
        factors = 1 / np.where(varies, spreads, 1.0)
        x *= (factors * varies)[:, None]
        return x, centres, np.diag(factors), gram * np.outer(factors * varies, factors * varies)
    basis = _orthonormal_basis(x, chunks, share, np.hypot(spreads, centres))
    for chunk in chunks:
        x[: basis.shape[1], chunk] = basis.T @ x[:, chunk]
    return x[: basis.shape[1]], centres, basis, np.eye(basis.shape[1])


def _is_well_conditioned(correlations: Array) -> bool:
    try:
        return bool((np.linalg.cholesky(correlations).diagonal() ** 2 > _WELL_CONDITIONED).all())
    except np.linalg.LinAlgError:
        return False


def _orthonormal_basis(x: Array, chunks: list[slice], share: Numeric, magnitudes: Array) -> Array:
    """Orthonormalise the columns from left to right, skipping those that add nothing."""
    triangle, means = np.empty((0, len(x))), np.zeros(len(x))
    for chunk in chunks:
        weights = rows_of(share, chunk)
        means += (x[:, chunk] * weights).sum(1)
        stacked = np.vstack([triangle, (x[:, chunk] * np.sqrt(weights)).T])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    spreads = np.sqrt(np.maximum((triangle**2).sum(0) - means**2, 0))
    negligible = np.maximum(_ALIASED * spreads, _ROUNDING * magnitudes)
    directions = np.empty((len(triangle), len(triangle)))
    kept: list[int] = []
    for index, column in enumerate(triangle.T):
        known = directions[: len(kept)]
        for _ in range(2):
            column = column - (known @ column) @ known
        if (norm := np.linalg.norm(column)) > negligible[index] and len(kept) < len(triangle):
            directions[len(kept)] = column / norm
            kept.append(index)
    basis = np.zeros((len(x), len(kept)))
    if kept:
        upper = directions[: len(kept)] @ triangle[:, kept]
        basis[kept] = linalg.solve_triangular(upper, np.eye(len(kept)))
    return basis


def standardize_effects(factor: Factor, term: Term, weight: Numeric) -> EffectScaling:
    """Standardise a term's columns in place."""
    weights, columns = weight if np.ndim(weight) else None, factor.columns[term.span]
    centres, scales = np.zeros(term.size), np.ones(term.size)
    for index, column in enumerate(columns):
        if column is None:
            continue
        if columns[0] is None and term.covariance.allows_centring:
            centres[index] = np.average(column, weights=weights)
            column -= centres[index]
        spread = np.sqrt(np.average(column**2, weights=weights))
        if spread > _ROUNDING * abs(centres[index]):
            scales[index] = spread
            column /= spread
        else:
            column[:] = 0
    mapping = np.diag(1 / scales)
    mapping[0] -= centres / scales
    return EffectScaling(centres, scales, mapping)
