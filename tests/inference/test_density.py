import numpy as np
import pytest
from helpers import CBPP, OWLS, fitted, frame, quiet_fit, simulate
from scipy import integrate, special, stats
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skglmm import GLMMClassifier, GLMMRegressor
from skglmm.distributions import StudentT
from skglmm.metrics import log_score


def test_known_groups_have_the_familys_density():
    owls, cbpp = frame("owls"), frame("cbpp")
    model = fitted(OWLS, "owls", family="poisson")
    wanted = stats.poisson.logpmf(owls["calls"], model.predict(owls))
    np.testing.assert_allclose(model.predict_log_density(owls), wanted)
    model = fitted(CBPP, "cbpp", family="binomial")
    wanted = stats.binom.logpmf(cbpp["incidence"], cbpp["size"], model.predict(cbpp) / cbpp["size"])
    np.testing.assert_allclose(model.predict_log_density(cbpp), wanted)


@pytest.mark.parametrize("noise", [1.0, 1e-5])
def test_a_new_linear_group_is_normal_however_narrow_or_far_out(noise):
    formula, data = simulate("gaussian", "(x | g) + (1 | c)")
    data["y"] = data["mean"] + noise * (data["y"] - data["mean"])
    model = quiet_fit(GLMMRegressor(formula), data)
    rows = data[:5].assign(g=-1, c=-1, y=[4.0, 5.0, 0.0, 40.0, -3000.0])
    own = model.variance_components_.set_index(["group", "effect", "other_effect"])["estimate"]
    variance = model.dispersion_ + own["c"].sum() + own["g", "Intercept", "Intercept"]
    variance += 2 * rows["x"] * own["g", "Intercept", "x"] + rows["x"] ** 2 * own["g", "x", "x"]
    wanted = stats.norm.logpdf(rows["y"], model.predict(rows), np.sqrt(variance))
    np.testing.assert_allclose(model.predict_log_density(rows), wanted, rtol=1e-7)


def test_a_new_group_of_counts_matches_quadrature():
    formula, data = simulate("poisson", sd=1.5)
    model = GLMMRegressor(formula, family="poisson").fit(data)
    rows = data[:4].assign(g=-1, y=[0, 3, 200, 50_000])
    sd, grid = model.variance_components_["sd_or_corr"][0], np.linspace(-15, 15, 300_001)
    logs = stats.poisson.logpmf(
        rows[["y"]], np.exp(model.predict(rows, kind="link")[:, None] + grid)
    ) + stats.norm.logpdf(grid, 0, sd)
    wanted = special.logsumexp(logs, axis=1) + np.log(1e-4)
    np.testing.assert_allclose(model.predict_log_density(rows), wanted, rtol=1e-7)
    at_zero = stats.poisson.logpmf(rows["y"], model.predict(rows, random_effects="zero"))
    model.set_params(handle_unknown="zero")
    np.testing.assert_allclose(model.predict_log_density(rows), at_zero)


def test_gamma_effects_give_the_negative_binomial():
    formula, data = simulate("poisson")
    model = GLMMRegressor(formula, family="poisson", random_distribution="gamma").fit(data)
    rows = data[:4].assign(g=-1, y=[0, 3, 20, 300])
    shape, mean = 1 / model.variance_components_["estimate"][0], model.predict(rows)
    wanted = stats.nbinom.logpmf(rows["y"], shape, shape / (shape + mean))
    np.testing.assert_allclose(model.predict_log_density(rows), wanted, rtol=1e-6)


def test_two_t_terms_match_nested_quadrature():
    formula, data = simulate("poisson", "(1 | g) + (1 | c)")
    options = {"random_distribution": StudentT(5), "method": "mcem", "random_state": 0}
    model = quiet_fit(GLMMRegressor(formula, family="poisson", **options), data)
    rows = data[:3].assign(g=[-1, -1, 0], c=[-1, 0, -1], y=9)
    scales, grid = model.variance_components_["sd_or_corr"], np.linspace(-30, 30, 6001)
    g, c = (stats.t.pdf(grid, 5, scale=scale) for scale in scales)
    laws = np.array([np.convolve(g, c, "same") * 0.01, g, c])
    chances = stats.poisson.pmf(9, np.exp(model.predict(rows, kind="link")[:, None] + grid))
    wanted = np.log(integrate.trapezoid(chances * laws, grid))
    np.testing.assert_allclose(model.predict_log_density(rows), wanted, atol=1e-3)


def test_a_classifier_gives_the_log_of_its_probability():
    data = frame("contraception")
    model = GLMMClassifier("use ~ urban + (urban | district)").fit(data[data["district"] < 40])
    own = np.searchsorted(model.classes_, data["use"])
    wanted = np.log(model.predict_proba(data)[np.arange(len(data)), own])
    np.testing.assert_allclose(model.predict_log_density(data), wanted, rtol=1e-7)


def test_a_quasi_family_is_refused():
    model = fitted(OWLS, "owls", family="quasi_poisson", method="pql")
    with pytest.raises(ValueError, match="log density needs a distribution"):
        log_score(model, frame("owls"))


@pytest.mark.parametrize("folds", [KFold(3, shuffle=True, random_state=0), GroupKFold(3)])
def test_a_search_chooses_the_family(folds):
    owls = frame("owls")
    pipeline = make_pipeline(FunctionTransformer(), GLMMRegressor(OWLS))
    grid = {"glmmregressor__family": ["poisson", "negative_binomial"]}
    search = GridSearchCV(
        pipeline,
        grid,
        scoring=log_score,
        cv=list(
            folds.split(owls, groups=owls["nest"])
            if isinstance(folds, GroupKFold)
            else folds.split(owls)
        ),
    )
    search.fit(owls)
    assert search.best_params_ == {"glmmregressor__family": "negative_binomial"}
    assert log_score(search, owls) == search.best_estimator_[-1].predict_log_density(owls).mean()


def test_the_score_takes_weights_with_and_without_routing():
    owls, model = frame("owls"), GLMMRegressor(OWLS, family="poisson")
    weights = np.arange(len(owls)) % 3
    folds = [(np.arange(0, len(owls), 2), np.arange(1, len(owls), 2))]
    own = model.fit(owls[::2], sample_weight=weights[::2]).predict_log_density(owls[1::2])
    wanted = pytest.approx(np.average(own, weights=weights[1::2]))
    search = GridSearchCV(model, {}, scoring={"log": log_score}, refit=False, cv=folds)
    assert search.fit(owls, sample_weight=weights).cv_results_["mean_test_log"][0] == wanted
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True)
        found = cross_validate(
            model, owls, scoring=log_score, cv=folds, params={"sample_weight": weights}
        )
    assert found["test_score"][0] == wanted
