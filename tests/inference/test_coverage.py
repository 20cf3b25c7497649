"""Seeded simulations: intervals cover at their nominal rate."""

import numpy as np
import pytest
from helpers import results, simulate
from scipy import special

from skglmm import GLMMRegressor, inference

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negative_binomial"])
def test_prediction_intervals(family):
    covered = {}
    for seed in range(30):
        formula, data = simulate(family, groups=200, size=8, sd=0.7, seed=seed)
        held_out = data.index % 8 == 0
        model = GLMMRegressor(formula, family=family).fit(data[~held_out & (data["g"] < 100)])
        test = data[held_out]
        for kind, truth in (("mean", test["mean"]), ("observation", test["y"])):
            bounds = model.predict_interval(test, kind=kind)
            inside = truth.between(bounds["lower"], bounds["upper"])
            for is_new, rate in inside.groupby(test["g"] >= 100).mean().items():
                covered.setdefault((kind, is_new), []).append(rate)
    rates = {key: np.mean(values) for key, values in covered.items()}
    print(family, rates)
    for (kind, _), rate in rates.items():
        # 3,000 rows each: three standard errors are 0.012, and a little more within fits.
        assert 0.935 < rate < (0.995 if kind == "observation" and family != "gaussian" else 0.965)


@pytest.mark.parametrize(
    ("family", "link", "centre", "groups"),
    [
        ("poisson", "log", np.log(4), 300),
        ("binomial", "probit", special.ndtri(0.4), 300),
        ("poisson", "log", np.log(4), 45),
    ],
)
def test_qlpl_intervals(family, link, centre, groups):
    truth, covered = np.array([centre, 0.3, 0.25]), []
    for seed in range(300 if groups > 50 else 150):
        formula, data = simulate(family, link=link, groups=groups, size=4, seed=seed)
        if family == "binomial":
            data["y"], data["n"] = (
                np.random.default_rng([1, seed]).random(len(data)) < data["mean"] / 8,
                1,
            )
        model = GLMMRegressor(formula, family=family, link=link, method="qlpl").fit(data)
        estimates, errors = results(model)[:, :3]
        covered.append(np.abs(estimates - truth) < 1.96 * errors)
    rates = np.mean(covered, axis=0)
    print(family, groups, rates)
    assert (np.abs(rates[:2] - 0.95) < 3 * np.sqrt(0.95 * 0.05 / len(covered))).all()
    assert rates[2] > 0.85  # a variance's Wald interval is known to fall short


def test_overdispersion_test_has_its_size_and_power():
    def rejections(family, count):
        fits = (simulate(family, groups=60, seed=seed) for seed in range(count))
        tests = [
            inference.overdispersion_test(GLMMRegressor(f, family="poisson").fit(d), d)
            for f, d in fits
        ]
        return np.mean([test["p_value"] < 0.05 for test in tests])

    assert 0.01 < rejections("poisson", 200) < 0.09
    assert rejections("negative_binomial", 20) == 1
