"""Conformance checks of a method."""

import pickle
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from .. import registry
from ..distributions import StudentT
from ..estimators import GLMMRegressor
from ..exceptions import ConvergenceWarning
from ..families import Family
from ..links import Identity, Log
from ..methods import Method
from .assertions import check_copies, check_recovery, close, estimates_of, quiet_fit, require
from .cases import SD, Case, make_problem, simulate, typical_row

_WIDE_SCALES = {
    "gamma": 1.1,
    "beta": 1.6,
}  # at which the laws of the effects are easy to tell apart


def check_method(method: str | Method, family: str | Family = "poisson") -> None:
    """Check a method on simulated data, where every sound method is close to LA1.

    It must recover the truth, with estimates, standard errors and a log-likelihood near LA1's;
    reduce to the GLM without random terms; honour weights, offsets and ``max_iter``; repeat
    itself; and survive ``clone`` and pickling. Then each thing that it declares is tried: slopes,
    several factors, laws, links, families without a likelihood, REML, ``alpha``, a family's
    further parameters and formulas, and `objective`.

    Parameters
    ----------
    method : str or Method
    family : str or Family, default="poisson"
        One that the method supports, with a likelihood.

    Raises
    ------
    AssertionError
        Naming the first thing that is wrong.

    Examples
    --------
    >>> check_method("la2")
    """
    trial = _Trial(registry.resolve("method", method), registry.resolve("family", family))
    check_copies(trial.method)
    trial.check_estimates()
    trial.check_rows()
    trial.check_stopping()
    trial.check_structures()
    trial.check_laws()
    trial.check_links_and_families()
    if trial.method.supports_reml:
        trial.check_reml()
    if trial.method.supports_alpha:
        trial.check_alpha()
    trial.check_further_parameters()
    trial.check_covariances()
    trial.check_objective()


