"""Adaptive Gauss-Hermite quadrature over the effects of one grouping factor."""

from collections.abc import Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import roots_hermitenorm

from ..._utils.base import Array
from ...engine import (
    Factor,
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
    prior_score: Array
    sums: Any  # of `RowLikelihood.integrate`; its mass is relative to the integrand at the mode


def _loadings(modes: Modes) -> Array:
    """eta is linear in the node, so the rows are gathered once."""
    whitener = modes.factor.whitener
    return modes.spread(whitener.reshape(len(whitener), -1))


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

    def _slabs(self, modes: Modes) -> Iterator[_Slab]:
        block, setting, design = modes.block, modes.setting, modes.block.design
        factor, (centre,) = block.factors[0], design.split(modes.u)
        peak = factor.sum(modes.rows[0]) + design.split(modes.prior[0])[0].sum(0)
        spread, loadings = modes.factor.whitener, _loadings(modes)  # R' by level
        is_compiled = self.likelihood.compiled_density(block, setting.dispersion) is not None
        height = max(1, _SLAB_CELLS // (centre.size if is_compiled else len(block.y)))
        for start in range(0, len(self._nodes), height):
            nodes, span = self._nodes[start : start + height], slice(start, start + height)
            u = centre + (nodes @ spread.reshape(len(spread), -1)).reshape(-1, *centre.shape)
            prior = setting.prior.derivatives(design, setting.roots, u.reshape(len(u), -1), 1)
            log_weights = prior[0].reshape(u.shape).sum(1) - peak + self._log_weights[span, None]
            sums = self.likelihood.integrate(
                block,
                modes.eta,
                setting.dispersion,
                loadings=loadings,
                nodes=nodes,
                log_weights=log_weights,
            )
            score = prior[1].reshape(u.shape)
            if not sums.mass.min() > 0:
                score = np.where(sums.mass[:, None] > 0, score, 0.0)
            yield _Slab(nodes, u, score, sums)

    def group_values(self, near: Point) -> Array:
        """Each group's log-likelihood, less its Laplace approximation."""

        def log_mass(modes: Modes) -> Array:
            return np.log(sum(slab.sums.mass.sum(0) for slab in self._slabs(modes)))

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
        for nodes, u, prior_score, (mass, sums, own_residual, slopes) in self._slabs(modes):
            total += mass.sum(0)
            residual += own_residual
            in_root += np.einsum("maq,mbq->abq", sums, u)
            score = root.T @ sums if k > 1 else root * sums
            score += prior_score * mass[:, None]
            force += score.sum(0)
            twist += (nodes.T @ score.reshape(len(nodes), -1)).reshape(twist.shape)
            if not setting.prior.is_normal:
                slope = setting.prior.scale_slopes(block.design, setting.roots, u[:, 0])[0]
                in_root[0, 0] += np.where(mass > 0, slope * mass, 0.0).sum(0)
            for name, slope in slopes.items():
                in_family[name] += slope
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
        if fixed.sum() <= 4:
            return None
        return self.confirmed(np.asarray(sum(parallel_map(self._louis, point.state))), point, guess)

    def _louis(self, modes: Modes) -> Array:
        block, factor = modes.block, modes.block.factors[0]
        total = self._masses[modes]
        levels = Factor(factor.codes, factor.n_levels, [None], is_sorted=True)
        centre = levels.transposed_dot(block.x, modes.rows[1])[:, 0]
        curvature, mean, square = (
            np.zeros(len(block.y)),
            np.zeros(centre.shape),
            np.zeros((len(centre),) * 2),
        )
        loadings, dispersion = _loadings(modes), modes.setting.dispersion
        for slab in self._slabs(modes):
            for node, share in zip(slab.nodes, slab.sums.mass / total, strict=True):
                rows = self.likelihood.derivatives(
                    block, modes.eta + node @ loadings, dispersion, 2
                )
                by_row = factor.gather(share)
                if not share.min() > 0:
                    rows = [np.where(by_row > 0, term, 0.0) for term in rows]
                curvature += by_row * rows[2]
                sums = levels.transposed_dot(block.x, rows[1])[:, 0] - centre
                mean += sums * share
                square += weighted_gram(sums, share)
        return -weighted_gram(block.x, curvature) - square + mean @ mean.T
