"""The first factor alone, eliminated in linear time: level by level, or along its chains.

With G its block of Z'WZ in the units of c = L u, these factor D₁₁ = I + L'GL. K = L D₁₁⁻¹ L'.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._utils.base import Array, Numeric
from .._utils.cache import cached_property
from ..kernels.series import gather_precision, recur
from . import stacks
from .factorization import LevelFactorization
from .products import Products
from .sites import Chain


class LevelLead:
    """Independent levels, for which L is the identity."""

    def __init__(self, products: Products, roots: Sequence[Array]) -> None:
        self._factor = LevelFactorization(products, roots, 1.0)
        self._levels = products.design.factors[0]
        self.is_definite, self.log_det = self._factor.is_definite, self._factor.log_det
        (self.blocks,) = self._factor.inverse_blocks()

    def solve(self, on_u: Numeric, on_c: Numeric) -> tuple[Array, Array]:
        """The u and c that these forces on them give."""
        return (u := self._factor.solve(on_u + on_c)), u

    def near_covariance(self) -> sparse.csr_array:
        """K, wherever one new row can meet two effects."""
        places = np.arange(self.blocks[0].size).reshape(self.blocks.shape[1:])
        rows, columns = (own.ravel() for own in np.broadcast_arrays(places[:, None], places))
        return sparse.csr_array((self.blocks.ravel(), (rows, columns)))

    def loadings(self, values: Array) -> tuple[Array, Array]:
        """For rows with these values of c: vectors a, and the variances that K gives them.

        Two rows have the covariance a'a times the tie between their levels, which here is 1 or 0.
        """
        white = stacks.apply(self._levels.gather(self._factor.whitener), values)
        return white, (white**2).sum(0)

    def pair_sum(self, lines: Array, power: int) -> float:
        """Σ lineᵢ lineⱼ tieᵢⱼ^power, over the lines and all pairs of rows."""
        return float((self._levels.sum(lines) ** 2).sum())


class ChainLead:
    """A backward information filter on the innovations, which never inverts the correlation."""

    def __init__(self, products: Products, roots: Sequence[Array], chain: Chain) -> None:
        self._chain, self._order, self._levels = (
            chain,
            chain.sites.order,
            products.design.factors[0],
        )
        self.gram = products.grams[0][0, 0] * roots[0][0, 0] ** 2
        self._precision = gather_precision(chain.carry, chain.noise, self.gram[self._order])
        self._pivots = 1 + chain.noise**2 * self._precision
        self._carry = chain.carry / self._pivots  # given the data
        self.is_definite = bool(self._pivots.min() > 0)

    def log_det(self) -> float:
        return float(np.log(self._pivots).sum())

    def solve(self, on_u: Numeric, on_c: Numeric) -> tuple[Array, Array]:
        chain, carry, grip = self._chain, self._carry, self._chain.noise * self._precision
        on_u, on_c = (own[..., self._order] if np.ndim(own) else own for own in (on_u, on_c))
        pulls = recur(carry, on_c - np.roll(carry * grip * on_u, -1, -1), backward=True)
        free = (on_u + chain.noise * pulls) / self._pivots
        c = recur(carry, chain.noise * free)
        return chain.restored(free - grip * carry * np.roll(c, 1, -1)), chain.restored(c)

    @cached_property
    def _variances(self) -> Array:
        return recur(self._carry**2, self._chain.noise**2 / self._pivots)

    @property
    def blocks(self) -> Array:
        return self._chain.restored(self._variances)[None, None]

    def near_covariance(self) -> sparse.csr_array:
        levels = np.arange(len(self.gram))[self._order]
        ties = self._carry[1:] * self._variances[:-1]
        below, above = levels[1:], levels[:-1]
        places = np.r_[levels, below, above], np.r_[levels, above, below]
        return sparse.csr_array((np.r_[self._variances, ties, ties], places))

    def loadings(self, values: Array) -> tuple[Array, Array]:
        return values, values[0] ** 2 * self._levels.gather(self.blocks[0, 0])

    def pair_sum(self, lines: Array, power: int) -> float:
        sums = self._levels.sum(lines)[..., self._order]
        own = sums * self._variances**power
        return float(np.vdot(sums, 2 * recur(self._carry**power, own) - own))

    def traces(self) -> Array:
        """Half the slopes of `log_det` in the correlation's parameters."""
        (carries, noises), precision = self._chain.changes, self._precision
        felt = precision * self._carry * np.roll(self._variances, 1)
        in_noise = self._chain.noise * precision * (1 / self._pivots - self._carry * felt)
        return carries @ felt + noises @ in_noise
