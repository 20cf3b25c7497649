"""The marginal mean and covariance of y under normal effects, for links with closed forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ..._utils import limits
from ..._utils.base import Array, Numeric
from ...engine import (
    Block,
    Factor,
    Members,
    derivatives,
)
from ...links import Link

_MOST_DENSE_ROWS = 60


def marginal_mean(link: Link, eta: Array, own: Numeric) -> tuple[Array, Array, Numeric]:
    """The mean, and its slopes in eta and in the row's own random variance."""
    if link.name == "log":
        mean = np.exp(eta + own / 2)
        return mean, mean, mean / 2
    if link.name == "probit":
        sd = np.sqrt(1 + own)
        mean, density = derivatives(special.ndtr, eta / sd, 1)
        return mean, density / sd, -density * eta / (2 * sd**3)
    mean, slope = derivatives(link.inverse, eta, 1)  # the identity, or no random terms
    return mean, slope, 0.0


def own_variance(block: Block, roots: Sequence[Array]) -> Numeric:
    """The diagonal of Z Cov(b) Z'."""
    if all(column is None for factor in block.factors for column in factor.columns):
        return sum(float(root[0, 0] ** 2) for root in roots)
    return (block.design.scaled_values(roots) ** 2).sum(0)


def bivariate_excess(h: Array, k: Array, correlation: Array) -> Array:
    """Φ₂(h, k; ρ) - Φ(h) Φ(k), by integrating the density over the angle arcsin ρ."""
    top = np.arcsin(correlation)
    largest = np.abs(correlation).max(initial=0)
    nodes, weights = _LEGENDRE[int(largest > 0.7) + int(largest > 0.92)]
    squares, cross, total = (h * h + k * k) / 2, h * k, np.zeros(top.shape)
    for node, weight in zip(nodes, weights, strict=True):
        sine = np.sin(top * ((node + 1) / 2))
        total += weight * np.exp((cross * sine - squares) / (1 - sine * sine))
    return total * top / (4 * np.pi)


_LEGENDRE = [np.polynomial.legendre.leggauss(n) for n in (12, 20, 48)]


class RankOne:
    """V = diagonal + s vv' in each group: one random intercept under the log or identity link.

    Without random terms s is 0 and each row is its own group.
    """

    def __init__(self, block: Block, link: Link, mean: Array) -> None:
        n = len(mean)
        self._groups = block.factors[0] if block.factors else Factor(np.arange(n), n, [None], True)
        self._is_log = link.name == "log"
        self._vector = mean if self._is_log else np.ones(n)
        self._anchor = int(np.argmax(self._vector))

    def take(self, values: Numeric, padding: float = 0.0) -> Numeric:
        return values

    def total(self, values: Array) -> Array:
        return self._groups.sum(values)

    def shared(self, mean: Array, roots: Sequence[Array]) -> tuple[Numeric, Array]:
        """The covariance of the conditional means, and its diagonal."""
        s = roots[0][0, 0] ** 2 if roots else 0.0
        if self._is_log:
            s = np.expm1(s) * (mean[self._anchor] / self._vector[self._anchor]) ** 2
        return s, s * self._vector**2

    def factor(self, diagonal: Array, shared: Numeric) -> None:
        self._precision = 1 / diagonal
        self._image = self._vector * self._precision
        self._size = self.total(self._vector * self._image)
        self._damping = 1 / (1 + shared * self._size)
        self._shrinkage = shared * self._damping

    def solve(self, values: Array) -> Array:
        common = self._groups.gather(self._shrinkage * self.total(values * self._image))
        return values * self._precision - common * self._image

    def times(self, diagonal: Array, shared: Numeric, values: Array) -> Array:
        common = self._groups.gather(shared * self.total(values * self._vector))
        return diagonal * values + common * self._vector

    def trace(self, diagonal: Array, shared: Numeric) -> Array:
        """tr(V⁻¹ M) for each group, where M has V's form."""
        own = self.total(diagonal * self._precision) - self._shrinkage * self.total(
            diagonal * self._image**2
        )
        return own + shared * self._size * self._damping


class Dense:
    """V as a dense block for each of a batch of connected components; as `RankOne` otherwise."""

    def __init__(self, block: Block, link: Link, rows: Array, real: Array) -> None:
        self._design, self._link, self._rows, self._real = block.design, link, rows, real
        self._codes = [factor.codes[rows] for factor in block.factors]
        self._values = [
            np.stack([real * (1.0 if c is None else c[rows]) for c in factor.columns], -1)
            for factor in block.factors
        ]

    def take(self, values: Numeric, padding: float = 0.0) -> Numeric:
        return np.where(self._real, values[..., self._rows] if np.ndim(values) else values, padding)

    def total(self, values: Array) -> Array:
        return (values * self._real).sum(-1)

    def shared(self, mean: Array, roots: Sequence[Array]) -> tuple[Numeric, Array]:
        s: Any = 0.0
        correlations = self._design.correlations(roots)
        for f, (codes, values) in enumerate(zip(self._codes, self._values, strict=True)):
            scaled = values @ roots[f]
            between = correlations[f].between if f in correlations else np.equal
            s = s + scaled @ scaled.swapaxes(1, 2) * between(codes[:, :, None], codes[:, None])
        if self._link.name == "log":
            s = np.expm1(s) * mean[:, :, None] * mean[:, None]
        elif self._link.name == "probit":
            sd = np.sqrt(1 + np.einsum("bii->bi", s))
            threshold = _threshold(mean)
            b, i, j = np.nonzero(np.tril(s))
            s[b, i, j] = s[b, j, i] = bivariate_excess(
                threshold[b, i], threshold[b, j], s[b, i, j] / (sd[b, i] * sd[b, j])
            )
        return s, np.einsum("bii->bi", s)

    def factor(self, diagonal: Array, shared: Numeric) -> None:
        matrix = shared.copy()
        np.einsum("bii->bi", matrix)[...] += np.where(self._real, diagonal, 1.0)
        self._inverse = _inverse(matrix)

    def solve(self, values: Array) -> Array:
        return _apply(self._inverse, values)

    def times(self, diagonal: Array, shared: Numeric, values: Array) -> Array:
        return diagonal * values + _apply(shared, values)

    def trace(self, diagonal: Array, shared: Numeric) -> Array:
        own = self.total(diagonal * np.einsum("bii->bi", self._inverse))
        return own + np.einsum("bij,bij->b", self._inverse, shared)


