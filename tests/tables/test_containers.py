"""Categoricals, nulls and large ids in every container, and labels that are not what they seem."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import simulate

from skglmm import GLMMClassifier, GLMMRegressor
from skglmm.exceptions import DataWarning, PredictionWarning

HUGE = 1234567890123456789


@pytest.fixture
def data():
    rng, data = np.random.default_rng(0), simulate("gaussian")[1][["g", "x", "y"]]
    return data.assign(a=rng.choice(list("pqr"), len(data)), k=rng.integers(1, 4, len(data)))


@pytest.mark.parametrize(
    "container",
    [
        lambda d: dict(d.items()),
        lambda d: {name: pa.array(column) for name, column in d.items()},
        pa.table,
        pa.record_batch,
        lambda d: pa.concat_tables([pa.table(d[:50]), pa.table(d[50:])]),
        lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_categories_and_their_order_survive(container, data):
    data = data.assign(k=pd.Categorical(data.k), a=pd.Categorical(data.a, list("rqp")))
    names = GLMMRegressor("y ~ a + k").fit(container(data)).fixed_effects_.index
    assert list(names) == ["Intercept", "a[T.q]", "a[T.p]", "k[T.2]", "k[T.3]"]


def test_a_pandas_index_inside_an_arrow_table_is_no_feature(data):
    table = pa.table(data[["x", "y"]].sample(frac=1, random_state=0))
    assert list(GLMMRegressor("y ~ .").fit(table).fixed_effects_.index) == ["Intercept", "x"]


@pytest.mark.parametrize(
    "container",
    [
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        dict,
        lambda c: c | {"g": [np.nan, *c["g"][1:]]},
        lambda c: c | {"g": pl.Series(c["g"], dtype=pl.UInt64)},
        lambda c: pd.DataFrame(c | {"g": pd.array(c["g"], "Int64")}),
        lambda c: pd.DataFrame(c | {"g": pd.Categorical(pd.array(c["g"], "Int64"))}),
        lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_a_null_among_large_ids(container, data):
    data["g"] += HUGE
    model = GLMMRegressor("y ~ x + (1 | g)").fit(data)
    rows = container({"x": data.x.tolist(), "g": [None, *data.g.tolist()[1:]]})
    wanted = [model.predict(data, random_effects="zero")[0], *model.predict(data)[1:]]
    np.testing.assert_allclose(model.predict(rows), wanted)


def test_ids_that_floats_round_are_named(data):
    model = GLMMRegressor("y ~ x + (1 | g)")
    with pytest.warns(DataWarning, match="'g'.*float64.*merged"):
        model.fit(data.assign(g=data.g * 1e6 + HUGE))
    model.fit(data := data.assign(g=data.g + 2**25))
    with pytest.warns(PredictionWarning, match="'g'.*float32"):
        model.predict(data.astype({"g": "float32"}))
    model.predict(data.astype({"g": "float64"}))


@pytest.mark.parametrize(
    "retype",
    [
        str.upper,
        lambda text: text + " ",
        lambda text: text.replace(" ", "\u00a0"),
        lambda text: text.replace(" ", "  "),
        lambda text: text.replace(" ", "\u200b"),
        lambda text: unicodedata.normalize("NFD", text),
    ],
)
def test_retyped_levels_are_kept_apart_and_named(retype, data):
    data["g"] = "Zoë " + data.g.astype(str)
    model, rows = GLMMRegressor("y ~ x + (1 | g)").fit(data), data[:1].assign(g=retype("Zoë 0"))
    with pytest.warns(PredictionWarning, match="known: 'Zoë 0'"):
        assert model.predict(rows) == model.predict(rows.assign(g="new"))
    with pytest.warns(DataWarning, match="'Zoë 0'"):
        assert len(model.fit(pd.concat([data, rows])).random_effects_["g"]) == 31


def test_levels_rounded_to_float32_are_named(data):
    model = GLMMRegressor("y ~ x + (1 | g)").fit(data := data.assign(g=data.g + 0.1))
    with pytest.warns(PredictionWarning, match="30 new levels.*float32"):
        model.predict(data.astype({"g": "float32"}))
    model.predict(data.assign(g=data.g + 0.5))


def test_pasted_numbers_are_not_look_alikes(data):
    names = np.array(["s 1 11", "s 11 1", *(f"s {i}" for i in range(28))])
    model = GLMMRegressor("y ~ (1 | g)").fit(data.assign(g=names[data.g]))
    assert len(model.random_effects_["g"]) == 30


@pytest.mark.parametrize(
    "pattern",
    ["2024-03-1{}", "1{}/03/2024", "1{}.03.2024", "3/{}/24", "2024-0{}", "{} Mar 2024",
     "March {}, 2024", "2024-03-0{}T10:00:00Z"],
)  # fmt: skip
def test_dates_as_text_are_a_factor_and_named(pattern, data):
    data["day"] = data.k.map(pattern.format)
    with pytest.warns(DataWarning, match="'day' holds dates as text"):
        model = GLMMRegressor("y ~ day").fit(data)
    np.testing.assert_allclose(model.coef_, GLMMRegressor("y ~ C(day)").fit(data).coef_)


def test_messages_point_the_right_way(data):
    answers = np.where(data.y > 4, "yes", "no").astype(object)
    mixed = np.where(data.index == data.y.idxmax(), "Yes", answers)
    for model, X, y, message in [
        (GLMMRegressor("x", family="nbinom2"), data, data.k, "'negative_binomial'"),
        (GLMMRegressor("x", method="REML"), data, data.k, "reml=True"),
        (GLMMRegressor("x", family="binomial"), data, answers, "GLMMClassifier"),
        (GLMMClassifier("x"), data, mixed, "only by case.*'Yes', 'yes'"),
        (GLMMRegressor("x"), data[["x"]].to_numpy(), data.y, "Bagging.*x0, x1"),
        (GLMMRegressor("x"), {"x": [1, 2], "z": [1]}, [1, 2], "different lengths"),
        (GLMMRegressor("x"), pa.table([[1], [2]], ["x", "x"]), [1], "repeated column names"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, y)
