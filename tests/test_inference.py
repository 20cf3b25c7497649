"""Recorded numbers are from lme4 1.1-31, glmmTMB 1.1.5 and car's Anova."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import METHODS, frame, quiet_fit, simulate
from scipy import special, stats
from scipy.optimize import minimize_scalar

from skglmm import GLMMClassifier, GLMMRegressor, registry
from skglmm.distributions import StudentT
from skglmm.exceptions import ConvergenceWarning
from skglmm.inference import (
    compare,
    confint,
    intraclass_correlation,
    overdispersion_test,
    r_squared,
)
from skglmm.inference.repeats import draw_repeats
from skglmm.methods import LA1, MCEM

CBPP = "incidence ~ C(period) + trials(size) + (1 | herd)"
OWLS = "calls ~ food * parent + offset(log(brood_size)) + (1 | nest)"


def fitted(formula, name, **options):
    return GLMMRegressor(formula, **options).fit(frame(name))


def test_summary_shows_everything_and_escapes_names(sleep):
    sleep["<b>&"] = sleep["days"]
    model = quiet_fit(GLMMRegressor("reaction ~ `<b>&` + (days | subject)", max_iter=2), sleep)
    text, html = model.summary(), model.summary()._repr_html_()
    row = model.variance_components_.iloc[0]
    one_sided = stats.norm.sf(row["estimate"] / row["std_error"])
    for piece in (
        "subject (18)",
        "AIC",
        "Dispersion",
        "did not converge",
        "boundary",
        f"{one_sided:.4f}",
    ):
        assert piece in " ".join(text.split())
        assert piece in html
    assert "<b>&" in text
    assert "<b>" not in html


def test_wald_tests():
    model = fitted(CBPP, "cbpp", family="binomial")
    texts = [
        "C(period)[T.2] - C(period)[T.3] = 0",
        "20e-1 * `C(period)[T.4]` = -(-Intercept - 1)",
        "C(period)[T.2]",
    ]
    matrix = np.array([[0, 1, -1, 0], [-1, 0, 0, 2], [0, 1, 0, 0]])
    estimate = matrix @ model.fixed_effects_["estimate"].to_numpy()
    error = np.sqrt(np.diag(matrix @ model.covariance_.to_numpy() @ matrix.T))
    z = (estimate - [0, 1, 0]) / error
    p = 2 * stats.norm.sf(abs(z))
    np.testing.assert_allclose(
        model.wald_test(texts), np.column_stack([estimate - [0, 1, 0], error, z, p])
    )
    np.testing.assert_allclose(model.wald_test(matrix)["statistic"], estimate / error)
    np.testing.assert_allclose(
        model.wald_test(texts, "bonferroni")["p_value"], np.minimum(3 * p, 1)
    )
    assert p[2] < p[1] < p[0]
    np.testing.assert_allclose(
        model.wald_test(texts, "holm")["p_value"], [p[0], max(2 * p[1], 3 * p[2]), 3 * p[2]]
    )
    for bad in (
        "period = 0",
        "Intercept = 1 = 2",
        "Intercept * Intercept = 0",
        [[1, 0]],
        np.zeros(4),
    ):
        with pytest.raises(ValueError, match="Intercept"):
            model.wald_test(bad)


@pytest.mark.parametrize(
    "coding", ["food", "C(food, contr.sum)", "C(food, contr.treatment('Satiated'))"]
)
def test_anova_is_car_whatever_the_coding(coding):
    table = fitted(OWLS.replace("food", coding), "owls", family="negative_binomial").anova()
    np.testing.assert_allclose(table["statistic"], [36.93732, 0.20773, 0.58851], rtol=1e-3)
    np.testing.assert_allclose(table["p_value"], [1.2199e-09, 0.64855, 0.44300], rtol=1e-2)


def test_residuals_and_criteria_are_r():
    cbpp, owls = (
        fitted(CBPP, "cbpp", family="binomial"),
        fitted(OWLS, "owls", family="negative_binomial"),
    )
    data = frame("cbpp")
    np.testing.assert_allclose(
        cbpp.residuals(data, kind="pearson")[:3], [-1.3398627, 1.0750979, 2.8795976], rtol=1e-4
    )
    np.testing.assert_allclose(
        cbpp.residuals(data, kind="deviance")[:3], [-1.43803307, 0.98872008, 2.35698729], rtol=1e-4
    )
    np.testing.assert_allclose(cbpp.residuals(data), data["incidence"] - cbpp.predict(data))
    np.testing.assert_allclose(
        owls.residuals(frame("owls"), kind="pearson")[:3],
        [-0.36329548, -0.82908989, -0.61474649],
        rtol=1e-4,
    )
    np.testing.assert_allclose([owls.aic_, owls.bic_], [3495.6099, 3521.9815], atol=1e-3)


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "binomial", "gamma", "negative_binomial", "beta_binomial"]
)
def test_quantile_residuals_of_new_groups_are_normal(family):
    formula, data = simulate(family, groups=1500, size=4)
    model = GLMMRegressor(formula, family=family).fit(data[:3000])
    residuals = model.residuals(data[3000::4], kind="quantile", random_state=0)
    assert stats.kstest(residuals, "norm").pvalue > 0.001


def test_wald_and_profile_intervals_are_glmmtmb():
    model = fitted(CBPP, "cbpp", family="binomial")
    wald = [
        [-1.85416931, -0.94289562],
        [-1.59334054, -0.39132405],
        [-1.76886964, -0.48847296],
        [-2.41807402, -0.74255335],
        np.square([0.37244322, 1.10755154]),
    ]
    profile = [
        [-1.9011875, -0.94779057],
        [-1.6167583, -0.4077803],
        [-1.8010015, -0.51155363],
        [-2.5007488, -0.80075813],
        np.exp([-2 * 1.0610506, 2 * 0.095258244]),
    ]
    np.testing.assert_allclose(confint(model), wald, atol=2e-4)
    np.testing.assert_allclose(confint(model, frame("cbpp"), method="profile"), profile, atol=5e-4)
    assert confint(model).index[-1] == "var(Intercept | herd)"


@pytest.mark.parametrize("reml", [False, True])
def test_profile_intervals_are_lme4(reml, sleep):
    model = GLMMRegressor("reaction ~ days + (days | subject)", reml=reml).fit(sleep)
    bounds = confint(model, sleep, method="profile")
    np.testing.assert_allclose(
        bounds[:2], [[237.680695, 265.129515], [7.358653, 13.575919]], rtol=1e-4
    )
    spreads = [[14.381481, 37.716019], [3.801165, 8.753367], [22.898266, 28.857997]]
    np.testing.assert_allclose(bounds.iloc[[2, 3, 5]] ** 0.5, spreads, rtol=5e-4)


@pytest.mark.parametrize("seed", range(6))
def test_profile_near_the_boundary(seed):
    """The bounds of a variance that is zero or nearly, against the dense likelihood."""
    formula, data = simulate("gaussian", groups=10, size=4, sd=0.1, seed=seed)
    model = quiet_fit(
        GLMMRegressor("y ~ 0 + (1 | g)"), data := data.assign(y=data["y"] - data["y"].mean())
    )
    lower, upper = confint(model, data, method="profile").iloc[0]

    def drop(variance):
        shared = variance * np.equal.outer(*[data["g"].to_numpy()] * 2)

        def deviance(noise):
            return -2 * stats.multivariate_normal.logpdf(data["y"], cov=shared + noise * np.eye(40))

        return minimize_scalar(deviance, bounds=(0.01, 2)).fun + 2 * model.log_likelihood_

    assert lower == 0
    assert drop(0) < 3.8415
    assert drop(upper) == pytest.approx(3.8415, abs=0.01)


def test_bootstrap(sleep, capsys):
    model = GLMMRegressor("reaction ~ days + (1 | subject)").fit(sleep)
    bounds = confint(model, sleep, method="bootstrap", n_bootstrap=400, random_state=0, verbose=1)
    assert "400/400 refits, 0 failed" in capsys.readouterr().err
    wald = confint(model)
    assert (
        (np.abs(bounds - wald).max(axis=1) < 0.15 * (wald["upper"] - wald["lower"]))
        .iloc[[0, 1, 3]]
        .all()
    )
    options = {"method": "bootstrap", "n_bootstrap": 30, "random_state": 0}
    pd.testing.assert_frame_equal(
        confint(model, sleep, **options), confint(model, sleep, n_jobs=2, **options)
    )


def test_bootstrap_simulates_each_repeat_of_a_row(sleep):
    weights, formula = 1 + sleep.index % 3, "reaction ~ days + (1 | subject)"
    repeated = sleep.loc[sleep.index.repeat(weights)]
    options = {"method": "bootstrap", "n_bootstrap": 20, "random_state": 0}
    weighted = confint(
        GLMMRegressor(formula).fit(sleep, sample_weight=weights),
        sleep,
        sample_weight=weights,
        **options,
    )
    np.testing.assert_allclose(
        weighted, confint(GLMMRegressor(formula).fit(repeated), repeated, **options), rtol=1e-4
    )


class Flaky(LA1):
    def fit(self, problem):
        fit = super().fit(problem)
        if problem.previous is not None and problem.rng.random() < 0.3:
            fit.converged, fit.advice = False, "Bad luck."
        return fit


def test_bootstrap_warm_starts_and_reports_failed_refits(sleep):
    model = GLMMRegressor("reaction ~ days + (1 | subject)", method=Flaky()).fit(sleep)
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 40 bootstrap refits failed.*Bad luck"):
        bounds = confint(model, sleep, method="bootstrap", n_bootstrap=40, random_state=0)
    assert 4 < bounds.attrs["n_failed"] < 22


def test_compare(sleep):
    none, one, two = (
        GLMMRegressor(f"reaction ~ days{terms}").fit(sleep)
        for terms in ("", " + (1 | subject)", " + (days | subject)")
    )
    table = compare(two, none, one)
    assert list(table.index) == [1, 2, 0]
    np.testing.assert_allclose(
        table.loc[[2, 0], ["aic", "bic"]], [[1802.08, 1814.85], [1763.94, 1783.10]], atol=0.01
    )
    assert table.loc[0, "statistic"] == pytest.approx(42.1393, abs=1e-3)
    assert table.loc[0, "p_value"] == pytest.approx(
        (7.0724e-10 + stats.chi2.sf(42.1393, 1)) / 2, rel=1e-3
    )
    assert table.loc[2, "p_value"] == pytest.approx(
        stats.chi2.sf(table.loc[2, "statistic"], 1) / 2, rel=1e-9, abs=0
    )
    flat = GLMMRegressor("reaction ~ (1 | subject)").fit(sleep)
    row = compare(flat, one).loc[1]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["statistic"], 1), rel=1e-9, abs=0)
    assert np.isnan(
        compare(flat, GLMMRegressor("reaction ~ poly(days, 3)").fit(sleep)).loc[1, "p_value"]
    )


def test_refusals_give_the_reason(sleep, epilepsy):
    formula = "reaction ~ days + (1 | subject)"
    model, restricted = (
        GLMMRegressor(formula).fit(sleep),
        GLMMRegressor(formula, reml=True).fit(sleep),
    )
    pql = GLMMRegressor("seizures ~ (1 | subject)", family="quasi_poisson", method="pql").fit(
        epilepsy
    )
    shuffled = sleep.assign(reaction=sleep["reaction"].to_numpy()[::-1])
    for call, message in [
        (lambda: compare(model, GLMMRegressor(formula).fit(sleep[1:])), "different data"),
        (lambda: compare(model, GLMMRegressor(formula).fit(shuffled)), "different data"),
        (lambda: compare(model, restricted), "REML"),
        (
            lambda: compare(
                restricted, GLMMRegressor("reaction ~ (1 | subject)", reml=True).fit(sleep)
            ),
            "different fixed",
        ),
        (lambda: compare(pql, pql), "no likelihood"),
        (lambda: confint(pql, epilepsy, method="profile"), "no exact likelihood"),
        (lambda: confint(pql, epilepsy, method="bootstrap"), "needs a distribution"),
        (lambda: pql.predict_interval(epilepsy, kind="observation"), "needs a distribution"),
        (lambda: pql.residuals(epilepsy, kind="quantile"), "needs a distribution"),
        (lambda: confint(model, shuffled, method="profile"), "these differ"),
        (lambda: confint(model, method="profile"), "X is needed"),
        (lambda: confint(model, level=95), "between 0 and 1"),
        (lambda: confint(model, parameters="day"), "Did you mean 'days'"),
        (lambda: overdispersion_test(model, sleep), "its own scale"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_shares_of_variance(sleep):
    model = GLMMRegressor("reaction ~ days + (1 | subject)").fit(sleep)
    between, within = model.variance_components_["estimate"][0], model.dispersion_
    fixed = np.var(model.coef_ * sleep["days"])
    assert intraclass_correlation(model, sleep)["subject"] == pytest.approx(
        between / (between + within)
    )
    np.testing.assert_allclose(
        r_squared(model, sleep), np.array([fixed, fixed + between]) / (fixed + between + within)
    )
    herd = 0.412500056  # glmmTMB's variance
    share = intraclass_correlation(fitted(CBPP, "cbpp", family="binomial"), frame("cbpp"))["herd"]
    assert share == pytest.approx(herd / (herd + np.pi**2 / 3), rel=1e-4)


@pytest.mark.parametrize("method", [*METHODS, "gva", "t"])
def test_every_method_gets_the_analyses(method):
    formula, data = simulate("negative_binomial", groups=60)
    options = (
        {"method": MCEM(mc_tol=0.1), "random_distribution": StudentT(20)}
        if method == "t"
        else {"method": method}
    )
    model, laplace = (
        GLMMRegressor(formula, family="negative_binomial", random_state=0, **o).fit(data)
        for o in (options, {})
    )
    analyses = [
        lambda m: m.predict(data, return_std=True),
        lambda m: m.predict_interval(data.assign(g=-1)),
        lambda m: m.score(data),
        lambda m: m.residuals(data, kind="quantile", random_state=0).std(),
        lambda m: m.anova()["statistic"] ** 0.5,
        lambda m: confint(m)[:2],
        lambda m: r_squared(m, data),
        lambda m: overdispersion_test(m, data)["ratio"],
        lambda m: m.sample_y(data, 50, 0).mean(),
    ]
    for analysis in analyses:
        np.testing.assert_allclose(analysis(model), analysis(laplace), rtol=0.25)
    assert np.isfinite(confint(model, data, method="bootstrap", n_bootstrap=2, random_state=0)).all(
        axis=None
    )
    if method in ("la2", "ghq", "eql", "deql", "gva"):
        profiles = [
            confint(m, data, method="profile", parameters="var(Intercept | g)")
            for m in (model, laplace)
        ]
        np.testing.assert_allclose(*profiles, rtol=0.05)


@pytest.fixture
def table():
    rng, data = np.random.default_rng(0), simulate("gaussian", "(x | g)", groups=40)[1]
    n = len(data)
    data = data.assign(t=rng.uniform(1, 9, n), k=rng.integers(1, 5, n), z=rng.normal(size=n))
    data = data.assign(a=rng.choice(list("pqr"), n), b=rng.choice(list("uvw"), n))
    return data.assign(count=rng.poisson(np.exp(data["y"] / 2)), age=rng.integers(20, 70, n))


@pytest.mark.parametrize(
    ("small", "large", "is_nested"),
    [
        ("t", "log(t) + z", False),
        ("t", "poly(t, 2)", True),
        ("k", "C(k)", True),
        ("C(k)", "poly(k, 2) + z + x", False),
        ("I(x + z)", "x + z", True),
        ("abs(x)", "x + z", False),
        ("ns(t, 2)", "ns(t, 4)", True),
        ("ns(t, 3)", "ns(t, 4)", False),
        ("I(age > 40)", "I(age >= 40) + z", False),
        ("I(a == 'p')", "C(a, contr.sum)", True),
        ("a + b", "0 + a:b", True),
        ("x", "x:z + t", False),
        ("x", "0 + x + z + t", False),
        ("offset(log(t))", "z", False),
        ("offset(log(t))", "log(t)", True),
        ("1", "z + offset(t)", False),
        ("weights(t)", "z", False),
        ("weights(t)", "z + weights(t)", True),
        ("(1 | g)", "(0 + a | factor(g))", True),
        ("(x || g)", "(scale(x) | g)", True),
        ("(I(x + 1) || g)", "z + (x || g)", False),
        ("(x | g)", "z + t + (x || g)", False),
        ("(1 | h)", "z + (1 | g)", False),
    ],
)
def test_only_nested_models_are_tested(small, large, is_nested, table):
    fits = [quiet_fit(GLMMRegressor(f"y ~ {terms}"), table) for terms in (small, large)]
    result = compare(*fits)
    assert list(result.index) == [0, 1]
    assert result["p_value"].notna().tolist() == [False, is_nested]
    assert bool(result.attrs["untested"]) != is_nested


def test_nesting_needs_the_same_columns_and_kind_of_likelihood(table):
    def p_value(small, data, **options):
        model = GLMMRegressor(
            "count ~ z + offset(log(t)) + (1 | g)", **{"family": "poisson"} | options
        )
        fits = GLMMRegressor(small, family="poisson").fit(table), quiet_fit(model, data)
        return compare(*fits).loc[1, "p_value"]

    small = "count ~ offset(log(t)) + (1 | g)"
    assert p_value(small, table.sample(frac=1, random_state=0), family="negative_binomial") < 1e-3
    assert np.isnan(p_value(small, table.assign(t=table["t"] ** 2)))
    assert np.isnan(p_value(small, table.assign(g=table.index % 40)))
    assert p_value("count ~ offset(log(t))", table, method="ghq") < 1e-3
    assert np.isnan(p_value("count ~ offset(log(t))", table, method="eql"))


@pytest.mark.parametrize("column", ["t", "x", "k", "g", "z"])
def test_a_refit_refuses_other_data(column, table):
    formula = "count ~ z + offset(log(t)) + weights(k) + (x || g)"
    model = quiet_fit(GLMMRegressor(formula, family="poisson"), table)
    with pytest.raises(ValueError, match="these differ"):
        confint(model, table.assign(**{column: np.roll(table[column], 1)}), method="profile")


def test_contrasts_by_name(table):
    model = GLMMRegressor().fit(table[["x", "z"]].set_axis(["0", "1"], axis=1), table["y"])
    for contrast in (
        "`1` = 0",
        "1 * `1` + 1 = 1",
        {"1": 1},
        pd.Series({"1": 1, "0": 0, "Intercept": 0}),
    ):
        wanted = model.fixed_effects_["statistic"]["1"]
        assert model.wald_test(contrast)["statistic"].iloc[0] == pytest.approx(wanted)
    for contrast, message in (("1 = 0", "backticks"), ({"intercept": 1}, "Did you mean")):
        with pytest.raises(ValueError, match=message):
            model.wald_test(contrast)


@pytest.mark.parametrize(
    ("terms", "term", "without"),
    [
        ("0 + a + {b}", "a", "0 + b"),
        ("0 + a + x", "a", "0 + x"),
        ("a:x + {b}:x", "a:x", "b:x"),
        ("a:C(k) + a:{b}", "a:C(k)", "a:b"),
        ("0 + cr(t, 4) + {b}", "cr(t, 4)", "b"),
    ],
)
@pytest.mark.parametrize("coding", ["b", "C(b, contr.sum)"])
def test_anova_is_the_rise_in_squares_without_the_term(terms, term, without, coding, table):
    full, less = (GLMMRegressor(f"y ~ {t}").fit(table) for t in (terms.format(b=coding), without))
    row = full.anova().loc[term]
    assert row["statistic"] == pytest.approx(
        len(table) * (less.dispersion_ / full.dispersion_ - 1), rel=1e-5
    )
    assert row["df"] == len(full.fixed_effects_) - len(less.fixed_effects_)


def test_shares_under_the_gamma_law(epilepsy):
    options = {"family": "poisson", "random_distribution": "gamma"}
    model = GLMMRegressor("seizures ~ (1 | subject)", **options).fit(epilepsy)
    variance = special.polygamma(1, 1 / model.variance_components_["estimate"][0])
    row = np.log1p(np.exp(-model.intercept_))  # the effects leave the mean as it is
    assert intraclass_correlation(model, epilepsy).iloc[0] == pytest.approx(
        variance / (variance + row)
    )


def test_the_summary_names_the_modelled_class(table):
    model = GLMMClassifier("z").fit(table, np.where(table["y"] > 4, "cured", "relapsed"))
    assert "probability of 'relapsed', against 'cured'" in model.summary()


@pytest.mark.parametrize(
    ("family", "mean", "size"),
    [("gaussian", 3.0, 1.0), ("gamma", 3.0, 0.1), ("poisson", 0.01, 1.0), ("poisson", 1e5, 2.0),
     ("negative_binomial", 2e3, 0.2), ("beta_binomial", 0.3, 20.0), ("beta", 0.2, 1.0)],
)  # fmt: skip
@pytest.mark.usefixtures("overflow_is_a_value")
def test_tallied_repeats_have_the_family_s_moments(family, mean, size):
    own, repeats = registry.resolve("family", family), 10**6
    dispersion = 1.0 if family == "poisson" else 0.2
    rows, y, counts = draw_repeats(
        SimpleNamespace(family=own, dispersion=dispersion),
        *(np.full(300, value) for value in (mean, size, repeats)),
        np.random.default_rng(0),
    )
    assert (np.bincount(rows, counts) == repeats).all()
    variance = own.variance(mean, dispersion, size)
    z = (np.bincount(rows, counts * y) / repeats - mean) / np.sqrt(variance / repeats)
    assert abs(z.mean()) < 0.25
    assert z.std() == pytest.approx(1, abs=0.15)
    assert np.average((y - mean) ** 2, weights=counts) == pytest.approx(variance, rel=0.003)
