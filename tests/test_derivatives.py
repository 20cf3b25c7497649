"""Gradients and Hessians against finite differences."""

import numpy as np
import pytest
from helpers import FAMILIES, LINKS, STRUCTURES, differences, problem_for, simulate
from scipy import special, stats

from skglmm.calculus.special import log_rising
from skglmm.calculus.taylor import derivatives
from skglmm.engine import Laplace, RowLikelihood
from skglmm.engine.laplace.restricted import RestrictedLaplace
from skglmm.engine.laplace.second_order import SecondOrder, correction
from skglmm.methods.ghq.quadrature import Quadrature

pytestmark = pytest.mark.usefixtures("overflow_is_a_value")


def check(objective):
    problem = objective.problem
    x = problem.start + 0.02 * problem.layout.units * np.random.default_rng(0).normal(
        size=len(problem.start)
    )
    point, free = objective.evaluate(x), objective.free
    assert point.is_finite
    slopes = differences(lambda at: objective.evaluate(at, point).value, point.x)
    np.testing.assert_allclose(point.gradient[free], slopes[free], rtol=2e-6, atol=2e-5)
    wanted = -differences(lambda at: objective.evaluate(at, point).gradient, point.x)
    information = objective.information(point)
    # Away from the optimum a diagonal entry may pass through zero, so it alone sets no scale.
    size = np.sqrt(np.maximum(np.abs(wanted.diagonal()), information.diagonal()))
    scale, hessian = np.outer(size, size), objective.hessian(point, information)
    assert (np.abs(hessian - wanted) / scale)[np.ix_(free, free)].max() < 1e-3


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_and_link(family, link):
    # Means near 0.4 are valid under every link; the precision weights keep rows informative.
    formula, data = simulate(family, "(x | g)", link=link, mean=0.4, sd=0.03, slope=0.03, groups=8)
    if family == "gaussian":
        data["y"] = data["mean"] + (data["y"] - data["mean"]) / 20
    elif "binomial" not in family or family == "negative_binomial":
        data["y"], formula = np.rint(data["y"] + 3) / 10, formula + " + weights(n * 10)"
    problem = problem_for(formula, data, family=family, link=link, method="eql")
    problem.start[problem.layout.n_fixed : problem.layout.n_fixed + 3] *= 0.3
    law = problem.family
    check(
        Laplace(
            problem, RowLikelihood(problem, None if law.has_likelihood else law.log_quasi_density)
        )
    )


@pytest.mark.parametrize("terms", [*STRUCTURES.values(), "(x || g)", "(x | g) + (x | c) + (1 | h)"])
@pytest.mark.parametrize("objective", [Laplace, RestrictedLaplace, SecondOrder])
def test_structures_with_weights_and_penalty(objective, terms):
    formula, data = simulate("negative_binomial", terms, groups=12)
    weights = 1 + data.index % 3
    problem = problem_for(formula, data, weights, family="negative_binomial", alpha=0.1)
    check(objective(problem))


@pytest.mark.parametrize("law", ["gamma", "beta"])
@pytest.mark.parametrize("terms", ["(1 | g)", "(1 | g) + (1 | c)"])
@pytest.mark.parametrize("objective", [Laplace, RestrictedLaplace, SecondOrder])
def test_conjugate_laws(objective, terms, law):
    formula, data = simulate("binomial", terms, groups=12)
    check(objective(problem_for(formula, data, family="binomial", random_distribution=law)))


@pytest.mark.parametrize("n_points", [1, 2, 3, 15])
@pytest.mark.parametrize(("terms", "law"), [("(x | g)", "normal"), ("(1 | g)", "gamma")])
def test_quadrature(terms, law, n_points):
    formula, data = simulate("negative_binomial", terms, groups=12)
    formula += " + I(x^2) + I(g %% 2)"
    problem = problem_for(formula, data, family="negative_binomial", random_distribution=law)
    check(Quadrature(problem, n_points))


@pytest.mark.parametrize(("terms", "law"), [("(x | g)", "normal"), ("(1 | g)", "beta")])
def test_general_second_order_form_is_the_single_factor_form(terms, law):
    problem = problem_for(*simulate("binomial", terms), family="binomial", random_distribution=law)
    (modes,) = SecondOrder(problem).modes(problem.start)
    for single, general in zip(
        correction(modes, True), correction(modes, True, dense=True), strict=True
    ):
        np.testing.assert_allclose(single, general, rtol=1e-9, atol=1e-12)
    assert correction(modes)[0] == pytest.approx(correction(modes, dense=True)[0], rel=1e-10)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.exp(x) / (1 + x**2) - np.sqrt(x) * np.log1p(x) + 2.0**x,
        lambda x: special.betaln(x, 2 * x) + special.xlogy(x, x) + np.expm1(-x),
        lambda x: special.ndtr(x) * special.log_ndtr(-x) + special.expit(x) * special.log_expit(x),
        lambda x: np.abs(-x) ** 1.5 + np.clip(x, 0, 9) * np.where(x > 0, x, 0),
    ],
)
def test_taylor_arithmetic(function):
    x = np.array([0.7, 1.3, 2.5])
    exact = derivatives(function, x, 5)
    for order in range(1, 6):
        above, below = (derivatives(function, x + step, 5)[order - 1] for step in (1e-5, -1e-5))
        np.testing.assert_allclose(exact[order], (above - below) / 2e-5, rtol=1e-6, atol=1e-8)


def test_foreign_code_is_differenced():
    x = np.array([-1.0, 0.5])
    np.testing.assert_allclose(
        derivatives(stats.norm.cdf, x, 4), derivatives(special.ndtr, x, 4), atol=1e-6
    )


@pytest.mark.parametrize("c", [-0.04, -1e-9, 0.0, 1e-12, 1e-4, 0.07, 0.09, 3.0, 500.0])
def test_log_rising_is_its_sum(c):
    counts = np.arange(25.0)
    wanted = np.append(0, np.cumsum(np.log1p(c * counts[:-1])))
    np.testing.assert_allclose(log_rising(c, counts), wanted, rtol=1e-11, atol=1e-13)
