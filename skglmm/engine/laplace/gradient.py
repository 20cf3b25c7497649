"""Exact derivatives of quantities that are evaluated at the conditional modes."""

from typing import NamedTuple

import numpy as np

from ..._utils.base import Array, Numeric
from ...kernels.blocks import cross
from ...linalg import stacks
from ...linalg.design import weighted_gram
from ...linalg.factorization import LevelFactorization, Leverage
from .modes import Modes


class Pull(NamedTuple):
    """How a target changes with the modes: s = D⁻¹ ∂target/∂u, and what follows from it."""

    row_force: Array  # ∂target/∂eta
    adjoint: Array  # s
    spread: Array  # A s
    correction: float  # the target's change over the Newton step that remains


def laplace_value(modes: Modes) -> float:
    """h - ½ log det D, with h after the Newton step that remains."""
    return modes.h + modes.decrement / 2 - modes.factor.log_det() / 2


def pull_on_modes(modes: Modes, leverage: Leverage, force: Numeric = 0.0) -> Pull:
    """The pull of the target -½ tr(K D), with K held fixed, plus a further `force` on u."""
    row_force = modes.rows[3] * leverage.rows
    row_force *= 0.5
    force = modes.collect(row_force) + force
    if not modes.setting.prior.is_normal:
        force += 0.5 * modes.prior[3] * _diagonal(modes, leverage)
    # Adding the remaining step corrects the gradient of h for modes that are not yet exact.
    adjoint = modes.factor.solve(force) + modes.step
    return Pull(row_force, adjoint, modes.spread(adjoint), float(force @ modes.step))


def total_gradient(modes: Modes, leverage: Leverage, pull: Pull, include_h: bool = True) -> Array:
    """The gradient of h - ½ tr(K D) in all parameters, with the modes following them.

    For K = D⁻¹ this is the gradient of the Laplace approximation.
    """
    block, design, setting = modes.block, modes.block.design, modes.setting
    residual = modes.rows[2] * pull.spread
    residual += pull.row_force
    if include_h:
        residual += modes.rows[1]
    parts = design.transposed_dot(residual), modes.u, modes.level_scores, pull.adjoint
    roots = [
        sums @ u.T + scores @ adjoint.T - trace
        for sums, u, scores, adjoint, trace in zip(
            *map(design.split, parts), leverage.traces, strict=True
        )
    ]
    if not setting.prior.is_normal:
        value, score, curvature = setting.prior.scale_slopes(design, setting.roots, modes.u)
        slopes = (
            include_h * value + score * pull.adjoint + curvature * _diagonal(modes, leverage) / 2
        )
        roots = [root + part.sum() for root, part in zip(roots, design.split(slopes), strict=True)]
    family = {
        name: include_h * value.sum() + score @ pull.spread + curvature @ leverage.rows / 2
        for name, (value, score, curvature) in modes.parameter_slopes.items()
    }
    return setting.layout.gradient(setting.x, block.x @ residual, roots, family)


def _diagonal(modes: Modes, leverage: Leverage) -> Array:
    return modes.block.design.join([stacks.diagonal(blocks) for blocks in leverage.blocks])


def covariance_moves(modes: Modes) -> Array:
    """For each covariance parameter, the effects b with Z b = V̇V⁻¹r."""
    turned = modes.root_directions(modes.level_scores, transpose=True)
    return modes.root_directions(modes.u) + modes.block.design.scale(modes.setting.roots, turned)


def information(modes: Modes) -> Array:
    """The information of the working linear mixed model.

    It is X'V⁻¹X for β, and for the other parameters the average information ½ f'V⁻¹f with
    f = V̇V⁻¹r, which needs no traces.
    """
    block, design, setting = modes.block, modes.block.design, modes.setting
    layout, likelihood = setting.layout, setting.likelihood
    factor = modes.factor
    variates = design.dot(covariance_moves(modes))
    if layout.family_parameters or not likelihood.is_canonical:
        mean, slope, variance, changes = likelihood.expected(block, modes.eta, setting.dispersion)
        if not likelihood.is_canonical:
            weights = slope**2 / variance * block.weight
            if likelihood.walls:
                weights = np.maximum(weights, -modes.rows[2])
            expected = block.solver.factor(setting.roots, weights, -modes.prior[2])
            factor = expected if expected.is_definite else factor
        for parameter, span in layout.family_parameters:
            residual = np.where(slope != 0, (block.y - mean) / slope, 0.0)
            change = changes[parameter.name] * parameter.slope(setting.x[span.start])
            variates = np.vstack([variates, residual * change])
    matrix, p = np.zeros((layout.size, layout.size)), layout.n_fixed
    matrix[:p, :p] = _generalized_gram(modes, block.x, factor)
    matrix[p:, p:] = _generalized_gram(modes, variates, factor) / 2
    return matrix


def fixed_information(modes: Modes) -> Array:
    """X'V⁻¹X at the observed curvature."""
    return _generalized_gram(modes, modes.block.x, modes.factor)


def _generalized_gram(modes: Modes, columns: Array, factor: LevelFactorization) -> Array:
    if not len(columns):
        return np.empty((0, 0))
    sums = modes.collect(columns, factor.weights)
    return weighted_gram(columns, factor.weights) - sums @ factor.solve(sums).T


def laplace_fixed_hessian(modes: Modes, rows: list[Array]) -> Array:
    """Minus the Hessian of the Laplace approximation in β, given four derivatives in `rows`.

    With normal effects it is exact for one grouping factor. For more, the term ½ Σ Cᵢⱼ² mᵢ mⱼ', in
    C = A D⁻¹ A' and m = l3 dη/dβ, keeps the pairs i = j and each factor's own blocks of D⁻¹.
    """
    block, leverage, roots = modes.block, modes.leverage, modes.setting.roots
    if not block.factors:
        return -weighted_gram(block.x, rows[2])
    moves = modes.fixed_sensitivity
    moved = modes.spread(moves)
    moved += block.x
    adjoint = modes.factor.solve(modes.collect(rows[3], leverage.rows))
    weights = rows[4] * leverage.rows
    weights += rows[3] * modes.spread(adjoint)
    covariances = [stacks.sandwich(*pair) for pair in zip(roots, leverage.blocks, strict=True)]
    if len(roots) > 1:
        own = sum(f.quadratic(c) ** 2 for f, c in zip(block.factors, covariances, strict=True))
        weights += rows[3] ** 2 * (leverage.rows**2 - own)
    hessian = moves @ moves.T - weighted_gram(moved, rows[2] + weights / 2)
    for factor, covariance in zip(block.factors, covariances, strict=True):
        k, z = factor.n_effects, factor.matrix
        products = None if z is None else (z[:, None] * z).reshape(k * k, -1)
        grams = cross(moved, products, rows[3], factor.codes, factor.n_levels)
        changes = stacks.product(grams.reshape(-1, k, factor.n_levels), covariance)
        changes = changes.reshape(len(moves), k, k, -1)
        hessian -= stacks.inner(changes, changes.swapaxes(1, 2)) / 2
    return hessian
