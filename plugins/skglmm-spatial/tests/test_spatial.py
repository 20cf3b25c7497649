import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from skglmm_spatial import Matern
from sklearn.gaussian_process import kernels

from skglmm import GLMMRegressor, inference
from skglmm.testing import check_covariance

PLACE = ["east", "north"]


def field(count=120, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(0, 10, (count, 2)), columns=PLACE)
    effects = np.linalg.cholesky(kernels.Matern(2.0, nu=1.0)(data)) @ rng.normal(size=count)
    return data.assign(y=effects + rng.normal(1, 0.4, count), n=rng.poisson(np.exp(1 + effects)))


DATA = field()


def covariance(data, variance, reach, nu):
    return variance * kernels.Matern(reach, nu=nu)(data[PLACE])


@pytest.mark.parametrize("structure", ["matern", Matern(0.5), Matern(2.5)])
def test_conforms(structure):
    assert check_covariance(structure) is None


@pytest.mark.parametrize("count", [20, 300])
@pytest.mark.parametrize("nu", [0.1, 0.5, 1.3, 10.0])
def test_is_scikit_learns_kernel(count, nu):
    places = field(count)[PLACE].to_numpy().T
    own = Matern().correlation(places[:, :, None], places[:, None], 1.7, nu)
    wanted = kernels.Matern(1.7, nu=nu)(places.T)
    np.testing.assert_allclose(own, wanted, rtol=0, atol=1e-12)


def test_finds_the_maximum_of_the_dense_likelihood():
    model = GLMMRegressor("y ~ matern(east + north | 1)").fit(DATA)

    def likelihood(values):
        total = covariance(DATA, *values[1:4]) + values[4] * np.eye(len(DATA))
        return stats.multivariate_normal(np.full(len(DATA), values[0]), total).logpdf(DATA["y"])

    own = np.r_[model.intercept_, model.variance_components_["estimate"], model.dispersion_]
    assert model.log_likelihood_ == pytest.approx(likelihood(own), abs=1e-6)
    np.testing.assert_allclose(optimize.approx_fprime(own, likelihood, 1e-7), 0, atol=2e-3)


def test_predicts_new_places_by_kriging():
    model = GLMMRegressor("y ~ matern(east + north | 1, smoothness=1.5)").fit(DATA)
    model, new, n = pickle.loads(pickle.dumps(model)), field(7, seed=1), len(DATA)
    whole = covariance(pd.concat([DATA, new]), *model.variance_components_["estimate"], 1.5)
    weights = np.linalg.solve(whole[:n, :n] + model.dispersion_ * np.eye(n), whole[:n, n:]).T
    mean, sd = model.predict(new, return_std=True)
    wanted = model.intercept_ + weights @ (DATA["y"] - model.intercept_)
    np.testing.assert_allclose(mean, wanted, atol=1e-7)
    at_known_parameters = np.sqrt((whole[n:, n:] - weights @ whole[:n, n:]).diagonal())
    assert (sd > at_known_parameters).all() and (sd < 1.1 * at_known_parameters).all()


def test_counts_match_glmmtmb():
    """The number is from glmmTMB 1.1.5 with mat(numFactor(east, north) + 0 | all)."""
    model = GLMMRegressor("n ~ matern(east + north | 1)", family="poisson").fit(DATA)
    assert model.log_likelihood_ == pytest.approx(-216.6184056, abs=1e-4)


def test_a_given_smoothness_is_tested_against_a_free_one():
    fits = [
        GLMMRegressor(f"y ~ matern(east + north | 1{held})").fit(DATA)
        for held in (", smoothness=0.5", "")
    ]
    statistic, p_value = inference.compare(*fits).loc[1, ["statistic", "p_value"]]
    assert p_value == pytest.approx(stats.chi2.sf(statistic, 1))


@pytest.mark.parametrize(
    "term, count, message",
    [
        ("matern(east + north | 1)", 3001, "3,001 distinct sites.*limit is 3,000"),
        ("matern(east | 1)", 10, "a sum of 2 variables"),
        ("matern(east + north | 1, smoothness=0)", 10, "smoothness of matern"),
    ],
)
def test_refusals(term, count, message):
    data = pd.DataFrame(np.random.default_rng(0).random((count, 3)), columns=[*PLACE, "y"])
    with pytest.raises(ValueError, match=message):
        GLMMRegressor(f"y ~ {term}").fit(data)
