import numpy as np
import pytest

from skglmm import GLMMRegressor, datasets
from skglmm.testing import check_method


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_conforms(family):
    assert check_method("gva", family) is None


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("epilepsy", "seizures ~ treated + log(baseline) + (1 | subject)", "poisson"),
        ("epilepsy", "seizures ~ treated + (0 + period | subject)", "negative_binomial"),
        ("cbpp", "incidence ~ C(period) + trials(size) + (1 | herd)", "binomial"),
    ],
)
def test_the_bound_is_just_below_quadrature(name, formula, family):
    data = getattr(datasets, f"load_{name}")().frame
    bound, exact = (
        GLMMRegressor(formula, family=family, method=m).fit(data) for m in ("gva", "ghq")
    )
    assert 0 < exact.log_likelihood_ - bound.log_likelihood_ < 0.5
    for table in ("fixed_effects_", "variance_components_"):
        ours, wanted = getattr(bound, table), getattr(exact, table)
        assert (np.abs(ours["estimate"] - wanted["estimate"]) < 0.1 * wanted["std_error"]).all()
        np.testing.assert_allclose(ours["std_error"], wanted["std_error"], rtol=0.05)


def test_the_bound_is_tight_for_a_linear_model():
    sleep = datasets.load_sleepstudy().frame
    model = GLMMRegressor("reaction ~ days + (1 | subject)", method="gva").fit(sleep)
    assert model.log_likelihood_ == pytest.approx(-897.039, abs=1e-3)  # lme4's
    with pytest.raises(ValueError, match="at most 1 effects"):
        model.set_params(formula="reaction ~ (days | subject)").fit(sleep)
