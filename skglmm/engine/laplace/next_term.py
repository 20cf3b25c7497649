"""Nearly the gradient of the second-order term, for the cost of one more factorisation."""

import numpy as np

from ..._utils.base import Array
from ...linalg import stacks
from .modes import Modes


def next_term_gradient(modes: Modes) -> Array:
    """That of ⅛ Σ l4ᵢ Cᵢᵢ² + ⅛ γ v'D⁻¹v, with v = A'(l3 ∘ diag C) and C = A D⁻¹ A'.

    This is the second-order term, with its sum of cubes taken as a share γ - 1 of its last.
    That share is ⅔ for one effect, and falls as more effects share the variation.
    """
    modes = modes.lent()
    block, design, setting = modes.block, modes.block.design, modes.setting
    likelihood, leverage, dispersion = setting.likelihood, modes.leverage, setting.dispersion
    _, _, l2, l3, l4, l5 = likelihood.derivatives(block, modes.eta, dispersion, 5)
    shares = np.hstack([(1 - stacks.diagonal(own)).sum(1) for own in leverage.blocks])
    gamma = 1 + 2 / 3 * (shares @ shares) / max(shares.sum() ** 2, 1e-300)
    c = leverage.rows
    solved = modes.factor.solve(modes.collect(l3 * c))
    felt = modes.spread(solved)
    # Σ mᵢ Cᵢᵢ is the slope of log det D along the weights m, so one difference gives its slopes.
    m = (l4 * c + gamma * l3 * felt) / 4
    step = 1e-3 / max(np.abs(m * c).max(), np.abs(m / l2)[l2 < 0].max(initial=0), 1e-100)
    moved = block.solver.factor(setting.roots, step * m + modes.weights, 1.0).leverage()
    in_weights = (moved.rows - c) / step - gamma * felt**2 / 8
    slopes = {2: -in_weights, 3: gamma * c * felt / 4, 4: c * c / 8}
    force = slopes[2] * l3 + slopes[3] * l4 + slopes[4] * l5
    adjoint = modes.factor.solve(modes.collect(force))
    residual = force + l2 * (spread := modes.spread(adjoint))
    sums = [design.transposed_dot(own) for own in (residual, gamma / 4 * (l3 * c + l2 * felt))]
    pairs = (sums[0], modes.u), (sums[1], solved), (modes.level_scores, adjoint)
    outers = [design.outer(setting.roots, *pair) for pair in pairs]
    in_roots = [
        2 * (moved.traces[f] - leverage.traces[f]) / step + sum(own[f] for own in outers)
        for f in range(len(block.factors))
    ]
    by_order = (slopes | {1: spread}).items()
    family = {
        name: np.asarray(sum(changes[k] * own for k, own in by_order))
        for name, changes in likelihood.parameter_slopes(block, modes.eta, dispersion, 4).items()
    }
    gradient = setting.layout.gradient(setting.x, block.x @ residual, in_roots)
    return gradient + setting.layout.family_gradient(setting.x, block, family)
