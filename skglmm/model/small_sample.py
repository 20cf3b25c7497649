"""What Satterthwaite's and Kenward and Roger's corrections need of a linear mixed model.

V = ZΣZ' + σ²W⁻¹ is linear in the variance components, and so is its error: a sum of independent
standard normals, each times a direction ZEZ' + vV. With S = Z'V⁻¹X and Φ = (X'V⁻¹X)⁻¹, a direction
moves Φ by ΦS'ESΦ + vΦ. Nothing here has a row and a column for each observation.
"""

from dataclasses import dataclass

import numpy as np

from .._utils.base import Array
from .._utils.cache import cached_property
from ..engine import Fit, Layout, Problem, positive_inverse, weighted_gram
from ..linalg import curvature
from ..linalg.factorization import LevelFactorization

DF_METHODS = ("asymptotic", "satterthwaite", "kenward_roger")


@dataclass
class SmallSample:
    """In the standardised units of the fit. The leading axis of the last three is the direction."""

    is_kenward_roger: bool
    covariance: Array  # Φ
    slopes: Array  # of Φ
    changes: list[Array]  # E, by factor
    stretches: Array  # v

    @cached_property
    def _root(self) -> Array:
        return np.linalg.cholesky(self.covariance)

    def degrees(self, contrasts: Array) -> Array:
        """For each row l, 2 (l'Φl)² over the variance of l'Φl."""
        variances = ((contrasts @ self.covariance) * contrasts).sum(1)
        return degrees_of(variances, ((contrasts @ self.slopes) * contrasts).sum(-1))

    def f_test(self, contrasts: Array) -> tuple[float, float]:
        """For the F test of these rows: a factor on Wald's statistic, and the denominator's df."""
        q, whitened = len(contrasts), np.linalg.svd(contrasts @ self._root, False)[2]
        contrasts = np.linalg.solve(self._root.T, whitened.T).T  # uncorrelated, of variance 1
        each = self.degrees(contrasts)
        if q == 1:
            return 1.0, float(each[0])
        if self.is_kenward_roger:
            return _kenward_roger_test(contrasts @ self.slopes @ contrasts.T, float(each.min()))
        if each.min() <= 2:  # the statistic has no mean to match
            return 1.0, float(each.mean()) if np.ptp(each) < 1e-6 else 2.0
        return 1.0, float(2 + q / (1 / (each - 2)).sum()) if each.min() < np.inf else np.inf


def degrees_of(variances: Array, slopes: Array) -> Array:
    """Satterthwaite's degrees of freedom of variances with these slopes, by (direction, row)."""
    with np.errstate(all="ignore"):
        return 2 * variances**2 / (slopes**2).sum(0)


def _kenward_roger_test(slopes: Array, least: float) -> tuple[float, float]:
    """Equations 6 to 8 of Kenward and Roger (1997), for contrasts whose covariance is I."""
    q = slopes.shape[1]
    a1, a2 = float((np.einsum("kaa->k", slopes) ** 2).sum()), float((slopes**2).sum())
    if not a2:  # a perfect fit
        return 1.0, np.inf
    if abs(a1 - q * a2) <= 1e-9 * a1:  # one error stratum: the test is exact
        return 1.0, 2 * q / a2
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    with np.errstate(all="ignore"):
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b) / q
        df = 4 + (q + 2) / (q * rho - 1)
        scale = df * (1 - a2 / q) / (df - 2)
    # On very few groups the matched moments may be those of no F law.
    return (float(scale), float(df)) if df > 0 and scale > 0 else (1.0, least)


def corrected(problem: Problem, fit: Fit, method: str) -> tuple[SmallSample, Array]:
    """The correction, and the parameters' covariance under it."""
    layout, block, x = problem.layout, problem.whole, fit.parameters
    weights = block.weight * block.size / layout.dispersion(x)
    factor = block.solver.factor(layout.roots(x), weights, 1.0)
    design, p = block.design, layout.n_fixed
    sums = design.transposed_dot(block.x, weights)
    moved = curvature.effects_given(factor, sums)
    covariance = positive_inverse(
        weighted_gram(block.x, weights) - sums @ moved.T, np.ones(p, bool)
    )
    scores = sums - factor.products.times(moved) if design.size else sums  # S'
    is_kenward_roger = method == "kenward_roger"
    # A variance on its boundary counts as known, as in SAS. That keeps the tests' level.
    free = ~layout.is_fixed & (layout.interior(x) | ~layout.is_covariance)
    changes, stretches = _directions(layout, x, free)
    errors = fit.covariance[free][:, free]
    if is_kenward_roger:
        white = np.linalg.cholesky(covariance).T @ scores
        errors = _expected_errors(factor, white, changes, stretches, problem.total_weight - p)
    changes, stretches = _whitened(changes, stretches, errors)
    slopes, inflation = stretches[:, None, None] * covariance, np.zeros((p, p))
    for index in range(len(stretches) if design.size else 0):
        pushed = design.scale([own[index] for own in changes], scores)
        drop = scores @ pushed.T
        slopes[index] += covariance @ drop @ covariance
        if is_kenward_roger:
            inflation += pushed @ curvature.apply(factor, pushed).T - drop @ covariance @ drop
    joint = fit.covariance * np.outer(~layout.is_fixed, ~layout.is_fixed)
    joint[:p, :p] = covariance + covariance @ (inflation + inflation.T) @ covariance
    return SmallSample(is_kenward_roger, covariance, slopes, changes, stretches), joint


def _directions(layout: Layout, x: Array, free: Array) -> tuple[list[Array], Array]:
    """E and v of the free parameters."""
    stretches = layout.gradient(x, family={"dispersion": 1 / layout.dispersion(x)})[free]
    pairs = zip(layout.covariance_slopes(x), layout.roots(x), strict=True)
    return [
        own[free] - stretches[:, None, None] * (root @ root.T) for own, root in pairs
    ], stretches


def _expected_errors(
    factor: LevelFactorization, white: Array, changes: list[Array], stretches: Array, count: float
) -> Array:
    """The inverse of REML's expected information, ½ tr(P V̇ᵢ P V̇ⱼ); `count` is tr(P V)."""
    information = np.outer(stretches, stretches) * count
    if changes:
        is_affordable = curvature.cost(factor.design, len(white)) < np.inf
        find = curvature.second_moments if is_affordable else curvature.probed_moments
        moments = find(factor, white)
        traces = sum(np.tensordot(*pair) for pair in zip(changes, moments.sums, strict=True))
        mixed = np.outer(traces, stretches)
        information += moments.trace_products(changes) + mixed + mixed.T
    scales = np.sqrt(np.maximum(information.diagonal(), 1e-100))
    sizes = np.outer(scales, scales)
    return 2 * np.linalg.pinv(information / sizes, rtol=1e-11, hermitian=True) / sizes


def _whitened(
    changes: list[Array], stretches: Array, covariance: Array
) -> tuple[list[Array], Array]:
    """The directions that independent errors take, given the covariance of these."""
    scales = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
    root = (vectors * np.sqrt(values.clip(0))).T * scales
    return [np.tensordot(root, change, 1) for change in changes], root @ stretches
