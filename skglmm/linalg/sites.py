"""Levels that are places or times, and whose effects are correlated within each group."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from .._utils.base import Array
from .._utils.cache import cached_property
from ..kernels.series import recur
from . import squares


class Correlator(Protocol):
    """A structure at given parameters. Its arguments are by (coordinate, ...)."""

    def values(self, a: Array, b: Array) -> Array: ...

    def slopes(self, a: Array, b: Array) -> Array:
        """By (parameter, ...)."""


class Sites:
    """Each level's group and its `coordinates`, by (coordinate, level).

    If `is_chain`, the structure is Markov and is worked along the one coordinate.
    """

    def __init__(self, owners: Array, coordinates: Array, is_chain: bool) -> None:
        self.owners, self.coordinates, self.is_chain = owners, coordinates, is_chain

    def take(self, levels: slice | Array) -> "Sites":
        return Sites(self.owners[levels], self.coordinates[:, levels], self.is_chain)

    @cached_property
    def links(self) -> tuple[Array, Array]:
        """Pairs of levels that connect each group."""
        levels = np.arange(len(self.owners))
        one_of = np.empty(self.owners.max() + 1, np.int64)
        one_of[self.owners] = levels
        return levels, one_of[self.owners]

    @cached_property
    def sets(self) -> list[Array]:
        return squares.equal_sets(self.owners)

    @cached_property
    def largest_group(self) -> Array:
        """Its coordinates, in order."""
        own = self.coordinates[:, self.owners == np.bincount(self.owners).argmax()]
        return own[:, np.lexsort(own[::-1])]

    @cached_property
    def order(self) -> slice | Array:
        """Of a chain's levels, by group and time; a slice if they already are."""
        owners, times = self.owners, self.coordinates[0]
        is_new = np.diff(owners) != 0
        is_grouped = is_new.sum() + 1 == np.count_nonzero(np.bincount(owners))
        is_sorted = is_grouped and (is_new | (np.diff(times) > 0)).all()
        return slice(None) if is_sorted else np.lexsort((times, owners))

    @cached_property
    def steps(self) -> tuple[Array, Array, Array]:
        """A chain's distinct steps as their two times, and in `order` the one into each level.

        The first level of a group has the number after the last step.
        """
        times, ranks = np.unique(self.coordinates[0, self.order], return_inverse=True)
        follows = np.flatnonzero(np.diff(self.owners[self.order]) == 0) + 1
        keys = ranks[follows - 1] * len(times) + ranks[follows]
        keys, numbers = np.unique(keys, return_inverse=True)
        steps = np.full(len(ranks), len(keys))
        steps[follows] = numbers
        return times[keys // len(times)][None], times[keys % len(times)][None], steps

    def strongest(self, correlator: Correlator) -> float:
        """The largest size of a correlation within a group; NaN if no group has two levels."""
        places = self.coordinates
        pairs = (
            [self.steps[:2]]
            if self.is_chain
            else [(places[:, own, None], places[:, own[:, None]]) for own in self.sets]
        )
        sizes = (np.abs(correlator.values(a, b))[(a != b).any(0)] for a, b in pairs)
        return float(max((own.max() for own in sizes if own.size), default=np.nan))

    def correlation(self, correlator: Correlator) -> "Correlation":
        return (Chain if self.is_chain else Dense)(self, correlator)


class Correlation:
    """The levels' correlation R = LL'. Vectors over the levels lie along the last axis."""

    def __init__(self, sites: Sites, correlator: Correlator) -> None:
        self.sites, self.correlator = sites, correlator

    def times(self, u: Array, transpose: bool = False) -> Array:
        """L u, or L' u."""
        raise NotImplementedError

    def slopes(self, u: Array, transpose: bool = False) -> Array:
        """The slopes of `times`, with a first axis for the parameters."""
        raise NotImplementedError

    def krige(self, owners: Array, coordinates: Array) -> tuple[sparse.csr_array, Array]:
        """The regression of new sites on the levels, by (site, level), and the variance left."""
        raise NotImplementedError

    def between(self, left: Array, right: Array) -> Array:
        """R at these levels, which broadcast."""
        owners, places = self.sites.owners, self.sites.coordinates
        values = self.correlator.values(places[:, left], places[:, right])
        return values * (owners[left] == owners[right])


class Chain(Correlation):
    """cₜ = carryₜ cₜ₋₁ + noiseₜ uₜ, which holds at a correlation of 1 too. Both are in `order`."""

    def __init__(self, sites: Sites, correlator: Correlator) -> None:
        super().__init__(sites, correlator)
        before, after, steps = sites.steps
        self._carries = np.append(correlator.values(before, after), 0.0)
        self._noises = np.sqrt((1 - self._carries) * (1 + self._carries))
        self.carry, self.noise = self._carries[steps], self._noises[steps]

    @cached_property
    def changes(self) -> tuple[Array, Array]:
        """The slopes of `carry` and `noise`, by (parameter, level)."""
        before, after, steps = self.sites.steps
        carries = np.pad(self.correlator.slopes(before, after), ((0, 0), (0, 1)))
        noises = -carries * self._carries / np.where(self._noises > 0, self._noises, np.inf)
        return carries.take(steps, 1), noises.take(steps, 1)

    def restored(self, ordered: Array) -> Array:
        """From `order` to that of the levels."""
        if isinstance(order := self.sites.order, slice):
            return ordered
        (out := np.empty(ordered.shape))[..., order] = ordered
        return out

    def times(self, u: Array, transpose: bool = False) -> Array:
        u = u[..., self.sites.order]
        if transpose:
            return self.restored(self.noise * recur(self.carry, u, backward=True))
        return self.restored(recur(self.carry, self.noise * u))

    def slopes(self, u: Array, transpose: bool = False) -> Array:
        u = u[..., self.sites.order]
        carries, noises = (own[:, *[None] * (u.ndim - 1)] for own in self.changes)
        if transpose:
            sums = recur(self.carry, u, backward=True)
            moves = recur(self.carry, np.roll(carries * sums, -1, -1), backward=True)
            return self.restored(noises * sums + self.noise * moves)
        earlier = np.roll(recur(self.carry, self.noise * u), 1, -1)
        return self.restored(recur(self.carry, carries * earlier + noises * u))

    @cached_property
    def _timeline(self) -> tuple[Array, Array, Array]:
        """The distinct times, and the levels with keys that sort them by group and time."""
        times, ranks = np.unique(self.sites.coordinates[0], return_inverse=True)
        levels = np.argsort(keys := self.sites.owners * (len(times) + 1) + ranks)
        return times, levels, keys[levels]

    def krige(self, owners: Array, coordinates: Array) -> tuple[sparse.csr_array, Array]:
        (times, levels, keys), count = self._timeline, len(owners)
        places = keys.searchsorted(owners * (len(times) + 1) + times.searchsorted(coordinates[0]))
        places = places + np.array([[-1], [0]])
        sides = levels.take(places, mode="clip")
        exists = (places >= 0) & (places < len(keys)) & (self.sites.owners[sides] == owners)
        near = np.where(exists, self.sites.coordinates[0, sides], coordinates)
        a, b = ties = self.correlator.values(near[None], coordinates[:, None]) * exists
        loose, gap = 1 - ties**2, 1 - (a * b) ** 2
        # Neighbours that are perfectly correlated say the same, so each counts for half.
        weights = np.divide(ties * loose[::-1], gap, out=ties / 2, where=gap > 0)
        left = np.divide(loose.prod(0), gap, out=np.zeros(count), where=gap > 0)
        entries = weights[exists], (np.nonzero(exists)[1], sides[exists])
        return sparse.csr_array(entries, (count, len(keys))), left


class Dense(Correlation):
    """A Cholesky factor for each group. A trace of independent variance lets it be singular."""

    def __init__(self, sites: Sites, correlator: Correlator) -> None:
        super().__init__(sites, correlator)
        self._lowers = []
        for index in sites.sets:
            count, k = index.shape
            matrices = np.tile(np.eye(k) * (1 + 1e-11 + 1e-13 * k), (count, 1, 1))
            matrices[:, np.tri(k, k, -1, bool)] = correlator.values(*self._pairs(index))
            self._lowers.append(squares.cholesky(matrices))

    def _pairs(self, index: Array) -> list[Array]:
        own = self.sites.coordinates[:, index]
        return [own.take(side, -1) for side in np.tril_indices(index.shape[1], -1)]

    @cached_property
    def _whiteners(self) -> list[Array]:
        return [squares.invert(own) for own in self._lowers]

    @cached_property
    def turns(self) -> list[list[Array]]:
        """L⁻¹L̇, by parameter and set: the lower triangle of L⁻¹ṘL⁻ᵀ, with half its diagonal."""
        by_set = []
        for index, whitener in zip(self.sites.sets, self._whiteners, strict=True):
            k, turns = index.shape[1], []
            for slopes in self.correlator.slopes(*self._pairs(index)):
                (half := np.zeros(whitener.shape))[:, np.tri(k, k, -1, bool)] = slopes
                half = squares.multiply(whitener, half + half.swapaxes(1, 2))
                whole = squares.multiply(whitener, half.swapaxes(1, 2))
                turns.append(whole * (np.tri(k) - np.eye(k) / 2))
            by_set.append(turns)
        return [list(own) for own in zip(*by_set, strict=True)]

    def times(self, u: Array, transpose: bool = False) -> Array:
        return squares.apply(self.sites.sets, self._lowers, u, transpose)

    def slopes(self, u: Array, transpose: bool = False) -> Array:
        inner = self.times(u, True) if transpose else u
        turned = [squares.apply(self.sites.sets, own, inner, transpose) for own in self.turns]
        slopes = np.reshape(turned, (len(turned), *u.shape))
        return slopes if transpose else self.times(slopes)

    def krige(self, owners: Array, coordinates: Array) -> tuple[sparse.csr_array, Array]:
        sites, left, parts = self.sites, np.ones(len(owners)), [[np.empty(0, int)] * 3]
        order = np.argsort(owners)
        for index, whiteners in zip(sites.sets, self._whiteners, strict=True):
            spans = owners[order].searchsorted(sites.owners[index[:, :1]] + [0, 1])
            for group in np.flatnonzero(spans[:, 0] < spans[:, 1]):
                rows, levels = order[slice(*spans[group])], index[group]
                ties = self.correlator.values(
                    coordinates[:, rows, None], sites.coordinates[:, None, levels]
                )
                white = squares.multiply(whitener := whiteners[group, None], ties[None])
                left[rows] = np.maximum(1 - (white[0] ** 2).sum(1), 0)
                weights = squares.multiply(whitener, white, transpose=True).ravel()
                parts.append([weights, rows.repeat(len(levels)), np.tile(levels, len(rows))])
        weights, rows, levels = map(np.concatenate, zip(*parts, strict=True))
        shape = len(owners), len(sites.owners)
        return sparse.csr_array((weights, (rows, levels)), shape, float), left


class Roots(list[Array]):
    """Each factor's Λ, where some factors have sites. Their effects are Λ L u, with Λ of size 1."""

    def __init__(self, roots: Sequence[Array], correlators: Mapping[int, Correlator]) -> None:
        super().__init__(roots)
        self.correlators = correlators
        self._known: dict[Sites, Correlation] = {}

    def correlation(self, factor: int, sites: Sites) -> Correlation:
        if sites not in self._known:
            self._known[sites] = sites.correlation(self.correlators[factor])
        return self._known[sites]
