"""The families with further parameters, against SciPy's laws and plain sums."""

import numpy as np
import pytest
from scipy import special, stats

from skglmm import families, links
from skglmm.calculus.compound import compound_cdf, log_compound_series

Y, MEAN = np.array([1.0, 2.0, 9.0]), np.array([0.3, 4.0, 7.0])
NB, NB1 = stats.nbinom(2, 1 / (1 + MEAN / 2)), stats.nbinom(2 * MEAN, 1 / 1.5)


@pytest.mark.parametrize(
    ("family", "law", "is_truncated"),
    [
        (families.NegativeBinomial1(), NB1, False),
        (families.TruncatedNegativeBinomial(), NB, True),
        (families.TruncatedPoisson(), stats.poisson(MEAN), True),
    ],
)
def test_counts_are_scipy_s(family, law, is_truncated):
    row = MEAN, 1.0 if family.dispersion_kind == "fixed" else 0.5, 1.0
    kept = law.sf(0) if is_truncated else 1.0
    np.testing.assert_allclose(np.exp(family.log_density(Y, *row)), law.pmf(Y) / kept)
    np.testing.assert_allclose(family.cdf(Y, *row), 1 - law.sf(Y) / kept)
    np.testing.assert_allclose(family.response_mean(*row), MEAN / kept)


@pytest.mark.parametrize("df", [0.5, 3.0, 40.0, 1e5, np.inf])
def test_student_t_is_scipy_s(df):
    wanted = (stats.t(df, MEAN, 1.5) if df < np.inf else stats.norm(MEAN, 1.5)).logpdf(Y)
    np.testing.assert_allclose(families.StudentT(df).log_density(Y, MEAN, 4.5, 2.0), wanted, 1e-9)


@pytest.mark.parametrize("shape", [0.001, 0.05, 1.0, 20.0, 999.0])
@pytest.mark.parametrize("centre", [1e-8, 0.1, 5.0, 100.0, 3000.0])
def test_strided_sums_are_the_whole_sums(shape, centre):
    z, j = np.log(centre) * (1 + shape) + shape * np.log(shape), np.arange(1, 9000.0)
    whole = special.logsumexp(j * z - special.gammaln(j + 1) - special.gammaln(j * shape))
    assert log_compound_series(np.array([z]), shape) == pytest.approx(whole, rel=1e-11)
    x = 1.01 * centre * shape
    whole = np.exp(-centre) + stats.poisson.pmf(j, centre) @ special.gammainc(j * shape, x)
    assert compound_cdf(np.array([x]), centre, shape) == pytest.approx(whole, abs=1e-10)


def test_tweedie_of_power_one_and_a_half_is_a_bessel_law():
    rate, scale = 2 * MEAN**0.5 / 0.7, 0.7 * MEAN**0.5 / 2
    root = np.sqrt(rate * Y / scale)
    wanted = np.exp(-rate - Y / scale) * root / Y * special.iv(1, 2 * root)
    family = families.Tweedie(1.5)
    np.testing.assert_allclose(np.exp(family.log_density(Y, MEAN, 0.7, 1.0)), wanted)
    np.testing.assert_allclose(family.log_density(0 * Y, MEAN, 0.7, 1.0), -rate)


def test_a_truncated_draw_is_quick_when_zeros_are_nearly_sure():
    mean, rng = np.repeat([1e-12, 0.05], 20_000), np.random.default_rng(0)
    tiny, small = families.TruncatedPoisson().sample(mean, 1.0, 1.0, rng).reshape(2, -1)
    assert (tiny == 1).all()
    assert small.mean() == pytest.approx(0.05 / -np.expm1(-0.05), abs=0.004)


@pytest.mark.parametrize("name", ["NegativeBinomial", "BetaBinomial", "NegativeBinomial1"])
def test_each_row_may_have_its_own_dispersion(name):
    family, y, mean = getattr(families, name)(), np.full(3, 0.25), np.full(3, 0.4)
    dispersions = np.array([1e-14, 0.01, 0.6])
    wanted = [family.cdf(y[:1], mean[:1], own, 8.0)[0] for own in dispersions]
    np.testing.assert_allclose(family.cdf(y, mean, dispersions, 8.0), wanted, rtol=1e-7)
    draws = family.sample(np.tile(mean, (40_000, 1)), dispersions, 8.0, np.random.default_rng(0))
    np.testing.assert_allclose(draws.var(0), family.variance(mean, dispersions, 8.0), rtol=0.05)


@pytest.mark.parametrize("base", [families.Poisson(), families.TruncatedPoisson()])
def test_extra_zeros_make_a_law(base):
    family, y = families.WithZeros(base).given(zero=-0.5), np.arange(80.0)
    chances = np.exp(family.log_density(y, 2.0, 1.0, 1.0))
    assert chances[0] == pytest.approx(
        special.expit(-0.5) + special.expit(0.5) * np.exp(-2) * base.has_zeros
    )
    np.testing.assert_allclose(family.cdf(y, 2.0, 1.0, 1.0), chances.cumsum())
    mean = family.response_mean(2.0, 1.0, 1.0)
    moments = [1, mean, family.variance(2.0, 1.0, 1.0) + mean**2]
    np.testing.assert_allclose(y ** np.c_[:3] @ chances, moments)


@pytest.mark.parametrize(
    ("link", "law"),
    [(links.Logit, stats.logistic), (links.Probit, stats.norm), (links.CLogLog, stats.gumbel_l)],
)
def test_classes_keep_their_digits_in_both_tails(link, law):
    cuts = np.array([-1.0, 0.0, 1.5])
    family = families.Ordinal(link()).given(n_thresholds=3, thresholds=cuts)
    edges = np.r_[-np.inf, cuts, np.inf]
    low, high = (family.chances(np.array([at]))[:, 0] for at in (-4.0, 25.0))
    np.testing.assert_allclose(low, -np.diff(law.sf(edges + 4)), rtol=1e-10)
    np.testing.assert_allclose(high, np.diff(law.cdf(edges - 25)), rtol=1e-10)
