"""Exact derivatives of quantities that are evaluated at the conditional modes."""

from typing import NamedTuple

from ..._utils.base import Array, Numeric
from ...kernels.blocks import cross
from ...linalg import stacks
from ...linalg.design import weighted_gram
from ...linalg.factorization import Leverage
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
    row_force = modes.rows[3] * modes.through_guard(leverage.rows)
    row_force *= 0.5
    force = modes.collect(row_force) + force
    if not modes.setting.prior.is_normal:
        force += 0.5 * modes.prior[3] * _diagonal(modes, leverage)
    # Adding the remaining step corrects the gradient of h for modes that are not yet exact.
    # Under a guard this is not exact: the true slope is infinite where a mode vanishes.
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
    parts = (
        design.outer(setting.roots, design.transposed_dot(residual), modes.u),
        design.outer(setting.roots, modes.level_scores, pull.adjoint),
        leverage.traces,
    )
    roots = [direct + followed - trace for direct, followed, trace in zip(*parts, strict=True)]
    if not setting.prior.is_normal:
        value, score, curvature = setting.prior.scale_slopes(design, setting.roots, modes.u)
        slopes = (
            include_h * value + score * pull.adjoint + curvature * _diagonal(modes, leverage) / 2
        )
        roots = [root + part.sum() for root, part in zip(roots, design.split(slopes), strict=True)]
    gradient = setting.layout.gradient(setting.x, block.x @ residual, roots)
    return gradient + setting.layout.family_gradient(
        setting.x, block, family_slopes(modes, leverage, pull.spread, include_h)
    )


def family_slopes(
    modes: Modes, leverage: Leverage, spread: Numeric, include_h: bool = True
) -> dict[str, Array]:
    """Each row's share of `total_gradient` in the family's parameters."""
    return {
        name: include_h * value
        + score * spread
        + curvature * modes.through_guard(leverage.rows) / 2
        for name, (value, score, curvature) in modes.parameter_slopes.items()
    }


def _diagonal(modes: Modes, leverage: Leverage) -> Array:
    return modes.block.design.join([stacks.diagonal(blocks) for blocks in leverage.blocks])


def covariance_moves(modes: Modes) -> Array:
    """For each covariance parameter, the effects b with Z b = V̇V⁻¹r."""
    turned = modes.root_directions(modes.level_scores, transpose=True)
    return modes.root_directions(modes.u) + modes.block.design.scale(modes.setting.roots, turned)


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
