"""Each row as the mixed model predicts it from the other folds, at fixed parameters."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from ..._utils.base import Array
from ..._utils.threads import parallel_map
from ...engine import Block, Modes, derivatives
from ...engine.posing.design import Design
from ..conditional import inverse_roots, level_sizes, pose_under, prior_at, settle
from ..fitted import Model
from ..prediction import Prediction

Splits = Sequence[tuple[Array, Array]]

_LONGEST_STEP = 2.0
_SLACK = 1e-3  # the Newton decrement, per effect, from which one more step is enough


class Folds:
    """`prediction` is the model's for the design's rows; `offset` is what trees add to theirs.

    Attributes
    ----------
    held_out : Prediction
        Of each row by its fold. A level with no row in the other folds is new.
    sizes : list of ndarray
        By factor, the size in the other folds of each row's level.
    """

    def __init__(
        self, prediction: Prediction, design: Design, offset: Array, splits: Splits
    ) -> None:
        self.model: Model = prediction.model
        model, self.splits = self.model, splits
        self.rows, setting = pose_under(model, design)
        self.rows.offset = self.rows.offset + offset
        whole = self.rows.design
        u = whole.scale(inverse_roots(model), whole.join(model.posterior.modes))
        setting = setting._replace(prior=prior_at(model, whole, u))
        is_quadratic = model.family.is_linear(model.link) and setting.prior.is_standard
        slack = np.inf if is_quadratic else _SLACK * whole.size

        def solve(split: tuple[Array, Array]) -> tuple[Modes, Block]:
            train, test = map(self.rows.take, split)
            return settle(model, Modes(train, setting, u), slack), test

        self._solved = parallel_map(solve, splits)
        effects, sizes = np.empty((2, len(whole.factors), whole.n_rows))
        for (_, rows), (modes, test) in zip(splits, self._solved, strict=True):
            found = whole.split(whole.scale(model.roots, modes.u + modes.step))
            for index, (factor, own) in enumerate(zip(test.factors, found, strict=True)):
                effects[index, rows] = factor.dot(own)
            for index, own in enumerate(level_sizes(modes.block)):
                sizes[index, rows] = test.factors[index].gather(own)
        self.sizes = list(sizes)
        self.held_out = prediction.given(list(effects), list(sizes > 0))
        self.held_out.shift(offset)
        self._linked, self._gain = self._on_link_scale()
        self.residual, weight = self._working(self._linked, self.rows)
        self.residual, self.weight = self.residual / self._gain, weight * self._gain**2

    def _on_link_scale(self) -> tuple[Array, Array]:
        """The link of each held-out mean, and its slope in eta: less than 1 over new effects."""
        model, held_out = self.model, self.held_out
        if not (is_new := held_out.is_new).any():
            return held_out.eta, np.ones(len(is_new))
        step = 1e-3 * model.layout.units[model.layout.is_covariance].min()
        moved = held_out.given(held_out.effects, [codes >= 0 for codes in held_out.codes])
        moved.shift(step)
        here, there = (
            model.link.link(model.inside_range(own.integrated_mean()[0]))
            for own in (held_out, moved)
        )
        is_new &= np.isfinite(here + there)
        gain = np.clip((there - here) / step, 0.1, 10)
        return np.where(is_new, here, held_out.eta), np.where(is_new, gain, 1.0)

    def _working(self, eta: Array, rows: Block) -> tuple[Array, Array]:
        """The residuals on the link scale and their weights, as in Fisher scoring."""
        model = self.model
        mean, slope = derivatives(model.link.inverse, eta, 1)
        variance = model.family.variance(model.inside_range(mean), model.dispersion, rows.size)
        residual, weight = (rows.y - mean) / slope, rows.weight * slope**2 / variance
        is_valid = np.isfinite(weight * residual**2) & (weight > 1e-100)
        return np.where(is_valid, residual, 0.0), np.where(is_valid, weight, 1e-100)

    def in_sample(self, fold: int, change: Array) -> tuple[Array, Array]:
        """The working residuals and weights of a fold's training rows, with `change` in eta."""
        modes = self._solved[fold][0]
        return self._working(modes.eta + modes.spread(modes.step) + change, modes.block)

    def net_of_effects(self, offset: Array) -> Array:
        """What a further offset does to the held-out predictors, as the effects give way to it."""
        net = offset.copy()
        for (train, rows), (modes, test) in zip(self.splits, self._solved, strict=True):
            if test.factors:
                shift = modes.factor.solve(modes.collect(offset[train], modes.rows[2]))
                net[rows] += test.design.dot(test.design.scale(self.model.roots, shift))
        return net

    def loss(self, change: Array | float = 0.0) -> float:
        """The mean held-out deviance, with this change in the predictors."""
        model, rows = self.model, self.rows
        mean = model.inside_range(model.link.inverse(self._linked + self._gain * change))
        dispersion = 1.0 if model.family.dispersion_kind == "scale" else model.dispersion
        deviance = model.family.deviance(rows.y, mean, dispersion, rows.size)
        return float(np.nan_to_num(rows.total(deviance) / rows.total(1.0), nan=np.inf))

    def best_step(self, change: Array, clusters: Array | None = None) -> float:
        """The multiple of `change` with least loss, times 1 - 1/z² for the evidence z of a gain.

        Rows in one of the `clusters` are not independent evidence.
        """
        pulls, squares = self.weight * self.residual * change, self.weight * change**2
        if not (pull := pulls.sum()) > 0:
            return 0.0
        noise = pulls - squares * (pull / squares.sum())
        noise = noise if clusters is None else np.bincount(clusters, noise)
        if (trust := 1 - (noise @ noise) / pull**2) <= 0:
            return 0.0
        found = optimize.minimize_scalar(
            lambda step: self.loss(step * change),
            bounds=(0, _LONGEST_STEP),
            options={"xatol": 0.01},
        )
        return float(trust * found.x) if found.fun < self.loss() else 0.0
