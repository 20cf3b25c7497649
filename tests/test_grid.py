"""Every method × family × structure × law: it recovers the truth, or is refused."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import FAMILIES, METHODS, STRUCTURES, quiet_fit, results, simulate
from scipy.special import logit

from skglmm import GLMMRegressor, registry
from skglmm._taylor import derivatives
from skglmm.distributions import StudentT
from skglmm.methods import MCEM

# Written out from the methods' definitions, independently of their declarations.
LAWS = dict.fromkeys(["la1", "la2", "ghq", "deql"], ("normal", "gamma", "beta"))
LAWS |= dict.fromkeys(["pql", "qlpl", "eql"], ("normal",)) | {"mcem": ("normal", "student_t")}
QUASI = ("pql", "qlpl", "eql", "deql")
REML = ("la1", "pql", "qlpl", "eql")

COMPONENT = {"normal": 0.2, "student_t": 0.2, "gamma": 0.2, "beta": 0.05}
DRAWS = {
    "normal": lambda rng, count: rng.normal(0, 0.2**0.5, count),
    "student_t": lambda rng, count: rng.standard_t(6, count) * 0.2**0.5,
    "gamma": lambda rng, count: np.log(rng.gamma(5, 0.2, count)),
    "beta": lambda rng, count: logit(rng.beta(10, 10, count)),
}


def is_supported(method, family, structure, law):
    return (
        law in LAWS[method]
        and (method in QUASI or not family.startswith("quasi"))
        and not (method == "ghq" and structure in ("nested", "crossed"))
        and not (law in ("gamma", "beta") and structure == "slopes")
    )


def least_errors(model, structure, truth, law):
    """The spread of a balanced design's variance estimates. Wald errors shrink near zero."""
    mean, slope = derivatives(model.link.inverse, truth[:1], 1)
    size = 8.0 if model.family.takes_trials else 1.0
    row = (model.family.variance(mean, truth[-1], size) / slope**2)[0] / (4 if law == "beta" else 1)
    levels = {
        "none": [],
        "intercept": [40],
        "slopes": [40] * 3,
        "nested": [14, 40],
        "crossed": [40, 20],
    }
    levels = np.array(levels[structure])
    components = (truth[2:-1] + row * levels / 200) * np.sqrt(2 / levels)
    return np.array([0, 0, *components, truth[-1] * np.sqrt(2 / 200)])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "family"), list(product(METHODS, FAMILIES)))
def test_grid(method, family, monkeypatch):
    takes_trials = registry.resolve("family", family).takes_trials
    link = "probit" if method == "qlpl" and takes_trials else None
    for structure, law in product(STRUCTURES, DRAWS):
        formula, data = simulate(
            family, STRUCTURES[structure], link=link, groups=40, size=5, draw=DRAWS[law], seed=1
        )
        model = GLMMRegressor(
            formula, family=family, link=link, random_state=0,
            method=MCEM(n_samples=200, max_samples=400, mc_tol=0.3) if method == "mcem" else method,
            random_distribution=StudentT(6) if law == "student_t" else law,
        )  # fmt: skip
        if not is_supported(method, family, structure, law):
            with (
                monkeypatch.context() as patch,
                pytest.raises(ValueError, match=f"method='{method}'") as refusal,
            ):
                patch.setattr("skglmm.model.fitting.pose", None)  # before any fitting
                model.fit(data)
            able = {other for other in METHODS if is_supported(other, family, structure, law)}
            named = set(re.findall(r"\w+", str(refusal.value).partition("this model")[2])) & set(
                METHODS
            )
            assert named | {"qlpl"} == able | {"qlpl"}
            continue
        assert quiet_fit(model, data).converged_, (structure, law)
        c = COMPONENT[law]
        components = {"none": [], "intercept": [c], "slopes": [c, c / 4, 0]}.get(structure, [c, c])
        centre = model._model.link.link(0.4 if takes_trials else 4.0)
        truth = np.array([centre, 0.3, *components, FAMILIES[family]])
        estimates, errors = results(model)
        errors = np.fmax(errors, least_errors(model._model, structure, truth, law))
        bias = np.zeros(len(truth))
        if method in ("pql", "eql", "deql"):
            bias[2:] = 0.2 * truth[2:]
        assert (np.abs(estimates - truth) <= 4 * errors + bias).all(), (
            structure,
            law,
            estimates,
            errors,
        )


@pytest.mark.parametrize("method", METHODS)
def test_reml_and_links(method):
    formula, data = simulate()
    model = GLMMRegressor(formula, family="poisson", method=method, reml=True)
    if method in REML:
        restricted = results(model.fit(data))[0, 2]
        assert restricted > results(model.set_params(reml=False).fit(data))[0, 2]
    else:
        with pytest.raises(ValueError, match="reml=True.*la1, pql, qlpl, eql"):
            model.fit(data)
    if method == "qlpl":
        with pytest.raises(ValueError, match="log, probit, identity, not link='sqrt'"):
            model.set_params(link="sqrt").fit(data)


def test_the_documented_table_is_the_declared_one():
    page = (Path(__file__).parents[1] / "docs" / "methods.md").read_text(encoding="utf-8")
    for name in METHODS:
        method = registry.resolve("method", name)
        cells = [
            f"`{name}`",
            "with a likelihood" if method.needs_likelihood else "all",
            ", ".join(method.links or ["all"]),
            f"one factor, up to {method.max_effects} effects" if method.max_factors else "any",
            ", ".join(method.laws).replace("student_t", "Student t"),
            "yes" if method.supports_reml else "no",
        ]
        assert f"| {' | '.join(cells)} |" in page
