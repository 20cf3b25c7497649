"""The conditional modes of the random effects, by Newton's method on the h-likelihood."""

from typing import NamedTuple

import numpy as np

from ..._utils.base import Array
from ..._utils.cache import cached_property
from ...linalg.factorization import LevelFactorization, Leverage
from ..posing.block import Block
from ..posing.layout import DISPERSION, Layout
from ..posing.means import interior_mean, working_weights
from .likelihood import RowLikelihood
from .prior import Prior

_MAX_STEPS = 150
_MAX_HALVINGS = 30
_TIGHTEST = 1e-19  # the Newton decrement, per effect, at which the modes count as exact


class Setting(NamedTuple):
    """The model at one parameter vector."""

    likelihood: RowLikelihood
    prior: Prior
    layout: Layout
    x: Array
    roots: list[Array]
    dispersion: float
    order: int


class Modes:
    """The h-likelihood of one block at effects u, normally their conditional modes.

    Attributes
    ----------
    block : Block
    u : ndarray
        The standardised effects; the effects themselves are Λu. The vector runs by grouping
        factor, then effect, then level.
    eta : ndarray
        The linear predictor.
    rows : list of ndarray
        Each row's log density and its derivatives in eta.
    prior : list
        The same for each effect's log density, in u.
    h : float
        The sum of both log densities.
    setting : object
        The parameters ``x``, with their ``roots`` and ``dispersion``.
    factor : object
        D, the curvature of h in u: ``solve(v)``, ``log_det()``, and with one grouping factor the
        ``whitener`` L⁻¹ of each level's block LL'.
    step : ndarray
        The Newton step that remains; ``decrement`` is twice the gain in h from it.

    Examples
    --------
    >>> from skglmm.engine import Laplace
    >>> from skglmm.testing import make_problem
    >>> problem = make_problem()
    >>> (modes,) = Laplace(problem).modes(problem.start)
    >>> modes.u.shape, modes.covariances()[0].shape
    ((40,), (1, 1, 40))
    """

    # Set once the curvature is factored.
    factor: LevelFactorization
    level_scores: Array  # Z' times the rows' scores
    step: Array  # the Newton step that remains
    decrement: float

    def __init__(self, block: Block, setting: Setting, fixed_eta: Array, u: Array) -> None:
        self.block, self.setting, self.fixed_eta, self.u = block, setting, fixed_eta, u
        self.eta = self.spread(u)
        self.eta += fixed_eta
        self.rows = setting.likelihood.derivatives(
            block, self.eta, setting.dispersion, setting.order
        )
        self.prior = setting.prior.derivatives(block.design, setting.roots, u, setting.order)
        fit = float(self.rows[0].sum())
        self.h = fit + float(self.prior[0].sum())
        # Rounding in the sum, and in eta where the rows are very informative.
        rounding = np.sqrt((self.rows[1] @ self.rows[1]) * (self.eta @ self.eta))
        self.noise = 1e-14 * (abs(fit) + len(block.y)) + 1e-15 * float(rounding)

    def covariances(self) -> list[Array]:
        """For each factor, the conditional covariance of u by (effect, effect, level)."""
        return self.leverage.blocks

    @cached_property
    def leverage(self) -> Leverage:
        return self.factor.leverage()

    @cached_property
    def parameter_slopes(self) -> dict[str, list[Array]]:
        """The slopes of the first three `rows` in each of the family's parameters."""
        setting = self.setting
        return setting.likelihood.parameter_slopes(self.block, self.eta, setting.dispersion, 2)

    def spread(self, u: Array) -> Array:
        """A u, where A = ZΛ."""
        design = self.block.design
        return design.dot(design.scale(self.setting.roots, u))

    def collect(self, values: Array) -> Array:
        """A' r."""
        design = self.block.design
        return design.scale(self.setting.roots, design.transposed_dot(values), transpose=True)

    def prepare_step(self) -> bool:
        """Factor the curvature and solve for the Newton step. False if h is not concave here."""
        design, roots = self.block.design, self.setting.roots
        weights, precision = -self.rows[2], -self.prior[2]
        self.factor = self.block.solver.factor(roots, weights, precision)
        concave = self.factor.is_definite
        if not concave:
            self.factor = self.block.solver.factor(roots, np.abs(weights), precision)
        self.decrement = np.nan
        if self.factor.is_definite:
            self.level_scores = design.transposed_dot(self.rows[1])
            score = design.scale(roots, self.level_scores, transpose=True) + self.prior[1]
            self.step = self.factor.solve(score)
            self.decrement = float(self.step @ score)
        return concave

    def by_component(self) -> Array:
        design = self.block.design
        return design.row_components.sum(self.rows[0]) + design.effect_components.sum(self.prior[0])


