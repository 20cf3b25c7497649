"""Fits the trees and the mixed model in turn.

First stage: on each fold, trees of the covariates fit the working residuals, and the mixed model is
refitted with their out-of-fold values as an offset. Second stage: trees fit what is left of the
out-of-fold predictions, and see the groups' effects and sizes too. That is done once for more rows
of known groups, and once for each factor with its levels held out whole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from ..._utils.base import Array
from ..conditional import level_sizes
from ..fitted import Model
from ..fitting import Prepared, fit_model, pose
from ..prediction import Prediction
from ..settings import Settings
from .features import covariates, level_scores, with_groups, with_predictor
from .fitted import Boosting
from .folds import Folds, Solver, Splits
from .forest import Forest, Sample, default_booster, grow

_MOST_ROUNDS = 6
_LEAST_GAIN = 0.003  # the share of the loss that a round must remove for another to follow
_LONGEST_MOVE = 3.0  # of one booster, under a link without units, where a Newton step overshoots
_ENOUGH_ROWS, _ROWS_PER_LEVEL = 8000, 8  # to learn about new groups from
_EXACT = 1e-8  # residuals below this share of the response are rounding
_NOTE = (
    "Trees' out-of-fold values were an offset in this fit. This model predicts without them, and "
    "its standard errors take them as known."
)


@dataclass
class Stages:
    settings: Settings
    prepared: Prepared
    predict: Callable[[Model], Prediction]  # the training rows
    splits: Splits
    booster: Any
    rng: np.random.Generator
    parallel: Parallel
    report: Callable[[str, float, float, float], None]  # a stage, its weight, loss before and after

    def fit(self) -> tuple[Model, list[Warning], Boosting]:
        model, self._notices = fit_model(self.settings, self.prepared)
        self._limit = _LONGEST_MOVE if model.link.unitless else np.inf
        self._prediction, design = self.predict(model), self.prepared.design
        self._offset = np.zeros(len(design.y))
        scores = level_scores(self._prediction, design.weight + self._offset)
        features = covariates(model.spec, self._prediction.variables, scores, len(design.y))
        first, folds = self._first_stage(features)
        model, sizes = folds.model, level_sizes(folds.rows)
        second = self._for_known_groups(features, folds)
        for_new = self._for_new_groups(features, folds)
        if first.members:
            model = replace(model, notices=[*model.notices, _NOTE])
        return model, self._notices, Boosting(scores, first, second, for_new, sizes)

    def _folds(self) -> Folds:
        return Folds(Solver(self._prediction, self.prepared.design, self._offset), self.splits)

    def _grown(self, booster: Any, samples: list[tuple[Sample, Sample]]) -> list[Forest]:
        seeds = self.rng.integers(2**31, size=len(samples)).tolist()
        jobs = zip(samples, seeds, strict=True)
        return self.parallel(
            delayed(grow)(booster, *pair, self._limit, seed) for pair, seed in jobs
        )

    def _first_stage(self, features: Array) -> tuple[Forest, Folds]:
        booster = default_booster(20, 20, 0.15) if self.booster is None else self.booster
        forest = Forest(self._limit)
        folds = self._folds()
        # Each fold goes on from its own trees: the others' have seen its held-out rows.
        own = np.zeros((len(self.splits), len(features)))
        for count in range(1, 1 + _MOST_ROUNDS * (features.size > 0 and _has_residuals(folds))):
            samples = [
                (
                    Sample(features[train], *folds.in_sample(k, (own[k] - self._offset)[train])),
                    Sample(features[test], folds.residual[test], folds.weight[test]),
                )
                for k, (train, test) in enumerate(self.splits)
            ]
            grown = self._grown(booster, samples)
            values = np.array([member.predict(features) for member in grown])
            change = np.empty(len(features))
            for line, (_, test) in zip(values, self.splits, strict=True):
                change[test] = line[test]
            step, before = folds.best_step(folds.net_of_effects(change)), folds.loss()
            if step:
                forest.add(grown, step)
                own, self._offset = own + step * values, self._offset + step * change
                self._refit(folds.model)
                folds = self._folds()
            self.report(f"first, round {count}", step, before, after := folds.loss())
            if not after < (1 - _LEAST_GAIN) * before:
                break
        return forest, folds

    def _refit(self, start: Model) -> None:
        spec, design = self.prepared.spec, self.prepared.design
        design = replace(design, offset=design.offset + self._offset)
        problem = pose(self.settings, spec, design, self.prepared.problem.rng)
        prepared = replace(self.prepared, design=design, problem=problem)
        prepared.start_from(start, continues=False)
        model, self._notices = fit_model(self.settings, prepared)
        self._prediction = self.predict(model)

    def _correction(
        self,
        name: str,
        folds: Folds,
        features: Array,
        samples: list[Sample],
        levels: Array | None = None,
    ) -> Forest:
        """Trees of each fold's sample, checked on its rows. `levels` are held out whole."""
        checks = [Sample(features, folds.residual, folds.weight).take(t) for _, t in folds.splits]
        grown = self._grown(self._later_booster, list(zip(samples, checks, strict=True)))
        forest, change = Forest(self._limit), np.empty(len(features))
        for member, check, (_, test) in zip(grown, checks, folds.splits, strict=True):
            change[test] = member.predict(check.features)
        if step := folds.best_step(change, levels):
            forest.add(grown, step)
        self.report(name, step, folds.loss(), folds.loss(step * change))
        return forest

    @property
    def _later_booster(self) -> Any:
        return default_booster(12, 50, 0.12) if self.booster is None else self.booster

    def _for_known_groups(self, features: Array, folds: Folds) -> Forest:
        if not (folds.sizes and _has_residuals(folds)):
            return Forest(self._limit)
        samples = []
        for (train, _), inner in zip(folds.splits, folds.nested(), strict=True):
            own = with_groups(features, inner.held_out, inner.sizes)
            samples.append(Sample(own, inner.residual, inner.weight).take(train))
        features = with_groups(features, folds.held_out, folds.sizes)
        return self._correction("second", folds, features, samples)

    def _for_new_groups(self, features: Array, known: Folds) -> list[tuple[int, Forest]]:
        """In the order of how much is unknown about their rows."""
        found, count = [], len(self.splits)
        features = with_predictor(features, known.held_out)
        for index in known.model.factors_in_formula_order:
            factor, forest, unknown = known.rows.factors[index], Forest(self._limit), 0.0
            if factor.n_levels >= 2 * count and _has_residuals(known):
                fold_of = (self.rng.permutation(factor.n_levels) % count)[factor.codes]
                folds = Folds(known.solver, splits_of(fold_of))
                enough = max(_ENOUGH_ROWS, _ROWS_PER_LEVEL * factor.n_levels)
                rows = Sample(features, folds.residual, folds.weight)
                samples = [rows.take(self.rng.permutation(t)[:enough]) for t, _ in folds.splits]
                name = f"new {known.model.spec.groupings[index].name}"
                forest = self._correction(name, folds, features, samples, factor.codes)
                unknown = sum(np.mean(term.scale**2) for term in folds.held_out.unknown)
            found.append((unknown, index, forest))
        return [(index, forest) for _, index, forest in sorted(found, key=lambda own: own[:2])]


def splits_of(fold_of: Array) -> Splits:
    """The training and held-out rows of each fold, from each row's fold."""
    return [
        (np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold))
        for fold in np.unique(fold_of)
    ]


def _has_residuals(folds: Folds) -> bool:
    mean = folds.held_out.inverse(folds.held_out.eta)
    return bool(np.abs(folds.rows.y - mean).max() > _EXACT * np.ptp(folds.rows.y) > 0)
