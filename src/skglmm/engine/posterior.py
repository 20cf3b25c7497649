"""What prediction needs to know about the effects, with no trace of the rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base import Array
from .._threads import parallel_map
from ..linalg import stacks
from ..linalg.batches import Members, size_classes
from ..linalg.design import Factor, RandomDesign
from ..linalg.schur import SchurFactorization
from .gradient import root_directions, sensitivity
from .modes import Modes

Triplets = tuple[Array, Array, Array]


@dataclass
class Posterior:
    """The normal approximation to the effects b = Λu, as lists by grouping factor."""

    modes: list[Array]  # (effect, level)
    covariances: list[Array]  # (effect, effect, level)
    sensitivities: list[Array]  # db/dx, (parameter, effect, level)
    is_exact: bool
    # With several factors, the parts of their joint precision; see linalg.schur.
    whitener: Array | None = None
    coupling: Triplets | None = None
    later: Triplets | None = None

    @classmethod
    def from_modes(cls, state: list[Modes], whole: RandomDesign) -> "Posterior":
        if not whole.factors:
            return cls([], [], [], True)
        pieces = zip(*parallel_map(_summarize, state), strict=True)
        modes, covariances, sensitivities = (
            [np.concatenate(levels, -1) for levels in zip(*piece, strict=True)] for piece in pieces
        )
        posterior = cls(modes, covariances, sensitivities, all(m.factor.is_exact for m in state))
        if len(whole.factors) > 1:
            posterior.whitener = np.concatenate([modes.factor.whitener for modes in state], -1)
            couplings, laters = zip(*(_triplets(modes, whole) for modes in state), strict=True)
            posterior.coupling, posterior.later = _joined(couplings), _joined(laters)
        return posterior

    def conditional_variance(
        self, roots: list[Array], codes: list[Array], values: list[Array]
    ) -> Array:
        """Var(z'b) for new rows at fixed parameters; `values` are zero where a level is unknown."""
        if self.whitener is None or self.coupling is None or self.later is None:
            return np.einsum(
                "ai,abi,bi->i", values[0], self.covariances[0][..., codes[0]], values[0]
            )
        n = len(codes[0])
        scaled = [root.T @ value for root, value in zip(roots, values, strict=True)]
        scaled[0] = stacks.apply(self.whitener[..., codes[0]], scaled[0])
        design = RandomDesign(
            [
                Factor(c, m.shape[1], [None] * len(m))
                for c, m in zip(codes, self.modes, strict=True)
            ],
            n,
        )
        positions, split = design.positions(), design.offsets[1]
        places = np.tile(np.arange(n), len(positions)), positions.ravel()
        rows = sparse.csc_array((np.vstack(scaled).ravel(), places), (n, design.size))
        size = design.size - split
        coupling = sparse.csr_array((self.coupling[0], self.coupling[1:]), (split, size))
        later = sparse.csr_array((self.later[0], self.later[1:]), (size, size))
        if self.is_exact:
            inverse = _block_inverse((later - coupling.T @ coupling).tocsr())
        else:
            inverse = sparse.diags_array(1 / (later.diagonal() - coupling.power(2).sum(0))).tocsr()
        first, rest = rows[:, :split].tocsr(), rows[:, split:].tocsr()
        variance = (scaled[0] ** 2).sum(0)
        height = max(
            1, 2**22 // int(np.diff(inverse.indptr).max() + np.diff(coupling.indptr).max())
        )
        for start in range(0, n, height):
            span = slice(start, start + height)
            remaining = rest[span] - first[span] @ coupling
            variance[span] += (remaining @ inverse).multiply(remaining).sum(1)
        return variance


def _summarize(modes: Modes) -> tuple[list[Array], list[Array], list[Array]]:
    design, layout, roots = modes.block.design, modes.setting.layout, modes.setting.roots
    moves = design.scale(roots, sensitivity(modes))
    moves[layout.n_fixed : layout.n_fixed + len(layout.entries)] += root_directions(modes, modes.u)
    covariances = [stacks.sandwich(*pair) for pair in zip(roots, modes.covariances(), strict=True)]
    return design.split(design.scale(roots, modes.u + modes.step)), covariances, design.split(moves)


def _triplets(modes: Modes, whole: RandomDesign) -> tuple[Triplets, Triplets]:
    """One block's F and D₂₂, indexed as in the whole problem."""
    block, split = modes.block, whole.offsets[1]
    firsts = block.first_levels or [0] * len(block.factors)
    pieces = zip(
        whole.split(np.arange(whole.size, dtype=np.int32)), firsts, block.factors, strict=True
    )
    places = whole.join([part[:, first : first + f.n_levels] for part, first, f in pieces]).astype(
        np.int32
    )
    first, rest = places[: block.design.offsets[1]], places[block.design.offsets[1] :] - split
    assert isinstance(modes.factor, SchurFactorization)
    coupling, later = (matrix.tocoo() for matrix in modes.factor.parts())
    return (coupling.data, first[coupling.row], rest[coupling.col]), (
        later.data,
        rest[later.row],
        rest[later.col],
    )


def _joined(parts: tuple[Triplets, ...]) -> Triplets:
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return values, rows, columns


def _block_inverse(matrix: sparse.csr_array) -> sparse.csr_array:
    count, labels = connected_components(matrix, directed=False)
    members, parts = Members(Factor(labels, count, [None])), []
    for components in size_classes(members.sizes):
        index, real = members.padded(components)
        rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        inside = real[:, :, None] & real[:, None, :]
        blocks = np.broadcast_to(np.eye(index.shape[1]), inside.shape).copy()
        blocks[inside] = np.ravel(matrix[rows[inside], columns[inside]])
        parts.append((np.linalg.inv(blocks)[inside], rows[inside], columns[inside]))
    values, *places = _joined(tuple(parts))
    return sparse.csr_array((values, places), matrix.shape)