def find_modes(block: Block, setting: Setting, near: Modes | None, slack: float) -> Modes | None:
    """Modes whose Newton decrement is below `slack`; None if there are none to be found."""
    fixed_eta = block.fixed_predictor(setting.layout.fixed(setting.x))
    if near is not None:
        modes = Modes(block, setting, fixed_eta, _predict(near, setting, fixed_eta))
        if not modes.h > near.h - 10 * (abs(near.h) + len(block.y)):
            near = None
    if near is None:
        modes = _cold_start(block, setting, fixed_eta)
    tolerance, previous = max(slack, _TIGHTEST * block.design.size), np.inf
    for _ in range(_MAX_STEPS):
        if not np.isfinite(modes.h):
            return None
        concave = modes.prepare_step()
        if not np.isfinite(modes.decrement):
            return None
        stalled = previous / 2 < modes.decrement < modes.noise
        if modes.decrement <= tolerance or stalled:
            return modes if concave else None
        previous = modes.decrement
        modes, before = _advance(modes), modes.h
        if not modes.h > before - modes.noise:
            return None
    return None


def _cold_start(block: Block, setting: Setting, fixed_eta: Array) -> Modes:
    """The effects that fit y on the link scale, where a Newton step from zero could overshoot."""
    family, link, design = setting.likelihood.family, setting.likelihood.link, block.design
    if block.factors and not family.takes_trials and not family.is_linear(link):
        mean = interior_mean(family, link, block.y, block.size, float(block.y.mean()))
        weights = working_weights(family, link, mean, block.size, setting.dispersion) * block.weight
        factor = block.solver.factor(setting.roots, weights, 1.0)
        if factor.is_definite:
            sums = design.transposed_dot(weights * (link.link(mean) - fixed_eta))
            u = factor.solve(design.scale(setting.roots, sums, transpose=True))
            if np.isfinite((modes := Modes(block, setting, fixed_eta, u)).h):
                return modes
    return Modes(block, setting, fixed_eta, np.zeros(design.size))


def _advance(modes: Modes) -> Modes:
    """Take the Newton step, halving it in the components where h would fall."""
    block, step = modes.block, modes.step
    trial = Modes(block, modes.setting, modes.fixed_eta, modes.u + step)
    if trial.h >= modes.h + 0.05 * modes.decrement - modes.noise:
        return trial
    components = block.design.effect_components
    before = modes.by_component() - modes.noise
    roots = modes.setting.roots
    score = block.design.scale(roots, modes.level_scores, transpose=True) + modes.prior[1]
    for _ in range(_MAX_HALVINGS):
        worse = ~(trial.by_component() >= before + 0.05 * components.sum(step * score))
        if not worse.any():
            return trial
        step = step * components.gather(np.where(worse, 0.4, 1.0))
        trial = Modes(block, modes.setting, modes.fixed_eta, modes.u + step)
    return trial


def _predict(near: Modes, setting: Setting, fixed_eta: Array) -> Array:
    """The modes at `setting`, if the rows' log densities were quadratic about `near`."""
    block, design, old = near.block, near.block.design, near.setting
    if not design.factors:
        return near.u
    factor, weights = near.factor, near.factor.weights
    shift = fixed_eta - near.fixed_eta
    changes = [new - root for new, root in zip(setting.roots, old.roots, strict=True)]
    if any(change.any() for change in changes):
        shift += design.dot(design.scale(changes, near.u))
    shift *= weights
    scores = near.level_scores - design.transposed_dot(shift)
    if (
        setting.dispersion != old.dispersion
        and setting.likelihood.family.dispersion_kind == "scale"
    ):
        ratio = old.dispersion / setting.dispersion
        scores, weights = scores * ratio, weights * ratio
    moved = np.abs(setting.x - old.x) > 0.02 * np.abs(old.x)
    if moved[setting.layout.is_scale].any():
        factor = block.solver.factor(setting.roots, np.abs(weights), -near.prior[2])
        if not factor.is_definite:
            return near.u
    prior = setting.prior.derivatives(design, setting.roots, near.u, 2)
    score = design.scale(setting.roots, scores, transpose=True) + prior[1]
    if (
        setting.dispersion != old.dispersion
        and setting.likelihood.family.dispersion_kind == "shape"
    ):
        slope = near.parameter_slopes[DISPERSION][1]
        score += near.collect(slope) * (setting.dispersion - old.dispersion)
    return near.u + factor.solve(score)