class LowRank(Dense):
    """V = diagonal + FF' for large groups with one effect; F has a column for each node.

    The covariance of two rows' conditional means is an integral over that effect, and a
    Gauss-Hermite rule turns it into an inner product. The shared part is held as F.
    """

    def __init__(
        self, block: Block, link: Link, rows: Array, real: Array, roots: Sequence[Array]
    ) -> None:
        super().__init__(block, link, rows, real)
        widest = float(((self._values[0] * roots[0]) ** 2).max())
        # Enough nodes for an error near 1e-7, by the decay of the integrand's Hermite series.
        count = {"log": 12 + 8 * widest, "probit": 10 + 32 * widest}.get(link.name, 2)
        self._nodes, weights = special.roots_hermitenorm(int(min(count, limits.QUADRATURE_POINTS)))
        self._root_weights = np.sqrt(weights / weights.sum())

    def shared(self, mean: Array, roots: Sequence[Array]) -> tuple[Numeric, Array]:
        loading, mean = self._values[0] * roots[0], mean[..., None]
        shift = loading * self._nodes
        if self._link.name == "log":
            shift = mean * np.expm1(shift - loading**2 / 2)
        elif self._link.name == "probit":
            shift = special.ndtr(_threshold(mean) * np.sqrt(1 + loading**2) + shift) - mean
        features = shift * self._root_weights * self._real[..., None]
        return features, (features**2).sum(-1)

    def factor(self, diagonal: Array, shared: Numeric) -> None:
        self._features, self._precision = shared, 1 / np.where(self._real, diagonal, 1.0)
        self._image = shared * self._precision[..., None]
        core = shared.swapaxes(1, 2) @ self._image + np.eye(shared.shape[-1])
        self._solved = self._image @ _inverse(core)  # V⁻¹F

    def solve(self, values: Array) -> Array:
        return values * self._precision - _apply(
            self._solved.swapaxes(1, 2), _apply(self._image, values)
        )

    def times(self, diagonal: Array, shared: Numeric, values: Array) -> Array:
        """Here `shared` is the change in F, so the matrix is diagonal + ḞF' + FḞ'."""
        pairs = (shared, self._features), (self._features, shared)
        return diagonal * values + sum(
            _apply(a.swapaxes(1, 2), _apply(b, values)) for a, b in pairs
        )

    def trace(self, diagonal: Array, shared: Numeric) -> Array:
        own = self._precision - (self._solved * self._image).sum(-1)
        return self.total(diagonal * own) + 2 * (self._solved * shared).sum((1, 2))


def covariance_form(
    block: Block, link: Link, batch: tuple[Array, Array] | None, mean: Array, roots: Sequence[Array]
) -> RankOne | Dense:
    if batch is None:
        return RankOne(block, link, mean)
    if has_one_effect(block) and batch[0].shape[1] > _MOST_DENSE_ROWS:
        return LowRank(block, link, *batch, roots)
    return Dense(block, link, *batch)


def has_one_effect(block: Block) -> bool:
    return block.design.is_single and block.factors[0].n_effects == 1


def _threshold(mean: Array) -> Array:
    return special.ndtri(np.clip(mean, 1e-300, 1 - 1e-16))


def _inverse(matrices: Array) -> Array:
    scale = np.einsum("bii->bi", matrices) ** -0.5
    scale = scale[:, :, None] * scale[:, None]
    try:
        return np.linalg.inv(matrices * scale) * scale
    except np.linalg.LinAlgError:
        return matrices * np.nan


def _apply(matrices: Array, values: Array) -> Array:
    columns = values.reshape(-1, *values.shape[-2:]).swapaxes(0, 1)
    return (columns @ matrices).swapaxes(0, 1).reshape(*values.shape[:-1], matrices.shape[-1])


def is_rank_one(block: Block, link: Link) -> bool:
    columns = [column for factor in block.factors for column in factor.columns]
    return not columns or (has_one_effect(block) and columns[0] is None and link.name != "probit")


def dense_batches(block: Block) -> list[tuple[Array, Array]]:
    members = Members(block.design.row_components)
    return [members.padded(components) for components in Members.batches(members.sizes)]
