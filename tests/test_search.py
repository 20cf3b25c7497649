"""Likelihoods with two maxima, and warnings that must be true."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import quiet_fit, simulate
from scipy import special

from skglmm import GLMMRegressor
from skglmm import exceptions as ex
from skglmm.engine import Laplace


def said(formula, data, category, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        GLMMRegressor(formula, **options).fit(data)
    return " ".join(str(w.message) for w in caught if w.category is category)


@pytest.mark.parametrize("method", ["la1", "la2", "ghq", "pql", "qlpl", "eql", "deql"])
def test_a_slope_whose_covariate_differs_greatly_by_group(method):
    rng, g = np.random.default_rng(23), np.repeat(np.arange(48), 12)
    dose = np.repeat([0, 0, 2, 6, 12, 25, 50, 100], 6)[g]
    share = rng.uniform(-0.2, 0.2, len(g))
    y = rng.normal(0, 6, 48)[g] + rng.normal(0, 0.8, 48)[g] * share * dose
    data = pd.DataFrame({"g": g, "x": dose * (1 + share), "y": y + rng.normal(0, 5, len(g))})
    model = GLMMRegressor("y ~ x + (x | g)", method=method).fit(data)
    covariance = model.variance_components_["estimate"].to_numpy()[[[0, 2], [2, 1]]]
    z, residuals = (
        np.column_stack([np.ones(len(g)), data.x]),
        data.y - model.predict(data, random_effects="zero"),
    )
    v = z @ covariance @ z.T * (g[:, None] == g) + model.dispersion_ * np.eye(len(g))
    deviance = np.linalg.slogdet(2 * np.pi * v)[1] + residuals @ np.linalg.solve(v, residuals)
    assert -deviance / 2 == pytest.approx(-1908.302, abs=0.002)  # lme4; the other is at -1913.89


@pytest.mark.parametrize("within_slope", [2.0, 12.0])
@pytest.mark.parametrize("seed", range(3))
def test_slopes_within_and_between_groups_that_conflict(within_slope, seed):
    """Against a scan of the balanced model's profile likelihood, which has two peaks."""
    rng, q, size = np.random.default_rng(seed), 100, 6
    between, within = rng.normal(0, 1, (q, 1)), rng.normal(0, 0.1, (q, size))
    x, y = between + within, within_slope * within + rng.normal(0, 0.3, (q, size))
    profile = []
    for shrink in np.geomspace(1e-4, 1, 4000):
        a, b = (v - v.mean() - (1 - shrink) * (v.mean(1, keepdims=True) - v.mean()) for v in (x, y))
        squares = (b * b).sum() - (a * b).sum() ** 2 / (a * a).sum()
        profile.append(q * np.log(shrink) - x.size / 2 * (np.log(2 * np.pi * squares / x.size) + 1))
    data = pd.DataFrame({"g": np.repeat(np.arange(q), size), "x": x.ravel(), "y": y.ravel()})
    model = quiet_fit(GLMMRegressor("y ~ x + (1 | g)"), data)
    assert model.log_likelihood_ == pytest.approx(max(profile), abs=1e-3)


@pytest.mark.slow
def test_a_regular_maximum_is_kept_where_laplace_has_a_pole():
    rng, family = np.random.default_rng(2), np.repeat(np.arange(500), np.tile([1, 1, 1, 1, 2], 100))
    site, x = family // 25, rng.normal(size=600)
    mean = 15 - x + rng.normal(0, 2, 20)[site] + rng.normal(0, 1, 500)[family]
    data = pd.DataFrame({"site": site, "family": family, "x": x, "y": rng.gamma(1.5, mean / 1.5)})
    model = GLMMRegressor("y ~ x + (1 | site/family)", family="gamma", link="identity")
    assert quiet_fit(model, data).converged_
    assert model.log_likelihood_ == pytest.approx(-2166.511, abs=0.002)  # glmmTMB


def test_an_ordinary_design_is_searched_once(sleep, monkeypatch):
    evaluate, cold = Laplace.evaluate, []

    def counted(self, x, near=None, slack=0.0):
        cold.append(near is None)
        return evaluate(self, x, near, slack)

    monkeypatch.setattr(Laplace, "evaluate", counted)
    GLMMRegressor("reaction ~ days + (days | subject)").fit(sleep)
    assert sum(cold) == 1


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
