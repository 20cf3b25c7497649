"""Warnings that must be true."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import simulate
from scipy import special

from skglmm import GLMMRegressor
from skglmm import exceptions as ex


def said(formula, data, category, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        GLMMRegressor(formula, **options).fit(data)
    return " ".join(str(w.message) for w in caught if w.category is category)


@pytest.mark.parametrize("seed", range(4))
def test_a_skewed_covariate_is_not_separation(seed):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(20), 10)
    x = rng.lognormal(-2, 2.5, 200)
    y = rng.random(200) < special.expit(3 * x - 0.5 + rng.normal(0, 0.7, 20)[g])
    data = pd.DataFrame({"g": g, "x": x, "y": y, "zeros": rng.poisson(3 * np.exp(-x))})
    assert not said("y ~ x + (1 | g)", data, ex.SeparationWarning, family="binomial")
    assert not said("zeros ~ x + (1 | g)", data, ex.SeparationWarning, family="poisson")


def test_separation_counts_its_rows_and_names_its_coefficients():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(20), 10)
    data = pd.DataFrame({"g": g, "x": rng.normal(size=200), "z": rng.lognormal(-2, 2.5, 200)})
    data["f"] = np.array(list("abcd"))[data.index % 4]
    chance = special.expit(2 * data.z - 1)
    for y, wanted in [
        (data.x > 0.3, "200 rows"),
        (
            (rng.random(200) < chance) & (data.f != "c"),
            "50 rows tend to the edge of their range, so 'f[T.c]' have",
        ),
        (g % 2 == 0, "never varies within a level of 'g'"),
    ]:
        options = {"family": "binomial"}
        assert wanted in said(
            "y ~ x + z + f + (1 | g)", data.assign(y=y), ex.SeparationWarning, **options
        )


def test_a_singular_fit_names_what_is_singular():
    rng, g = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    x, z = np.tile([-1.0, 1], 120), np.tile([-1.0, -1, 1, 1], 60)
    a, b = rng.normal(size=(2, 30))[:, g]
    noise = x * z * np.repeat(rng.normal(size=60), 4)  # moves no effect
    data = pd.DataFrame({"g": g, "x": x + 5, "z": z})
    for y, wanted in [
        (a + b * x + (a + b) * z, "3 effects vary in only 2 dimensions"),
        (a + b * x - b * z, "'x' and 'z' are perfectly correlated"),
    ]:
        assert wanted in said("y ~ (x + z | g)", data.assign(y=y + noise), ex.SingularFitWarning)
    # The variance that is zero is that at the mean of x, not that of the intercept.
    message = said("y ~ (x | g)", data.assign(y=b * x + noise), ex.SingularFitWarning)
    assert "'Intercept' and 'x' are perfectly correlated" in message


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("groups", [30, 400])
def test_what_the_design_cannot_identify(family, groups):
    data = simulate(family, groups=groups)[1]
    data = data.assign(side=np.where(data.x > 0, "l", "r"), arm=data.g % 2, wave=data.index % 6)
    for terms, wanted in [
        ("(0 + side | g) + (1 | g)", "var(side[l] | g), var(side[r] | g), cov("),
        ("(arm | g)", ": var(arm | g), cov(Intercept, arm | g);"),
        ("(0 + side | g) + (1 | g:side)", "var(Intercept | g:side)"),
        ("side + (1 | side) + (1 | g)", ": var(Intercept | side); the fixed effects absorb"),
        ("(0 + C(wave) || g)", "a row's own variance" if family == "gaussian" else None),
        ("arm + (arm || g)", None),
        ("(1 | g) + (1 | g:side)", None),
        ("(x | h) + (x | g)", None),
    ]:
        message = said(f"y ~ {terms}", data, ex.IdentifiabilityWarning, family=family, max_iter=1)
        assert wanted in message if wanted else not message, terms
