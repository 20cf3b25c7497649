"""Published, glmmTMB and independently computed values; each case names its source."""

import json
from pathlib import Path

import numpy as np
import pytest
from helpers import frame, quiet_fit
from scipy.special import expit

from skglmm import GLMMOrdinalClassifier, GLMMRegressor, families

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference.json").read_text())
TOLERANCE = {"abs": 5e-4, "rel": 2e-3, "se": 0.01, "log_likelihood": 2e-3}
FRAMES = {"fixed": "fixed_effects_", "zero": "zero_effects_"}
FRAMES |= {name: f"{name}_" for name in ("dispersion_effects", "family_parameters", "thresholds")}


def observed(model, case, key, group):
    if group is not None:
        table = model.variance_components_.query("group == @group")
        rows = (table["effect"] == table["other_effect"]) != (key == "covariances")
        return table.loc[rows, "std_error" if key == "variance_se" else "estimate"]
    if key == "mean":
        return (expit if case["family"] == "beta_binomial" else np.exp)(model.intercept_)
    if (name := key.removesuffix("_se")) in FRAMES:
        return getattr(model, FRAMES[name])["estimate" if key == name else "std_error"]
    return getattr(model, key.replace("_se", "_std_error") + "_")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_case(case):
    data = frame(case["data"]).query(case.get("rows", "index >= 0"))
    keys = ("formula", "family", "method", "link", "reml", "random_distribution")
    keys += ("zero_formula", "dispersion_formula")
    options = {key: case[key] for key in keys if key in case}
    if "family_options" in case:
        family = getattr(families, case["family"].title().replace("_", ""))
        options["family"] = family(**case["family_options"])
    kind = GLMMRegressor
    if case["family"] == "ordinal":
        kind, _ = GLMMOrdinalClassifier, options.pop("family")
    model = quiet_fit(kind(**options), data)
    tolerance = TOLERANCE | case.get("tolerance", {})
    assert model.converged_
    for key, value in case["expect"].items():
        bounds = {"atol": tolerance["abs"], "rtol": tolerance["se" if "_se" in key else "rel"]}
        if key == "log_likelihood":
            bounds = {"atol": tolerance[key], "rtol": 0}
        for group, wanted in value.items() if isinstance(value, dict) else [(None, value)]:
            np.testing.assert_allclose(observed(model, case, key, group), wanted, **bounds)
            if key in ("variances", "covariances", "dispersion", "variance_se"):
                # The absolute bound above is wider than some of these are large.
                np.testing.assert_allclose(
                    observed(model, case, key, group), wanted, rtol=0.02, atol=1e-7
                )


def test_poisson_reml_is_glmmtmb(epilepsy):
    formula = "seizures ~ treated + log(age) + (1 | subject)"
    model = GLMMRegressor(formula, family="poisson", reml=True).fit(epilepsy)
    assert model.variance_components_["estimate"][0] == pytest.approx(0.92490147, rel=1e-4)
    assert model.log_likelihood_ == pytest.approx(-701.72182, abs=1e-4)


def test_precision_weights_are_lme4(sleep):
    formula = "reaction ~ days + weights(1 + days %% 3) + (1 | subject)"
    model = GLMMRegressor(formula, reml=True).fit(sleep)
    np.testing.assert_allclose(
        model.fixed_effects_[["estimate", "std_error"]],
        [[249.950702, 9.82491734], [10.677369, 0.81073473]],
        rtol=1e-5,
    )
    assert model.variance_components_["estimate"][0] == pytest.approx(1403.1340, rel=1e-5)
    assert model.dispersion_ == pytest.approx(1640.1827, rel=1e-5)
    assert model.log_likelihood_ == pytest.approx(-894.05853, abs=1e-4)


def test_random_effects_are_lme4(sleep):
    model = GLMMRegressor("reaction ~ days + (days | subject)").fit(sleep)
    modes = [[2.8157890, 9.0755068], [-40.0478549, -8.6441517]]
    np.testing.assert_allclose(model.random_effects_["subject"].loc[[308, 309]], modes, atol=2e-3)
    spread = model.random_effects_std_["subject"].loc[308]
    np.testing.assert_allclose(spread, [11.8728643, 2.2710648], rtol=1e-4)
