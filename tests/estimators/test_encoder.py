import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import frame
from sklearn.model_selection import KFold

from skglmm import GLMMClassifier, GLMMEncoder, GLMMRegressor
from skglmm.exceptions import DataWarning, PredictionWarning


def test_balanced_groups_are_shrunk_as_the_analysis_of_variance_says(sleep):
    means, y = sleep.groupby("subject")["reaction"].mean(), sleep["reaction"]
    within = ((y - means[sleep["subject"]].to_numpy()) ** 2).sum() / (180 - 18)
    kept = 1 - within / 10 / means.var(ddof=0)
    encoder = GLMMEncoder().fit(sleep[["subject"]], y)
    np.testing.assert_allclose(encoder.encodings_[0], y.mean() + kept * (means - y.mean()))
    np.testing.assert_array_equal(encoder.categories_[0], means.index)
    assert encoder.variances_[0] == pytest.approx(kept * means.var(ddof=0), rel=1e-4)
    assert encoder.transform(pd.DataFrame({"subject": [-1, None]})) == pytest.approx(y.mean())


def test_counts_and_classes_are_the_models_predictions():
    owls = frame("owls")
    rows = pd.concat([owls[["nest"]].astype(object), pd.DataFrame({"nest": ["new"]})])
    model = GLMMRegressor("calls ~ (1 | nest)", family="negative_binomial").fit(owls)
    encoded = GLMMEncoder().fit(owls[["nest"]], owls["calls"]).transform(rows)
    np.testing.assert_allclose(encoded[:, 0], model.predict(rows), rtol=1e-5)
    labels = pd.cut(owls["calls"], [-1, 0, 8, 99], labels=["none", "some", "many"]).astype(str)
    encoder = GLMMEncoder().set_output(transform="pandas").fit(owls[["nest"]], labels)
    encoded = encoder.transform(rows)
    assert list(encoded) == ["nest_many", "nest_none", "nest_some"]
    wanted = GLMMClassifier("(1 | nest)").fit(owls, labels == "none").predict_proba(rows)
    np.testing.assert_allclose(encoded["nest_none"], wanted[:, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("y", "family", "kind"),
    [
        (lambda rng: rng.normal(size=300), "auto", "continuous"),
        (lambda rng: rng.integers(-50, 50, 300), "auto", "continuous"),
        (lambda rng: rng.poisson(1.5, 300), "auto", "count"),
        (lambda rng: rng.poisson(900, 300), "auto", "count"),
        (lambda rng: rng.integers(3, size=300), "poisson", "count"),
        (lambda rng: rng.integers(6, size=300), "auto", "multiclass"),
        (lambda rng: rng.choice(3, 300, p=[0.9, 0.08, 0.02]), "auto", "multiclass"),
        (lambda rng: rng.choice(["no", "yes"], 300), "auto", "binary"),
        (lambda rng: rng.random(300) < 0.3, "auto", "binary"),
    ],
)
def test_the_kind_of_target(y, family, kind):
    rng = np.random.default_rng(0)
    encoder = GLMMEncoder(family=family).fit(rng.integers(9, size=(300, 1)), y(rng))
    assert encoder.target_type_ == kind


def test_no_row_sees_its_own_response(sleep):
    X, y, folds = sleep[["subject"]], sleep["reaction"], KFold(4, shuffle=True, random_state=0)
    encoded = GLMMEncoder(cv=folds, n_jobs=2).fit_transform(X, y)
    for train, test in folds.split(X):
        wanted = GLMMEncoder().fit(X.iloc[train], y.iloc[train]).transform(X.iloc[test])
        np.testing.assert_allclose(encoded[test], wanted, rtol=1e-6)
    a, b = (
        GLMMEncoder(random_state=0).fit_transform(X, own) for own in (y, y + 500 * (y.index == 7))
    )
    assert a[7] == b[7] and not np.allclose(a, b)


def test_missing_is_a_level_and_identifiers_get_the_mean():
    rng = np.random.default_rng(0)
    g = np.array(["a", "b", "c", None] * 25, dtype=object)
    y = rng.normal(size=100) + 10 * pd.isna(g)
    X = pd.DataFrame({"g": g, "id": np.arange(100), "same": "x", "empty": np.nan})
    encoder = pickle.loads(pickle.dumps(GLMMEncoder().fit(X, y)))
    encoded = encoder.transform(X)
    assert encoded[3, 0] == pytest.approx(y[3::4].mean(), abs=0.05)
    assert pd.isna(encoder.categories_[0][-1]) and len(encoder.categories_[0]) == 4
    np.testing.assert_allclose(encoded[:, 1:], y.mean())
    other = pl.DataFrame({"g": g.tolist(), "id": range(100), "same": "x", "empty": np.nan})
    np.testing.assert_array_equal(encoder.transform(other), encoded)


def test_doubts_and_refusals():
    X, y = pd.DataFrame({"g": ["a", "A", "b", "c"] * 5}), np.arange(20.0) / 3
    with pytest.warns(DataWarning, match="differ only by case"):
        encoder = GLMMEncoder().fit(X, y)
    with pytest.warns(PredictionWarning, match="encoded as unseen"):
        encoder.transform(pd.DataFrame({"g": ["B"]}))
    for options, target, message in [
        ({"family": "poisson"}, -y, "y is negative"),
        ({"family": "poison"}, y, "poisson"),
        ({"family": "quasi_poisson"}, y, "no likelihood"),
        ({}, np.where(y > 1, y, np.nan), "y is missing"),
        ({}, ["1,5", "2,5", "3,5", "4"] * 5, "nearly all numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            GLMMEncoder(**options).fit(X, target)
