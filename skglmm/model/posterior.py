"""What prediction needs to know about the effects, with no trace of the rows."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._utils.base import Array
from .._utils.cache import cached_property
from .._utils.threads import parallel_map
from ..engine.laplace.modes import Modes
from ..linalg import stacks
from ..linalg.design import Factor, RandomDesign
from ..linalg.joint import JointInverse
from ..linalg.schur import SchurFactorization
from .evidence import Evidence

Triplets = tuple[Array, Array, Array]
Places = tuple[Array, Array]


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
    evidence: Evidence | None = None  # in their place, if a factor has sites

    @classmethod
    def from_modes(cls, state: list[Modes], whole: RandomDesign) -> "Posterior":
        if not whole.factors:
            return cls([], [], [], True)
        pieces = zip(*parallel_map(_summarize, state), strict=True)
        modes, covariances, sensitivities = (
            [np.concatenate(levels, -1) for levels in zip(*piece, strict=True)] for piece in pieces
        )
        posterior = cls(modes, covariances, sensitivities, all(m.is_exact for m in state))
        if whole.sites:
            posterior.evidence = Evidence.from_modes(state)
        elif len(whole.factors) > 1:
            posterior.whitener = np.concatenate([modes.factor.whitener for modes in state], -1)
            couplings, laters = zip(*(_triplets(modes, whole) for modes in state), strict=True)
            posterior.coupling, posterior.later = _joined(couplings), _joined(laters)
        return posterior

    def conditional_variance(
        self, roots: list[Array], codes: list[Array], values: list[Array]
    ) -> Array:
        """Var(z'b) for new rows at fixed parameters; `values` are zero where a level is unknown."""
        variance = np.einsum(
            "ai,abi,bi->i", values[0], self._first_blocks(roots[0])[..., codes[0]], values[0]
        )
        if self.whitener is None:
            return variance
        scaled = [root.T @ value for root, value in zip(roots, values, strict=True)]
        scaled[0] = stacks.apply(self.whitener[..., codes[0]], scaled[0])
        factors = [
            Factor(c, m.shape[1], [None] * len(m)) for c, m in zip(codes, self.modes, strict=True)
        ]
        design, k = RandomDesign(factors, len(variance)), len(scaled[0])
        places = design.positions()
        later = list(zip(places[k:] - design.offsets[1], np.vstack(scaled[1:]), strict=True))
        for index, (place, value) in enumerate(later):
            for other, weight in zip(places[:k], scaled[0], strict=True):
                variance += 2 * value * weight * self._joint.between(other, place)
            for rank, (other, weight) in enumerate(later[: index + 1]):
                entries = self._joint.among_later(place, other)
                variance += (1 + (rank < index)) * value * weight * entries
        return variance

    def entries(self, first: int, second: int) -> tuple[Array, Places, Places]:
        """D between two factors, in order: its values, and the (effect, level) on each side."""
        assert self.whitener is not None and self.coupling and self.later
        starts = np.cumsum([-self.modes[0].size, *(modes.size for modes in self.modes)])
        values, rows, columns = self.later if first else self.coupling
        rows, columns = rows - starts[first] * bool(first), columns - starts[second]
        sides = (rows, self.modes[first]), (columns, self.modes[second])
        own = np.all([(places >= 0) & (places < modes.size) for places, modes in sides], axis=0)
        (a, left), (b, right) = (np.divmod(p[own].astype(np.int64), m.shape[1]) for p, m in sides)
        values = values[own]
        if not first:  # D₁₂ = LF, and F has every effect of the first factor for each entry
            order = np.lexsort((right, b, left, a)) if len(self.whitener) > 1 else slice(None)
            values, a, left, b, right = (part[order] for part in (values, a, left, b, right))
            values = values.reshape(len(self.whitener), -1)
            lower = stacks.inverse(self.whitener)[..., left[: values.shape[1]]]
            values = stacks.apply(lower, values).ravel()
        return values, (a, left), (b, right)

    @cached_property
    def _joint(self) -> JointInverse:
        assert self.coupling is not None and self.later is not None
        size = sum(modes.size for modes in self.modes[1:])
        coupling = sparse.csr_array(
            (self.coupling[0], self.coupling[1:]), (self.modes[0].size, size)
        )
        later = sparse.csr_array((self.later[0], self.later[1:]), (size, size))
        return JointInverse(coupling, later, self.is_exact)

    def _first_blocks(self, root: Array) -> Array:
        """The first factor's covariances. Those of the iterative solver are too noisy to use."""
        if self.is_exact or self.whitener is None:
            return self.covariances[0]
        inner = self._joint.first_blocks(len(root))
        return stacks.sandwich(
            root,
            stacks.product(stacks.product(stacks.transposed(self.whitener), inner), self.whitener),
        )


def _summarize(modes: Modes) -> tuple[list[Array], list[Array], list[Array]]:
    modes = modes.lent()
    design, layout, roots = modes.block.design, modes.setting.layout, modes.setting.roots
    moves = design.scale(roots, modes.sensitivity())
    moves[layout.is_covariance] += modes.root_directions(modes.u)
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
    (values, rows, columns), (cells, left, right) = modes.factor.parts()
    return (values, first[rows], rest[columns]), (cells, rest[left], rest[right])


def _joined(parts: tuple[Triplets, ...]) -> Triplets:
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return values, rows, columns
