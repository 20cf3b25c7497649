import numpy as np
import pytest

from skglmm import GLMMRegressor, datasets
from skglmm.testing import check_family

FORMULA = "I(reaction / 500) ~ days + (1 | subject)"
SLEEP = datasets.load_sleepstudy().frame


def test_conforms():
    assert check_family("beta") is None


def test_matches_glmmtmb():
    """The numbers are from glmmTMB 1.1.5 with beta_family()."""
    model = GLMMRegressor(FORMULA, family="beta").fit(SLEEP)
    wanted = [[-0.0014847064, 0.0841377789], [0.0922016147, 0.0076165058]]
    np.testing.assert_allclose(model.fixed_effects_[["estimate", "std_error"]], wanted, atol=1e-5)
    assert model.variance_components_["estimate"][0] == pytest.approx(0.098452747, rel=1e-4)
    assert 1 / model.dispersion_ - 1 == pytest.approx(49.582184, rel=1e-4)
    assert model.log_likelihood_ == pytest.approx(208.03668, abs=1e-4)


@pytest.mark.parametrize("method", ["la2", "ghq", "pql", "qlpl", "mcem", "eql", "deql"])
def test_every_method_fits_it(method):
    options = {"family": "beta", "link": "probit", "random_state": 0}
    model, laplace = (
        GLMMRegressor(FORMULA, method=m, **options).fit(SLEEP) for m in (method, "la1")
    )
    assert model.converged_
    # Quasi-likelihood is another estimator of the same truth, so compare in standard errors.
    gaps = (model.fixed_effects_ - laplace.fixed_effects_)["estimate"].abs()
    assert (gaps < laplace.fixed_effects_["std_error"]).all()
    assert abs(model.dispersion_ - laplace.dispersion_) < 1.5 * laplace.dispersion_std_error_
