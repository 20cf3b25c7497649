"""Held-out loss of the GLMM, alone and boosted, beside three rivals on real grouped data.

    python prediction.py FOLDER                        # more rows of known groups
    python prediction.py FOLDER --new-groups           # groups of the first factor, held out whole
    python prediction.py FOLDER ames --models glmm boosted

FOLDER holds `prediction.json`, a list of tasks with `name`, `family`, the columns `numbers`,
`factors` and `groups`, and how many of five `folds` to run; and each table, whose response is
`target`, as `data/predict_<name>.csv.gz`.

The loss is squared error, log loss or Poisson deviance. The rivals are tuned or stopped early on
inner splits of the same kind as the outer ones. skglmm has its default settings, and is not told
which kind it faces.
"""

import argparse
import json
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder

import skglmm

LOSSES = {
    "gaussian": (metrics.mean_squared_error, "neg_mean_squared_error"),
    "binomial": (metrics.log_loss, "neg_log_loss"),
    "poisson": (metrics.mean_poisson_deviance, "neg_mean_poisson_deviance"),
}
MOST_ROWS_FOR_VARIANCES = 10_000  # beyond them, gpboost keeps its linear fit's variances


class Fold(NamedTuple):
    task: dict[str, Any]
    X: pd.DataFrame
    y: np.ndarray
    inner: list[tuple[np.ndarray, np.ndarray]]
    held_out: pd.DataFrame


def mean_of(model: Any, X: Any) -> np.ndarray:
    return model.predict_proba(X)[:, 1] if hasattr(model, "predict_proba") else model.predict(X)


def mixed_model(task: dict[str, Any]) -> Any:
    formula = " + ".join(task["numbers"] + task["factors"] + [f"(1 | {g})" for g in task["groups"]])
    if task["family"] == "binomial":
        return skglmm.GLMMClassifier(formula)
    return skglmm.GLMMRegressor(formula, family=task["family"])


def glmm(fold: Fold) -> np.ndarray:
    return mean_of(mixed_model(fold.task).fit(fold.X, fold.y), fold.held_out)


def boosted(fold: Fold) -> np.ndarray:
    is_binary = fold.task["family"] == "binomial"
    wrapper = skglmm.GLMMBoostingClassifier if is_binary else skglmm.GLMMBoostingRegressor
    model = wrapper(mixed_model(fold.task), random_state=0)
    return mean_of(model.fit(fold.X, fold.y), fold.held_out)


def ridge(fold: Fold) -> np.ndarray:
    task, strengths = fold.task, np.logspace(-1, 2, 7)
    columns = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), task["factors"] + task["groups"]),
        (StandardScaler(), task["numbers"]),
    )
    model, grid = {
        "gaussian": (Ridge(), {"alpha": strengths}),
        "binomial": (LogisticRegression(max_iter=1000), {"C": 1 / strengths}),
        "poisson": (PoissonRegressor(max_iter=1000), {"alpha": 10 * strengths / len(fold.y)}),
    }[task["family"]]
    search = GridSearchCV(model, grid, cv=fold.inner, scoring=LOSSES[task["family"]][1])
    search.fit(columns.fit_transform(fold.X), fold.y)
    return mean_of(search, columns.transform(fold.held_out))


def encoded_trees(fold: Fold) -> np.ndarray:
    task, y, (train, check) = fold.task, fold.y, fold.inner[0]
    options = {"learning_rate": 0.05, "max_iter": 1000, "early_stopping": True, "random_state": 0}
    if task["family"] == "binomial":
        model, kind = HistGradientBoostingClassifier(**options), "binary"
    else:
        loss = "poisson" if task["family"] == "poisson" else "squared_error"
        model, kind = HistGradientBoostingRegressor(loss, **options), "continuous"
    columns = make_column_transformer(
        (TargetEncoder(target_type=kind, cv=fold.inner), task["groups"]),
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), task["factors"]),
        remainder="passthrough",
    )
    X = columns.fit_transform(fold.X, y)
    model.fit(X[train], y[train], X_val=X[check], y_val=y[check])
    model.set_params(early_stopping=False, max_iter=max(model.n_iter_ - 10, 1)).fit(X, y)
    return mean_of(model, columns.transform(fold.held_out))


