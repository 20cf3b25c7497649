"""The law of the standardised effects given the data, with its Laplace approximation."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ..._utils.base import Array, Numeric
from ..._utils.cache import cached_property
from ...distributions import StudentT
from ...engine import (
    Laplace,
    Modes,
    Point,
    Prior,
    Problem,
    RowLikelihood,
    parallel_map,
)
from .transport import Reshape, Stretch

if TYPE_CHECKING:
    from ...linalg.factorization import LevelFactorization

LOG_2PI = float(np.log(2 * np.pi))


class Mixture:
    """Normal or t effects. A t effect is normal given a gamma-distributed precision."""

    def __init__(self, problem: Problem) -> None:
        self._design, self._terms = problem.whole.design, problem.layout.terms
        self.laws = [law for law in problem.laws if isinstance(law, StudentT)]
        self.is_shared = any(law.shared_scale for law in self.laws)

    def by_term(self, flat: Array) -> list[Array]:
        """Views of shape (..., effect, level)."""
        parts = self._design.split(flat)
        return [parts[term.factor][..., term.span, :] for term in self._terms]

    def precision(self, u: Array, rng: np.random.Generator | None = None) -> Array:
        """Each effect's precision given u: a draw, or without `rng` its expectation."""
        precision = np.ones(u.shape)
        for law, target, own in zip(self.laws, *map(self.by_term, (precision, u)), strict=False):
            target[...] = law.precision(own, rng)
        return precision

    def log_density(self, u: Array) -> Array:
        """For each effect, its share of the log density."""
        if not self.laws:
            return -0.5 * (u * u + LOG_2PI)
        shares = np.empty(u.shape)
        for law, target, own in zip(self.laws, *map(self.by_term, (shares, u)), strict=True):
            size, squares = law.lengths(own)
            target[...] = log_t_density(squares, size, law.degrees) / size
        return shares


def log_t_density(squares: Array, size: Numeric, df: Numeric) -> Array:
    constant = (
        special.gammaln((df + size) / 2) - special.gammaln(df / 2) - size / 2 * np.log(df * np.pi)
    )
    return constant - (df + size) / 2 * np.log1p(squares / df)


