"""Recorded numbers are from lme4 1.1-31, glmmTMB 1.1.5 and car's Anova."""

import numpy as np
import pandas as pd
import pytest
from helpers import CBPP, OWLS, fitted, quiet_fit
from scipy import special, stats

from skglmm import GLMMRegressor
from skglmm.inference import (
    compare,
    confint,
)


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


def test_over_dispersion_is_tested_on_its_boundary_and_bounded_in_its_interval():
    formula = "incidence ~ C(period) + trials(size)"
    small, large = (fitted(formula, "cbpp", family=f) for f in ("binomial", "beta_binomial"))
    row = compare(small, large).loc[1]
    assert row["p_value"] == pytest.approx(stats.chi2.sf(row["statistic"], 1) / 2, rel=1e-9)
    rho = large.dispersion_
    on_logits = stats.norm(special.logit(rho), large.dispersion_std_error_ / (rho * (1 - rho)))
    np.testing.assert_allclose(confint(large).iloc[-1], special.expit(on_logits.interval(0.95)))
