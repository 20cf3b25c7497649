"""Bad input gets a ValueError that names the cause."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, simulate

from skglmm import GLMMClassifier, GLMMRegressor
from skglmm.families import Poisson
from skglmm.methods import GHQ, LA1


def spoiled(column, value):
    data = simulate()[1].assign(t=2.0, n=100.0, f=lambda d: np.where(d.index % 2, "a", "b"))
    data[column] = data[column].astype(object if value is None or isinstance(value, str) else float)
    data.loc[3, column] = value
    return data


@pytest.mark.parametrize("method", METHODS)
def test_bad_values(method):
    for terms, family, column, value, message in [
        ("x", "poisson", "x", np.nan, "'x' holds NaN.*position 3"),
        ("scale(x)", "poisson", "x", np.inf, "'x' holds NaN or infinity"),
        ("(x | h)", "poisson", "x", None, "'x' holds NaN"),
        ("x", "poisson", "y", np.nan, "'y' holds NaN"),
        ("f", "poisson", "f", None, "'f' is missing"),
        ("x", "poisson", "g", np.nan, "'g' is missing"),
        ("offset(log(t))", "poisson", "t", 0, r"offset\(log\(t\)\) holds NaN or infinity"),
        ("log(t)", "poisson", "t", -1, r"'log\(t\)' holds NaN"),
        ("weights(t)", "poisson", "t", -1, "'t' gives zero or negative"),
        ("x", "poisson", "y", -1, "'y' is negative"),
        ("x", "gamma", "y", 0, "'y' is not positive"),
        ("trials(n)", "binomial", "y", 101, "'y' has more successes than trials"),
        ("trials(n)", "binomial", "n", -1, "'n' gives negative"),
        ("x", "binomial", "y", 2, r"above 1.*trials\(n\)"),
        ("trials(n)", "poisson", "y", 2, "need a binomial family"),
        ("x", "poisson", "x", "1,5", "'x' is text.*'1,5'.*C()"),
        ("x", "poisson", "y", "n/a", "'y' is text.*'n/a'"),
    ]:
        with pytest.raises(ValueError, match=message):
            GLMMRegressor(f"y ~ {terms} + (1 | g)", family=family, method=method).fit(
                spoiled(column, value)
            )


def test_bad_shapes():
    data, model = simulate()[1], GLMMRegressor("x + (1 | g)")
    y = data["y"]
    for arguments, message in [
        ((data, y[1:]), "180 rows, but y has 179"),
        ((data, y, y[1:]), "sample_weight has 179"),
        ((data, y, -y), "sample_weight is negative"),
        ((data, y, y * np.nan), "sample_weight holds NaN"),
        ((data, data[["x", "y"]]), "y should be a 1d array"),
        ((data,), "y is None"),
        ((data[:0], y[:0]), "no rows"),
        ((pd.concat([data, data["x"]], axis=1), y), "repeated column names: 'x'"),
        ((data.assign(x=pd.Timestamp("2020")), y), "'x' holds dates"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(*arguments)


def test_numbers_as_text_are_a_factor_only_on_request():
    data = simulate()[1].assign(f=lambda d: (d.index % 3).astype(str))
    assert len(GLMMRegressor("y ~ C(f)").fit(data).coef_) == 2
    with pytest.raises(ValueError, match="'f' is text"):
        GLMMRegressor("y ~ f").fit(data)


def test_bad_new_rows():
    data = spoiled("x", 0.0)
    model = GLMMRegressor("y ~ x + f + offset(log(t)) + (1 | g)", family="poisson").fit(data)
    for rows, message in [
        (data.assign(f=1), "'f' held text at fit"),
        (data.assign(x="a"), "'x' held numbers at fit"),
        (data.assign(x=np.nan), "'x' holds NaN"),
        (data.assign(f=None), "'f' is missing"),
        (data.assign(t=0), "offset"),
        (data.drop(columns="g"), "'g' is not in X"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(rows)
    for options in ({"kind": "mean"}, {"random_effects": "none"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            model.predict(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pqll"}, "Did you mean 'pql'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"family": Poisson}, r"Did you mean Poisson\(\)"),
        ({"link": "logg"}, "Did you mean 'log'"),
        ({"random_distribution": "t"}, "StudentT"),
        ({"alpha": -1}, "'alpha'"),
        ({"tol": np.nan}, "'tol'"),
        ({"max_iter": 0}, "'max_iter'"),
        ({"reml": "no"}, "'reml'"),
        ({"formula": ["x"]}, "'formula'"),
        ({"handle_unknown": "ignore"}, "'handle_unknown'"),
        ({"random_state": "0"}, "random_state"),
        ({"method": GHQ(0)}, "n_points"),
        ({"method": LA1("fast")}, "solver"),
        ({"family": "beta_binomial", "formula": "I(y > 3) ~ x"}, "more than one trial"),
    ],
)
def test_bad_parameters(options, message):
    with pytest.raises(ValueError, match=message):
        GLMMRegressor(**{"formula": "y ~ x + (1 | g)"} | options).fit(simulate()[1])


def test_bad_labels():
    data = simulate()[1]
    for formula, y, message in [
        ("x", data["y"], "Only binary"),
        ("x", data["y"] * 0, "one class"),
        ("trials(n)", data["y"] > 3, "GLMMRegressor"),
    ]:
        with pytest.raises(ValueError, match=message):
            GLMMClassifier(formula).fit(data, y)


LIMITS = r"""
import resource
resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))
import numpy as np, pandas as pd
from skglmm import GLMMRegressor
from skglmm.methods import GHQ, LA1

rng, n = np.random.default_rng(0), 200_000
data = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x")
data = data.assign(y=rng.poisson(2, n), g=np.arange(n) % 20_000, f=np.arange(n) % 900)
data["h"] = rng.integers(15_000, size=n)
data["id"] = "p" + data["g"].astype(str)
for formula, method, words in [
    ("x0 + " * 30_000 + "x1", "la1", "characters"),
    ("(" * 5000 + "x0" + ")" * 5000, "la1", "nest"),
    ("I(" + "x0 + " * 5000 + "1)", "la1", "symbols"),
    ("(" + " + ".join(data.columns[:20]) + ")^20", "la1", "5,000 terms"),
    (" * ".join(data.columns[:20]), "la1", "5,000 terms"),
    (". + (1 | g)", "la1", "(1 | id)"),
    ("C(f) * poly(x0, 3)", "la1", "cells"),
    ("poly(x0, 100000)", "la1", "basis columns"),
    ("(C(f) | g)", "la1", "effects vary"),
    ("(x0 + x1 + x2 | g)", GHQ(100), "nodes"),
    ("(x0 + x1 + x2 + x3 | g)", "ghq", "at most 4"),
    ("(1 | g) + (1 | I(g %% 100))", GHQ(400), "nodes"),
    ("(1 | g) + (1 | h)", "ghq", "not nested"),
    ("(1 | g) + (1 | h)", "qlpl", "dense block"),
    ("(1 | g) + (1 | h)", LA1("exact"), "dense matrix"),
]:
    try:
        GLMMRegressor("y ~ " + formula, family="poisson", method=method).fit(data)
    except ValueError as error:
        assert words in str(error), (words, error)
        print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_limits_are_refused_under_a_memory_cap(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # each BLAS thread reserves address space
    done = subprocess.run([sys.executable, "-c", LIMITS], capture_output=True, text=True)
    assert done.stdout.split() == ["refused"] * 15, done.stderr