class Target:
    """The effects' conditional law at parameters x, on a problem of one block.

    The missing data of the EM algorithm are the effects *relative to* their Laplace
    approximation, whose centre and spread follow the parameters to first order. Little
    information is then missing, so the Monte Carlo error is small and the steps are long.
    Where that approximation is poor, `fit_transport` learns how to follow from draws.
    """

    def __init__(self, problem: Problem, x: Array, near: "Target | None" = None) -> None:
        self.problem, self.block, self.x = problem, problem.whole, x
        self.mixture, self.likelihood = Mixture(problem), RowLikelihood(problem).at(x)
        self.modes: Modes = self._find_modes(near.modes if near else None)
        self._neighbours: dict[tuple[float, ...], Target] = {}

    def _find_modes(self, modes: Modes | None) -> Modes:
        precision = self.mixture.precision(modes.u) if modes else np.ones(self.block.design.size)
        for _ in range(200):
            self._laplace = Laplace(self.problem, self.likelihood, Prior(precision))
            (modes,) = self._laplace.modes(
                self.x, None if modes is None else Point(self.x, 0, self.x, [modes])
            )
            previous, precision = precision, self.mixture.precision(modes.u)
            if np.allclose(precision, previous, rtol=1e-6, atol=0):
                break
        assert modes is not None
        return modes

    @cached_property
    def weights(self) -> Array:
        """The rows' curvature at the modes, where it is positive."""
        return np.maximum(-self.modes.rows[2], 0)

    @cached_property
    def factor(self) -> "LevelFactorization":
        return self.modes.factor_at(self.weights)

    def gaussian_noise(self, count: int, rng: np.random.Generator) -> Array:
        return self.modes.gaussian_noise(self.factor, count, rng)

    def squared_distance(self, shift: Array, eta_shift: Array) -> Array:
        """shift' D shift, for each connected component."""
        design = self.block.design
        rows = design.row_components.sum(eta_shift**2 * self.weights)
        return rows - design.effect_components.sum(shift**2 * self.modes.prior[2])

    def log_rows(self, eta: Array) -> Array:
        values = self.likelihood.derivatives(self.block, eta, self.modes.setting.dispersion, 0)[0]
        return (
            values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, -1e200)
        )

    @cached_property
    def transport(self) -> Stretch | Reshape:
        """From the slopes, in each parameter, of the Laplace approximation."""
        layout, design = self.problem.layout, self.block.design
        steps = np.diag(layout.sizes(self.x) * (1e-5 if design.sites else 1e-4))
        near = Point(self.x, 0, self.x, [self.modes])
        moved = (
            (index, (step[index], self._laplace.modes(self.x + step, near)[0]))
            for index, step in enumerate(steps[layout.n_fixed :], layout.n_fixed)
        )
        if design.sites:
            return Reshape(self.modes, dict(moved))

        def log_spread(modes: Modes) -> Array:
            return np.log(design.join([np.einsum("aaq->aq", c) for c in modes.covariances()])) / 2

        logs = np.zeros((layout.size, design.size))
        for index, (step, modes) in moved:
            logs[index] = (log_spread(modes) - log_spread(self.modes)) / step
        return Stretch(self.modes.sensitivity(), logs)

    def fit_transport(self, u: Array) -> None:
        """Replace `transport` by what leaves the least noise in the scores of these draws.

        By Stein's identity that is Laplace's formula, with posterior means for values at the mode.
        Any transport gives the right expectation.
        """
        if self.block.design.sites:  # no map of single effects does better there
            return
        design, roots, steps = self.block.design, self.modes.setting.roots, self.difference_steps
        eta, force = self._force(self.x, u)
        weights = -self.likelihood.derivatives(self.block, eta, self.modes.setting.dispersion, 2)[2]
        weights, precision = np.maximum(weights, 0), self.mixture.precision(u)
        loadings = (
            root.T @ factor.values() for root, factor in zip(roots, design.factors, strict=True)
        )
        pairs = zip(design.factors, loadings, strict=True)
        sums = [factor.sum(weights[:, None] * a**2) for factor, a in pairs]
        curvature = precision + design.join(sums, (len(u),))
        deviation = u - (centre := (curvature * u).sum(0) / curvature.sum(0))

        def slopes(step: Array) -> tuple[Array, Array]:
            change = (self._force(self.x + step, u)[1] - force) / step.sum()
            return change.mean(0), (change * deviation).mean(0)

        level, tilt = map(np.array, zip(*parallel_map(slopes, list(np.diag(steps))), strict=True))
        shift = self.block.solver.factor(roots, weights.mean(0), precision.mean(0)).solve(level)
        stretch = tilt / ((curvature * deviation**2).mean(0) + 1)
        if np.isfinite(shift.sum() + stretch.sum()):
            self.transport = Stretch(shift + stretch * (self.modes.u - centre), stretch)

    @property
    def difference_steps(self) -> Array:
        return (1e-3 if self.block.design.sites else 1e-5) * self.problem.layout.sizes(self.x)

    def _beside(self, change: tuple[float, ...]) -> "Target":
        if change not in self._neighbours:
            self._neighbours[change] = Target(self.problem, self.x + change, self)
        return self._neighbours[change]

    def _roots(self, x: Array) -> list[Array]:
        return self.modes.setting.roots if x is self.x else self.problem.layout.roots(x)

    def _predictor(self, x: Array, u: Array) -> Array:
        design, layout = self.block.design, self.problem.layout
        eta = design.dot(design.scale(self._roots(x), u))
        eta += self.block.fixed_predictor(layout.fixed(x))
        return eta

    def _force(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The predictor, and the slope of the rows' log densities in u."""
        design, layout, eta = self.block.design, self.problem.layout, self._predictor(x, u)
        score = self.likelihood.at(x).derivatives(self.block, eta, layout.dispersion(x), 1)[1]
        return eta, design.scale(layout.roots(x), design.transposed_dot(score), transpose=True)

    def scores(self, u: Array, change: Array | None = None) -> tuple[Array, Array]:
        """Each draw's complete-data log-likelihood and score, at x or at x + change."""
        block, design, layout = self.block, self.block.design, self.problem.layout
        transport, x, deviation = self.transport, self.x, u - self.modes.u
        if change is not None:
            x, deviation = x + change, transport.carry(deviation, change)
            u = self.modes.u + change @ transport.shift + deviation
            if design.sites:  # the transport that belongs there leaves far less noise
                return self._beside(tuple(change)).scores(u)
        roots, dispersion = self._roots(x), layout.dispersion(x)
        eta = self._predictor(x, u)
        likelihood = self.likelihood if change is None else self.likelihood.at(x)
        value, score = likelihood.derivatives(block, eta, dispersion, 1)
        constant, constant_slope = likelihood.constant(dispersion)
        level_scores = design.transposed_dot(score)
        in_roots = design.outer(roots, level_scores, u)
        slopes = likelihood.parameter_slopes(block, eta, dispersion, 0)
        force = design.scale(roots, level_scores, transpose=True) - self.mixture.precision(u) * u
        scores = layout.gradient(x, score @ block.x.T, in_roots)
        scores += layout.family_gradient(x, block, {name: own for name, (own,) in slopes.items()})
        scores += layout.gradient(x, family={"dispersion": constant_slope})
        scores += force @ transport.shift.T + transport.scores(force, deviation)
        scores -= self.problem.penalty(x)[1]
        return value.sum(-1) + constant + self.mixture.log_density(u).sum(-1), scores
