"""Adaptive Gauss-Hermite quadrature over the effects of one grouping factor."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import roots_hermitenorm

from ..._utils.base import Array
from ...engine import (
    Laplace,
    Modes,
    Point,
    Problem,
    SecondOrder,
    parallel_map,
    stacks,
    weighted_gram,
)

_SLAB_CELLS = 2**16


class _Slab(NamedTuple):
    """Some of the nodes, each array with the node first."""

    nodes: Array  # (node, effect)
    u: Array  # (node, effect, level)
    eta: Array
    rows: list[Array]
    prior_score: Array
    mass: Array  # (node, level): weight times integrand, relative to the mode's


class Quadrature(Laplace):
    """The log-likelihood on nodes û + Rz, where RR' = D⁻¹.

    The gradient is exact for any number of points, since it follows û and R as they move.
    """

    largest_scale = SecondOrder.largest_scale

    def __init__(self, problem: Problem, n_points: int) -> None:
        super().__init__(problem)
        self._is_trivial = not problem.whole.factors
        k = 1 if self._is_trivial else problem.whole.factors[0].n_effects
        points, weights = roots_hermitenorm(n_points)
        grid = np.indices([n_points] * k).reshape(k, -1).T
        self._masses: WeakKeyDictionary[Modes, Array] = WeakKeyDictionary()
        self._nodes = points[grid]
        self._log_weights = (np.log(weights / weights.sum()) + points**2 / 2)[grid].sum(1)

    def _slabs(self, modes: Modes, order: int) -> Iterator[_Slab]:
        block, setting, design = modes.block, modes.setting, modes.block.design
        factor, (centre,) = block.factors[0], design.split(modes.u)
        peak = factor.sum(modes.rows[0]) + design.split(modes.prior[0])[0].sum(0)
        # eta is linear in the node, so the rows are gathered once.
        spread = modes.factor.whitener  # R' by level
        slopes = modes.spread(spread.reshape(len(spread), -1))
        height = max(1, _SLAB_CELLS // len(block.y))
        for start in range(0, len(self._nodes), height):
            nodes = self._nodes[start : start + height]
            u = centre + np.tensordot(nodes, spread, 1)
            eta = nodes * slopes if len(slopes) == 1 else nodes @ slopes
            eta += modes.eta
            rows = setting.likelihood.derivatives(block, eta, setting.dispersion, order)
            prior = setting.prior.derivatives(design, setting.roots, u.reshape(len(u), -1), 1)
            height_above = factor.sum(rows[0]) + prior[0].reshape(u.shape).sum(1) - peak
            mass = np.exp(height_above + self._log_weights[start : start + height, None])
            if not mass.min() > 0:  # a node outside the family's range holds no mass
                mass = np.where(mass > 0, mass, 0.0)
                rows = [np.where(factor.gather(mass) > 0, term, 0.0) for term in rows]
                prior[1] = np.where(mass[:, None] > 0, prior[1].reshape(u.shape), 0.0)
            yield _Slab(nodes, u, eta, rows, prior[1].reshape(u.shape), mass)

    def group_values(self, near: Point) -> Array:
        """Each group's log-likelihood, less its Laplace approximation."""

        def log_mass(modes: Modes) -> Array:
            return np.log(sum(slab.mass.sum(0) for slab in self._slabs(modes, 0)))

        return np.concatenate(parallel_map(log_mass, self.modes(near.x, near)))

    def block_terms(self, modes: Modes) -> tuple[float, Array]:
        if self._is_trivial:
            return super().block_terms(modes)
        block, setting, layout = modes.block, modes.setting, self.problem.layout
        factor, (root,) = block.factors[0], setting.roots
        k, q = factor.n_effects, factor.n_levels
        total, residual = np.zeros(q), np.zeros(len(block.y))
        in_family = {parameter.name: np.zeros(q) for parameter, _ in layout.family_parameters}
        force, twist, in_root = np.zeros((k, q)), np.zeros((k, k, q)), np.zeros((k, k, q))
        for slab in self._slabs(modes, 1):
            total += slab.mass.sum(0)
            weighted = factor.gather(slab.mass)
            weighted *= slab.rows[1]
            residual += weighted.sum(0) if len(weighted) > 1 else weighted[0]
            sums = factor.transposed_dot(weighted)
            in_root += np.einsum("maq,mbq->abq", sums, slab.u)
            score = np.einsum("ab,maq->mbq", root, sums) + slab.prior_score * slab.mass[:, None]
            force += score.sum(0)
            twist += np.einsum("ma,mbq->abq", slab.nodes, score)
            if not setting.prior.is_normal:
                slope = setting.prior.scale_slopes(block.design, setting.roots, slab.u[:, 0])[0]
                in_root[0, 0] += np.where(slab.mass > 0, slope * slab.mass, 0.0).sum(0)
            slopes = setting.likelihood.parameter_slopes(block, slab.eta, setting.dispersion, 0)
            for name, (slope,) in slopes.items():
                in_family[name] += np.where(slab.mass > 0, factor.sum(slope) * slab.mass, 0.0).sum(
                    0
                )
        share, self._masses[modes] = 1 / total, total
        residual *= factor.gather(share)
        family = {name: slope @ share for name, slope in in_family.items()}
        gradient = layout.gradient(setting.x, block.x @ residual, [in_root @ share], family)
        # Back through the Cholesky factor R: the value changes by -½ tr(K dD).
        whitener = modes.factor.whitener
        turn = stacks.product(twist * share, stacks.transposed(whitener)) + np.eye(k)[..., None]
        turn = turn * np.tri(k)[..., None] + stacks.transposed(turn) * np.tri(k, k=-1).T[..., None]
        blocks = stacks.product(stacks.product(stacks.transposed(whitener), turn), whitener)
        correction, followed = self.follow_modes(modes, blocks, (force * share).ravel())
        laplace = modes.h + modes.decrement / 2 - modes.factor.log_det() / 2
        return laplace + np.log(total).sum() + correction, gradient + followed

    def evaluate(self, x: Array, near: Point | None = None, slack: float = 0.0) -> Point:
        return super().evaluate(x, near, min(slack, 1e-8))

    def fixed_hessian(self, point: Point, guess: Array) -> Array | None:
        """Louis's identity, where a difference confirms that the rule is fine enough for it."""
        if self._is_trivial:
            return super().fixed_hessian(point, guess)
        fixed = self.problem.layout.is_fixed
        if fixed.sum() <= 3:
            return None
        louis = np.asarray(sum(parallel_map(self._louis, point.state)))
        step = self.difference_steps(point.x, guess) * fixed
        seen = (
            point.gradient
            - self.evaluate(point.x + step, point).gradient
            - self.problem.ridge * step
        )[fixed]
        error = seen - louis @ step[fixed]
        coarse = np.flatnonzero(~(np.abs(error) < 2e-4 * louis.diagonal() * step[fixed]))
        louis[coarse, coarse] = np.nan
        return louis

    def _louis(self, modes: Modes) -> Array:
        block, factor = modes.block, modes.block.factors[0]
        total = self._masses[modes]
        centre = factor.sum(block.x * modes.rows[1])
        curvature, mean, square = (
            np.zeros(len(block.y)),
            np.zeros(centre.shape),
            np.zeros((len(centre),) * 2),
        )
        for slab in self._slabs(modes, 2):
            share = slab.mass / total
            curvature += (factor.gather(share) * slab.rows[2]).sum(0)
            for weight, scores in zip(share, slab.rows[1], strict=True):
                sums = factor.sum(block.x * scores) - centre
                mean += sums * weight
                square += weighted_gram(sums, weight)
        return -weighted_gram(block.x, curvature) - square + mean @ mean.T
