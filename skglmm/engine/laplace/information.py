"""Positive stand-ins for minus the Hessian of the Laplace approximation."""

import numpy as np

from ..._utils.base import Array
from ...linalg.design import weighted_gram
from ...linalg.factorization import LevelFactorization
from ..search.steps import positive_inverse
from .gradient import covariance_moves, family_slopes
from .modes import Modes


def information(modes: Modes) -> Array:
    layout, x = modes.setting.layout, modes.setting.x
    is_simple = modes.setting.likelihood.family.is_simple
    matrix = _working_information(modes) if is_simple else _score_information(modes)
    if not layout.is_simple:
        slopes = family_slopes(modes, modes.leverage, 0.0)
        for segment, span in layout.family_segments:
            matrix[span, span] += segment.damping(x[span], modes.block, slopes)
    return matrix


def _working_information(modes: Modes) -> Array:
    """That of the working linear mixed model.

    It is X'V⁻¹X for β, and for the other parameters the average information ½ f'V⁻¹f with
    f = V̇V⁻¹r, which needs no traces.
    """
    block, design, setting = modes.block, modes.block.design, modes.setting
    layout, likelihood = setting.layout, setting.likelihood
    factor = modes.factor
    variates = design.dot(covariance_moves(modes))
    if layout.family_segments or not likelihood.is_canonical:
        mean, slope, variance, changes = likelihood.expected(block, modes.eta, setting.dispersion)
        if not likelihood.is_canonical:
            weights = slope**2 / variance * block.weight
            if likelihood.walls:
                weights = np.maximum(weights, -modes.rows[2])
            factor = _factor_at(modes, weights)
        if layout.family_segments:
            residual = np.where(slope != 0, (block.y - mean) / slope, 0.0)
            changes = {name: residual * change for name, change in changes.items()}
            variates = np.vstack([variates, layout.family_directions(setting.x, block, changes)])
    matrix, p = np.zeros((layout.size, layout.size)), layout.n_fixed
    matrix[:p, :p] = _generalized_gram(modes, block.x, factor)
    matrix[p:, p:] = _generalized_gram(modes, variates, factor) / 2
    return matrix


def _score_information(modes: Modes) -> Array:
    """For a family that its mean and variance do not describe.

    β and the covariances are treated as above, at the observed curvature. The rows' scores in the
    family's parameters are regressed on those in β: what that explains acts as a change in β, and
    the rest counts by its squares.
    """
    block, layout, weights = modes.block, modes.setting.layout, -modes.rows[2]
    factor = modes.factor if weights.min() >= 0 else _factor_at(modes, np.maximum(weights, 0))
    matrix, p = np.zeros((layout.size, layout.size)), layout.n_fixed
    m = p + layout.n_covariance
    matrix[:p, :p] = fixed = _generalized_gram(modes, block.x, factor)
    matrix[p:m, p:m] = (
        _generalized_gram(modes, block.design.dot(covariance_moves(modes)), factor) / 2
    )
    if m < layout.size:
        scores = np.vstack([block.x * modes.rows[1], modes.family_directions(0)])
        squares = weighted_gram(scores, np.divide(1.0, np.maximum(block.weight, 1e-300)))
        # Rows that are fitted exactly have no scores, and would explain without bound.
        alike = (
            positive_inverse(
                squares[:p, :p] + 0.05 * weighted_gram(block.x, factor.weights), np.ones(p, bool)
            )
            @ squares[:p, p:]
        )
        matrix[:p, m:] = fixed @ alike
        matrix[m:, :p] = matrix[:p, m:].T
        matrix[m:, m:] = squares[p:, p:] + alike.T @ (fixed @ alike - squares[:p, p:])
    return matrix


def _factor_at(modes: Modes, weights: Array) -> LevelFactorization:
    factor = modes.factor_at(weights)
    return factor if factor.is_definite else modes.factor


def fixed_information(modes: Modes) -> Array:
    """X'V⁻¹X at the observed curvature."""
    return _generalized_gram(modes, modes.block.x, modes.factor)


def _generalized_gram(modes: Modes, columns: Array, factor: LevelFactorization) -> Array:
    if not len(columns):
        return np.empty((0, 0))
    sums = modes.collect(columns, factor.weights)
    return weighted_gram(columns, factor.weights) - sums @ factor.solve(sums).T