class _Trial:
    def __init__(self, method: Method, family: Family) -> None:
        self.method, self.family = method, family
        allowed = method.links or [family.default_link]
        name = family.default_link if family.default_link in allowed else allowed[0]
        if family.takes_trials and family.default_link not in allowed and "probit" in allowed:
            name = "probit"
        self.link = registry.resolve("link", name)
        self.unit = typical_row(family, self.link).unit
        self.case = simulate(family, self.link, 120, 10, 0)
        self.model = GLMMRegressor(
            self.case.formula, family=family, link=name, method=method, random_state=0
        )
        self.fit = quiet_fit(self.model, self.case.data)

    def _beside(
        self, case: Case, claim: str, peer: str = "la1", weights: Any = None, **parameters: Any
    ) -> tuple[GLMMRegressor, GLMMRegressor]:
        """Its fit and the peer's, which must be close."""
        parameters["formula"] = case.formula
        other = quiet_fit(self.model, case.data, weights, **parameters, method=peer)
        try:
            own = quiet_fit(self.model, case.data, weights, **parameters)
        except Exception as error:
            raise AssertionError(f"{claim}, but it raised {error!r}.") from error
        got, wanted = estimates_of(own), estimates_of(other)
        got.loc["dispersion"] = own.dispersion_, own.dispersion_std_error_
        wanted.loc["dispersion"] = other.dispersion_, other.dispersion_std_error_
        # A less efficient method may differ by chance, as far as its own errors say.
        excess = np.sqrt(
            (got["std_error"] ** 2 - wanted["std_error"] ** 2).clip(0, wanted["std_error"] ** 2)
        )
        allowed = (1.5 * wanted["std_error"] + 2 * excess.fillna(0)).fillna(np.inf)
        gaps = (got["estimate"] - wanted["estimate"]).abs()
        table = pd.DataFrame({"got": got["estimate"], peer: wanted["estimate"], "allowed": allowed})
        require(own.converged_, f"{claim}, but it did not converge.")
        require(
            gaps <= allowed, f"{claim}; these are too far from {peer}'s:\n{table[gaps > allowed]}"
        )
        return own, other

    def check_estimates(self) -> None:
        fit, data = self.fit, self.case.data
        check_recovery(fit, self.case.truth, self.unit)
        again, laplace = self._beside(self.case, "It must estimate coefficients and variances")
        ratios = estimates_of(fit)["std_error"] / estimates_of(laplace)["std_error"]
        require(
            np.abs(np.log(ratios)) < [0.25, 0.25, 0.5],
            f"Standard errors must be near LA1's on easy data; the ratios are {ratios.tolist()}.",
        )
        # A quasi-likelihood differs from the likelihood by its own constants.
        share = 0.002 if self.method.needs_likelihood else 0.01
        require(
            not abs(fit.log_likelihood_ / laplace.log_likelihood_ - 1) > share,
            f"The log-likelihood must be NaN or include every constant: got {fit.log_likelihood_}, "
            f"near {laplace.log_likelihood_} expected.",
        )
        require(
            again.predict(data) == fit.predict(data),
            "The same random_state must give the same fit.",
        )
        require(
            pickle.loads(pickle.dumps(fit)).summary() == fit.summary(),
            "A fit must survive pickling.",
        )

    def _agree(self, a: GLMMRegressor, b: GLMMRegressor, message: str, shift: float = 0.0) -> None:
        gap = (estimates_of(a) - estimates_of(b))["estimate"]
        gap["x"] += shift
        errors = estimates_of(self.fit)["std_error"][gap.index]
        require(np.abs(gap) < 0.1 * errors, f"{message}; the estimates differ by {gap.tolist()}.")

    def check_rows(self) -> None:
        model, (formula, data, _) = self.model, self.case
        weights = np.where(data["y"] > data["y"].median(), 3, 1)
        repeated = quiet_fit(model, data.loc[data.index.repeat(weights)])
        self._agree(
            quiet_fit(model, data, weights), repeated, "sample_weight must equal repeated rows"
        )
        shift = 0.2 * self.unit
        shifted = quiet_fit(model, data, formula=f"{formula} + offset({shift} * x)")
        self._agree(shifted, self.fit, "An offset must be honoured", shift)
        glm = clone(model).set_params(formula=formula.replace("(1 | g)", "1"))
        fits = quiet_fit(glm, data), quiet_fit(glm, data, method="la1")
        self._agree(*fits, "Without random terms it must fit the GLM")

    def check_stopping(self) -> None:
        if self.fit.n_iter_ <= 2:
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stopped = clone(self.model).set_params(max_iter=1).fit(self.case.data)
        said = any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
        require(
            said and not stopped.converged_,
            "A fit that max_iter cuts short must not claim convergence.",
        )

    def check_structures(self) -> None:
        for limit, terms, what in [
            ("max_effects", "(x | g)", "correlated slopes"),
            ("max_factors", "(1 | h) + (1 | g)", "nested factors"),
            ("max_factors", "(1 | g) + (1 | c)", "crossed factors"),
        ]:
            if getattr(self.method, limit) not in (0, 1):
                case = simulate(self.family, self.link, 90, 8, 1, terms)
                self._beside(case, f"It must fit {what}, or set {limit} = 1")
        if self.method.max_nested_intercepts > 1:
            case = simulate(self.family, self.link, 90, 8, 1, "(1 | h) + (1 | g)")
            self._beside(case, "It must fit nested factors, or set max_nested_intercepts = 0")

    def check_laws(self) -> None:
        scales = _WIDE_SCALES if self.link.name in ("log", "logit", "identity") else {}
        for name in [name for name in self.method.laws if name != "normal"]:
            is_t = name == "student_t"
            law = StudentT(3.0) if is_t else registry.resolve("random_distribution", name)
            size = scales.get(name, SD)
            case = simulate(
                self.family,
                self.link,
                200,
                10,
                2,
                quantile=partial(law.quantile, scale=size),
            )
            claim = f"It must fit the {name} law, or leave it out of laws"
            if not is_t:
                self._beside(case, claim, random_distribution=law)
                continue
            estimate, error = estimates_of(
                quiet_fit(self.model, case.data, random_distribution=law)
            ).iloc[2]
            require(
                abs(estimate - case.truth[2]) < 2 * error,
                f"{claim}; its squared scale is {estimate}, not {case.truth[2]}.",
            )

    def check_links_and_families(self) -> None:
        others = (
            ["probit", "logit"] if self.family.mean_range == (0, 1) else ["sqrt", "identity", "log"]
        )
        others = [name for name in others if name in (self.method.links or others)]
        for name in [name for name in others if name != self.link.name][:1]:
            case = simulate(
                self.family, registry.resolve("link", name), 90, 8, 3, quantile=lambda p: p - 0.5
            )
            self._beside(case, f"It must fit link={name!r}, or leave it out of links", link=name)
        if not self.method.needs_likelihood:
            quasi = registry.resolve(
                "family", "quasi_binomial" if self.family.takes_trials else "quasi_poisson"
            )
            case = simulate(quasi, self.link, 60, 6, 4)
            own = quiet_fit(self.model, case.data, formula=case.formula, family=quasi)
            require(
                own.converged_ and 1.5 < own.dispersion_ < 3,
                f"It must fit {quasi.label} data of dispersion 2, or set needs_likelihood = True; "
                f"got {own.dispersion_}.",
            )

    def check_reml(self) -> None:
        """Eight group-level columns on 24 groups: REML raises the variance by half."""
        formula, data, _ = simulate(self.family, self.link, 24, 20, 5)
        formula += " + C(g %% 8)"
        rises = []
        for method in (self.method, "la1"):
            fits = (
                quiet_fit(self.model, data, formula=formula, method=method, reml=r)
                for r in (True, False)
            )
            restricted, plain = (fit.variance_components_["estimate"][0] for fit in fits)
            rises.append(restricted / plain - 1)
        require(
            0.5 < rises[0] / rises[1] < 2,
            f"reml=True must raise this variance by {rises[1]:.0%}, not {rises[0]:.0%}; or set "
            "supports_reml = False.",
        )

    def check_alpha(self) -> None:
        # A penalty as strong as the data, which halves the slope.
        alpha = self.fit.fixed_effects_["std_error"]["x"] ** -2 / len(self.case.data)
        penalised = quiet_fit(self.model, self.case.data, alpha=alpha)
        require(
            0.35 < penalised.coef_[0] / self.fit.coef_[0] < 0.65,
            "alpha must shrink the slope as problem.penalty does, or supports_alpha be False.",
        )

    def check_further_parameters(self) -> None:
        rng, trials = np.random.default_rng(6), []
        if self.method.supports_dispersion_formula:
            case = simulate(registry.resolve("family", "gaussian"), Identity(), 90, 8, 6)
            case.data["y"] += rng.normal(0, case.data["x"].abs())
            options = {"family": "gaussian", "link": "identity", "dispersion_formula": "abs(x)"}
            trials.append(("supports_dispersion_formula", case, options, "dispersion_effects_"))
        if self.method.supports_any_family:
            case = simulate(registry.resolve("family", "tweedie"), Log(), 90, 8, 6)
            trials.append(
                (
                    "supports_any_family",
                    case,
                    {"family": "tweedie", "link": "log"},
                    "family_parameters_",
                )
            )
            case = simulate(registry.resolve("family", "poisson"), Log(), 90, 8, 6)
            case.data["y"] *= rng.random(len(case.data)) > 0.3
            options = {"family": "poisson", "link": "log", "zero_formula": "x"}
            trials.append(("supports_any_family", case, options, "zero_effects_"))
        for flag, case, options, table in trials:
            if self.method.links is not None and options["link"] not in self.method.links:
                continue
            claim = f"It must fit {options}, or set {flag} = False"
            fits = self._beside(case, claim, "la1", None, **options)
            own, other = (getattr(fit, table) for fit in fits)
            gaps = (own["estimate"] - other["estimate"]).abs()
            require(
                gaps < 1.5 * other["std_error"], f"{claim}; its {table} are too far from la1's."
            )

    def check_covariances(self) -> None:
        if self.method.links is not None and Identity.name not in self.method.links:
            return
        rng, rows = np.random.default_rng(7), np.arange(480)
        data = pd.DataFrame({"g": rows // 8, "t": rows % 2, "x": rng.normal(size=480)})
        effects = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 60)
        data["y"] = data["x"] + effects[data["g"], data["t"]] + rng.normal(size=480)
        terms = {"supports_structures": "cs(0 + C(t) | g)", "supports_sites": "ar1(t | g)"}
        for flag, term in terms.items():
            if getattr(self.method, flag):
                case = self.case._replace(formula=f"y ~ x + {term}", data=data)
                claim = f"It must fit {term}, or set {flag} = False"
                self._beside(case, claim, "la1", None, family="gaussian", link="identity")

    def check_objective(self) -> None:
        problem = make_problem(self.family)
        if self.method.links is not None and problem.link.name not in self.method.links:
            return
        with np.errstate(all="ignore"):
            objective = self.method.objective(problem, self.fit.diagnostics_)
            if objective is None:
                return
            point, steps = objective.evaluate(problem.start), 1e-5 * problem.layout.units
            rises = [
                objective.evaluate(point.x + step, point).value
                - objective.evaluate(point.x - step, point).value
                for step in np.diag(steps)
            ]
        close(
            point.gradient,
            rises / (2 * steps),
            1e-3,
            "The gradient of objective must be its value's",
        )