def gpboost(fold: Fold) -> np.ndarray:
    import gpboost as gpb

    task, y, (train, check) = fold.task, fold.y, fold.inner[0]
    both = pd.concat([fold.X, fold.held_out])
    X = pd.get_dummies(both[task["numbers"] + task["factors"]]).to_numpy(float)
    groups = np.column_stack([pd.factorize(both[name])[0] for name in task["groups"]])
    likelihood = {"binomial": "bernoulli_logit"}.get(task["family"], task["family"])
    options = {"learning_rate": 0.05, "num_leaves": 15, "min_data_in_leaf": 20, "verbose": -1}
    options["metric"] = "mse" if likelihood == "gaussian" else "test_neg_log_likelihood"
    variances = None
    if len(y) > MOST_ROWS_FOR_VARIANCES:
        linear = mixed_model(task).fit(fold.X, y)
        own = linear.variance_components_.set_index("group")["estimate"][task["groups"]]
        variances = np.array([linear.dispersion_] * (likelihood == "gaussian") + own.tolist())

    def trained(rows: np.ndarray, rounds: int, checked: np.ndarray | None) -> Any:
        effects = gpb.GPModel(group_data=groups[rows], likelihood=likelihood)
        data, extra = gpb.Dataset(X[rows], y[rows]), {}
        if variances is not None:
            effects.set_optim_params({"init_cov_pars": np.maximum(variances, 1e-6)})
        if checked is not None:
            effects.set_prediction_data(group_data_pred=groups[checked])
            valid = gpb.Dataset(X[checked], y[checked], reference=data)
            extra = {"valid_sets": valid, "early_stopping_rounds": 10, "verbose_eval": False}
        return gpb.train(
            options, data, rounds, effects, train_gp_model_cov_pars=variances is None, **extra
        )

    model = trained(np.arange(len(y)), trained(train, 500, check).best_iteration, None)
    return model.predict(X[len(y) :], group_data_pred=groups[len(y) :])["response_mean"]


MODELS = {model.__name__: model for model in (glmm, boosted, ridge, encoded_trees, gpboost)}


def splits(X: pd.DataFrame, by: str | None) -> list[tuple[np.ndarray, np.ndarray]]:
    if by is None:
        return list(KFold(5, shuffle=True, random_state=0).split(X))
    return list(GroupKFold(5, shuffle=True, random_state=0).split(X, groups=X[by]))


def held_out_loss(model: str, task: dict[str, Any], folder: Path, new_groups: bool) -> float:
    X = pd.read_csv(folder / "data" / f"predict_{task['name']}.csv.gz")
    y, by = X.pop("target").to_numpy(), task["groups"][0] if new_groups else None
    X[task["factors"]] = X[task["factors"]].astype(str).astype("category")
    outer, means = splits(X, by)[: task["folds"]], []
    for train, test in outer:
        rows = X.iloc[train]
        means.append(MODELS[model](Fold(task, rows, y[train], splits(rows, by), X.iloc[test])))
    seen = np.concatenate([test for _, test in outer])
    return LOSSES[task["family"]][0](y[seen], np.concatenate(means))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--new-groups", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for task in json.loads((args.folder / "prediction.json").read_text()):
        for model in args.models if task["name"] in (args.names or [task["name"]]) else ():
            start = time.perf_counter()
            loss = held_out_loss(model, task, args.folder, args.new_groups)
            seconds = (time.perf_counter() - start) / task["folds"]
            print(f"{task['name']:14} {model:14} {loss:10.6g} {seconds:7.2f} s a fold", flush=True)


if __name__ == "__main__":
    main()
