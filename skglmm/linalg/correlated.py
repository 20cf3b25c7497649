"""D where some factors' levels are correlated.

Let c = L u, and G be Z'WZ in its units. The first factor is eliminated unless it is dense; with
K₁ its own covariance and E = G₁₂, the later effects are left with S = I + L'(G₂₂ - E'K₁E)L. That is
dense within each connected component, so matrices are held by (slot, effect), where a later
effect's slot is its rank in its component.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._utils.base import Array
from .._utils.cache import cached_property
from . import squares, stacks
from .design import RandomDesign, ranks_within
from .leads import ChainLead, LevelLead
from .products import Products
from .schur import SchurFactorization
from .sites import Chain, Dense


class Slots:
    """Where the effects after the `split` lie in their components."""

    def __init__(self, design: RandomDesign) -> None:
        first = design.factors[0].sites
        self.split = design.offsets[1] if first is None or first.is_chain else 0
        self.labels = design.effect_components.codes
        later = self.labels[self.split :]
        self.sizes = np.bincount(later, minlength=self.labels.max() + 1)
        self.ranks, self.sets = ranks_within(later, self.sizes), squares.equal_sets(later)
        self.shape = int(self.sizes.max()), len(later)
        # The two effects of each entry of `Products`; the first factor's count from -split.
        places = design.split(np.arange(design.size) - self.split)
        self.grams = [(own[:, None], own) for own in places]
        self.pairs = [
            (places[c.first][:, None, c.left], places[c.second][:, c.right])
            for c in design.crossings
        ]

    def squares(self, matrix: Array) -> list[Array]:
        return [matrix[: own.shape[1]].take(own, 1).swapaxes(0, 1) for own in self.sets]

    def matrix(self, blocks: list[Array]) -> Array:
        """The inverse of `squares`."""
        matrix = np.zeros(self.shape)
        for index, own in zip(self.sets, blocks, strict=True):
            matrix[: index.shape[1], index] = own.swapaxes(0, 1)
        return matrix

    def expanded(self, matrix: Array, labels: Array) -> sparse.csr_array:
        """By (effect, later effect), for effects in these components."""
        effects, slots = np.nonzero(np.arange(len(matrix)) < self.sizes[labels, None])
        members = np.argsort(self.labels[self.split :], kind="stable")
        columns = members[(self.sizes.cumsum() - self.sizes)[labels[effects]] + slots]
        shape = len(labels), self.shape[1]
        return sparse.csr_array((matrix[slots, effects], (effects, columns)), shape)


class CorrelatedFactorization(SchurFactorization):
    """Its blocks and leverages are those of the covariance of c. The prior must be standard."""

    def __init__(self, products: Products, roots: Sequence[Array], slots: Slots) -> None:
        self.products, self.design, self.roots, self._slots = (
            products,
            products.design,
            roots,
            slots,
        )
        correlations = self.design.correlations(roots)
        self._chain = own if isinstance(own := correlations.get(0), Chain) else None
        self._dense = {f: own for f, own in correlations.items() if isinstance(own, Dense)}
        self.lead: ChainLead | LevelLead | None = None
        if slots.split:
            chain = self._chain
            self.lead = ChainLead(products, roots, chain) if chain else LevelLead(products, roots)
        self.is_definite = self.lead is None or self.lead.is_definite
        self._whiteners: list[Array] = []
        if self.is_definite and slots.sets:
            blocks = slots.squares(self._sandwich(self._later_curvature(), transpose=True))
            lowers = [squares.cholesky(own + np.eye(own.shape[1])) for own in blocks]
            self._whiteners = [squares.invert(own) for own in lowers]
            self.is_definite = all(np.isfinite(own[:, -1, -1]).all() for own in lowers)

    @property
    def width(self) -> int:
        """The most later effects of one component."""
        return self._slots.shape[0]

    def _later_curvature(self) -> Array:
        """G₂₂ - E'K₁E. It leaves E, its panel by slot, and K₁E."""
        slots, roots, products = self._slots, self.roots, self.products
        curvature, near = np.zeros(slots.shape), []
        for f in range(bool(self.lead), len(roots)):
            rows, columns = slots.grams[f]
            curvature[slots.ranks[columns], rows] = stacks.sandwich(roots[f].T, products.grams[f])
        for own, blocks, (rows, columns) in zip(
            self.design.crossings, products.pairs, slots.pairs, strict=True
        ):
            blocks = np.einsum("ac,abp,bd->cdp", roots[own.first], blocks, roots[own.second])
            if own.first or not self.lead:
                curvature[slots.ranks[columns], rows] = blocks
                curvature[slots.ranks[rows], columns] = blocks
            else:
                near.append([a.ravel() for a in np.broadcast_arrays(blocks, rows, columns)])
        if self.lead:
            values, rows, columns = map(np.concatenate, zip(*near, strict=True))
            shape = slots.split, slots.shape[1]
            self._ties = sparse.csr_array((values, (rows + slots.split, columns)), shape)
            self._panel = np.zeros((slots.shape[0], slots.split))
            self._panel[slots.ranks[columns], rows] = values
            self._felt = self.lead.solve(0.0, self._panel)[1]
            curvature -= self._felt @ self._ties
        return curvature

    def _span(self, factor: int) -> slice:
        return slice(*(own - self._slots.split for own in self.design.offsets[factor : factor + 2]))

    def _correlate(self, later: Array, transpose: bool = False) -> Array:
        """L, or L', on the later effects."""
        out = later.copy()
        for factor, own in self._dense.items():
            out[..., self._span(factor)] = own.times(later[..., self._span(factor)], transpose)
        return out

    def _sandwich(self, matrix: Array, transpose: bool = False) -> Array:
        """L M L', or L' M L, for a symmetric M."""
        if not self._dense:
            return matrix
        halves = self._slots.squares(self._correlate(matrix, transpose))
        return self._correlate(self._slots.matrix([h.swapaxes(1, 2) for h in halves]), transpose)

    def log_det(self) -> float:
        later = sum(np.log(np.einsum("bii->bi", own)).sum() for own in self._whiteners)
        return float((self.lead.log_det() if self.lead else 0.0) - 2 * later)

    def solve(self, flat: Array) -> Array:
        lead, slots, lines = self.lead, self._slots, flat.reshape(-1, flat.shape[-1])
        first, later = lines[:, : slots.split], lines[:, slots.split :]
        if lead and not slots.sets:
            return lead.solve(flat, 0.0)[0]
        if lead:
            later = later - self._correlate(lead.solve(first, 0.0)[1] @ self._ties, transpose=True)
        white = squares.apply(slots.sets, self._whiteners, later)
        later = squares.apply(slots.sets, self._whiteners, white, transpose=True)
        if lead:
            first = lead.solve(first, -self._correlate(later) @ self._ties.T)[0]
        return np.hstack([first, later]).reshape(flat.shape)

    @cached_property
    def _inverse_complement(self) -> Array:
        halves = ((own, own.swapaxes(1, 2)) for own in self._whiteners)
        return self._slots.matrix([squares.multiply(*pair, transpose=True) for pair in halves])

    @cached_property
    def _later(self) -> Array:
        """K₂₂."""
        return self._sandwich(self._inverse_complement)

    @cached_property
    def _shared(self) -> tuple[Array, Array]:
        """E K₂₂, and K₁ times that, which is -K₁₂."""
        assert self.lead
        return (pushed := self._later @ self._ties.T), self.lead.solve(0.0, pushed)[1]

    @cached_property
    def _selected(self) -> tuple[list[Array], list[Array]]:
        slots, lead = self._slots, self.lead
        blocks = [self._later[slots.ranks[b], a] for a, b in slots.grams[bool(lead) :]]
        if lead:
            blocks.insert(0, lead.blocks)
        if lead and slots.sets:
            shape = -1, *lead.blocks.shape[1:]
            sides = self._shared[1].reshape(shape), self._felt.reshape(shape)
            blocks[0] = blocks[0] + np.einsum("saq,sbq->abq", *sides)
        between = [
            -self._shared[1][slots.ranks[b], a]
            if lead and not own.first
            else self._later[slots.ranks[b], a]
            for own, (a, b) in zip(self.design.crossings, slots.pairs, strict=True)
        ]
        return blocks, between

    def traces(self) -> list[Array]:
        """As `RandomDesign.outer` lays them out."""
        traces, slots = super().traces(), self._slots
        if self._chain:
            traces[0] = np.append(traces[0], self._chain_traces(self._chain))[None]
        for factor, own in self._dense.items():
            places = [index + self._span(factor).start for index in own.sites.sets]
            informed = [
                np.eye(p.shape[1]) - self._inverse_complement[slots.ranks[p][..., None], p[:, None]]
                for p in places
            ]
            slopes = [sum(map(np.vdot, informed, turns)) for turns in own.turns]
            traces[factor] = np.append(traces[factor], slopes)[None]
        return traces

    def _chain_traces(self, chain: Chain) -> Array:
        """K₁ changes by (I - K₁G) Ṙ (I - GK₁), which S feels too."""
        assert isinstance(lead := self.lead, ChainLead)
        if not self._slots.sets:
            return lead.traces()
        pushed, shared = self._shared
        sides = np.array([self._panel - lead.gram * self._felt, pushed - lead.gram * shared])
        slopes = chain.slopes(sides, transpose=True)
        return lead.traces() - np.tensordot(slopes, chain.times(sides[::-1], True), 3) / 2

    def variances(self, loadings: sparse.csr_array) -> Array:
        """That of each row of `loadings` times c. Of the lead, it has one level or neighbours."""
        split = self._slots.split
        first, later, variances = loadings[:, :split], loadings[:, split:], 0.0
        if self.lead:
            variances = ((first @ self._expanded[0]) * first).sum(1)
        if not self._slots.sets:
            return np.asarray(variances)
        later, inverse = later - first @ self._expanded[1], self._expanded[2]
        if isinstance(inverse, np.ndarray) and later.nnz > 0.02 * np.prod(later.shape):
            later = later.toarray()
        return variances + (later * (later @ inverse)).sum(1)

    @cached_property
    def _expanded(self) -> tuple[sparse.csr_array | None, sparse.csr_array, sparse.csr_array]:
        """Near entries of K₁; K₁E; and K₂₂, dense if it is nearly full."""
        slots, near = self._slots, self.lead.near_covariance() if self.lead else None
        felt = self._felt if self.lead and slots.sets else np.empty((0, slots.split))
        inverse = slots.expanded(self._later, slots.labels[slots.split :])
        is_full = 4 * inverse.nnz > np.prod(inverse.shape)
        felt = slots.expanded(felt, slots.labels[: slots.split])
        return near, felt, inverse.toarray() if is_full else inverse

    def later_loadings(self) -> Array:
        """F by (slot, row): in a component, the later effects add F'F to the rows' covariance."""
        slots, design = self._slots, self.design
        if not slots.sets:
            return np.empty((0, design.n_rows))
        later = self._correlate(slots.matrix(self._whiteners))
        first = -self.lead.solve(0.0, later @ self._ties.T)[1] if self.lead else later[:, :0]
        effects = zip(self.roots, design.split(np.hstack([first, later])), strict=True)
        return design.dot(design.join([root @ own for root, own in effects]))
