"""Fit many seeded, deliberately hard models, and count what goes wrong.

    python convergence.py --models 2400 --peer      # LA1, beside the PyPI package glmm
    python convergence.py --models 300 --method pql
    python convergence.py --models 700 --conflicts
    python convergence.py --models 1200 --further   # zeros, dispersion formulas, t, ordinal, …
    python convergence.py --models 600 --series     # ar1, ou, cs and toep
    python convergence.py --seeds 17 42 --peer      # look at single models

Models vary in family, link, structure, 3 to 500 groups, 1 to 50 rows a group, variances from
0 to 25, rare events and badly scaled covariates. With --conflicts, the covariate differs greatly
by group and acts differently within groups, which often gives two maxima; each fit is then
compared with the best of twelve searches from random starts. So it is with --series.
"""

import argparse
import re
import signal
import time
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skglmm import GLMMOrdinalClassifier, GLMMRegressor, families, links, methods
from skglmm.engine import Fit, Laplace, Problem, maximize

FAMILIES_AND_LINKS = [
    *[("binomial", "logit")] * 3,
    *[("poisson", "log"), ("negative_binomial", "log")] * 2,
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("beta_binomial", "logit"),
    ("poisson", "sqrt"),
    ("gaussian", "identity"),
    ("gaussian", "log"),
    ("gamma", "log"),
    ("gamma", "inverse"),
]
# A family, its link, its zero_formula and its dispersion_formula.
FURTHER = [
    ("poisson", "log", "1", None),
    ("negative_binomial", "log", "x", None),
    ("binomial", "logit", "1", None),
    ("truncated_poisson", "log", "x", None),
    ("truncated_negative_binomial", "log", "1", None),
    ("gamma", "log", "z", None),
    ("gaussian", "identity", None, "x"),
    ("gamma", "log", None, "z"),
    ("negative_binomial", "log", None, "z"),
    ("negative_binomial_1", "log", "1", "x"),
    ("negative_binomial_1", "log", None, None),
    ("truncated_poisson", "log", None, None),
    ("truncated_negative_binomial", "log", None, None),
    ("tweedie", "log", None, None),
    ("student_t", "identity", None, None),
    ("ordinal", "logit", None, None),
    ("ordinal", "probit", None, None),
    ("ordinal", "cloglog", None, None),
]
STRUCTURES = ["(1 | g)", "(1 | g)", "(x | g)", "(x || g)", "(1 | h/g)", "(1 | g) + (1 | c)"]
LINKS = {getattr(links, name).name: getattr(links, name)() for name in links.__all__}
SLACK = 0.01


class Case(NamedTuple):
    formula: str
    family: str
    link: str
    data: pd.DataFrame
    variance: float
    options: dict[str, Any] = {}


def make_case(seed: int, method: str = "la1", further: bool = False) -> Case:
    rng = np.random.default_rng(seed)
    pairs: list[Any] = FURTHER if further else FAMILIES_AND_LINKS
    structures, most_rows = STRUCTURES, 6000
    if further and method in ("pql", "eql", "deql"):
        pairs = [own for own in pairs if own[3] and not own[2]]
    if method == "qlpl":
        pairs = [pair for pair in pairs if pair[1] in ("log", "probit", "identity")]
    if method == "ghq":
        structures = STRUCTURES[:4]
    if method in ("la2", "deql", "qlpl", "mcem", "ghq"):
        most_rows = 600
    family, link, *formulas = pairs[rng.integers(len(pairs))]
    structure = structures[rng.integers(len(structures))]
    n_groups = round(np.exp(rng.uniform(np.log(3), np.log(500))))
    per_group = round(np.exp(rng.uniform(0, np.log(50))))
    per_group = max(1, min(per_group, most_rows // n_groups))
    sizes = rng.integers(1, per_group + 1, n_groups) if rng.random() < 0.5 else per_group
    g = np.repeat(np.arange(n_groups), sizes)
    n, variance = len(g), float(rng.choice([0, 0.01, 0.25, 1, 1, 4, 9, 25]))
    data = pd.DataFrame({"g": g, "h": g // 3, "c": rng.integers(max(3, n_groups // 4), size=n)})
    x, z = rng.normal(size=n), rng.binomial(1, 0.3, n)

    def effects(codes: Any, share: float) -> Any:
        return rng.normal(0, np.sqrt(variance * share), codes.max() + 1)[codes]

    eta = 0.5 * x - 0.4 * z + effects(g, 0.7 if len(structure) > 7 or "x" in structure else 1)
    eta += effects(g, 0.2) * x if "x" in structure else 0
    eta += effects(data["h"].to_numpy(), 0.3) if "h" in structure else 0
    eta += effects(data["c"].to_numpy(), 0.3) if "c" in structure else 0
    if link in ("sqrt", "inverse"):  # these links need a positive predictor
        eta = eta - min(eta.min(), 0) + 1
    elif rng.random() < 0.25 and family not in ("gaussian", "gamma"):
        eta -= 2 if link == "probit" else 4  # rare events
    if link == "log":
        eta = np.minimum(eta, 14)
    size = 1.0
    if family == "beta_binomial" or (family == "binomial" and (further or rng.random() < 0.3)):
        size = data["n"] = rng.integers(2, 20, n).astype(float)
    dispersion = (
        rng.choice([0.05, 0.3]) if not family.endswith("poisson") and family != "binomial" else 1.0
    )
    options = dict(zip(("zero_formula", "dispersion_formula"), formulas, strict=False))
    if family == "ordinal":
        cuts = np.sort(rng.normal(0, 1.5, rng.integers(2, 8)))
        data["y"], options = np.searchsorted(cuts, eta + LINKS[link].link(rng.random(n))), {}
        data.loc[0, "y"] += data["y"].nunique() == 1
    else:
        law = getattr(families, family.title().replace("_", ""))()
        if family == "tweedie":
            law, dispersion = law.given(power=rng.uniform(1.2, 1.8)), 5 * dispersion
        if family == "student_t":
            law = law.given(df=rng.choice([2.5, 4, 10, np.inf]))
        if source := options.get("dispersion_formula"):
            dispersion = dispersion * np.exp(0.5 * x if source == "x" else z)
        y = law.sample(LINKS[link].inverse(eta), dispersion, size, rng) * size
        if source := options.get("zero_formula"):
            chance = rng.choice([0, 0.1, 0.3, 0.6]) * np.exp(
                {"1": 0, "x": 0.3 * x, "z": 0.3 * z}[source]
            )
            y[1:] *= (rng.random(n) > chance)[1:]
        data["y"] = np.rint(y) if law.discrete else y
    data["x"] = x * rng.choice([1, 1, 1, 1e-4, 1e5])
    data["z"] = z * rng.choice([1, 1, 1e3]) + rng.choice([0, 0, 2000])
    trials = " + trials(n)" if "n" in data else ""
    return Case(f"y ~ x + z{trials} + {structure}", family, link, data, variance, options)


def make_conflict(seed: int) -> Case:
    rng = np.random.default_rng([seed, 1])
    n_groups, per_group = rng.choice([8, 15, 30, 48, 100, 200]), rng.choice([3, 6, 12, 25])
    sizes = per_group if rng.random() < 0.5 else rng.geometric(1 / per_group, n_groups)
    g = np.repeat(np.arange(n_groups), sizes)
    if rng.random() < 0.6:  # a dose, with concentrations in proportion to it
        between = rng.lognormal(2, rng.uniform(0.3, 1.5), n_groups)[g]
        within = rng.uniform(-1, 1, len(g)) * rng.choice([0.05, 0.2, 0.5, 1]) * between
    else:
        between = rng.normal(0, rng.choice([1, 2, 5, 15]), n_groups)[g]
        within = rng.normal(size=len(g))
    x, terms = between + within, rng.choice(["(1 | g)", "(x | g)", "(x | g)", "(x || g)"])
    spread, acting = rng.choice([0, 0.3, 1, 2]), within if rng.random() < 0.6 else x
    slopes = rng.standard_t(4, n_groups) * rng.choice([0, 0.2, 0.5, 1, 2]) * ("x" in terms)
    eta = spread * rng.standard_t(4, n_groups)[g] + slopes[g] * acting / acting.std()
    eta += rng.choice([0, 0.5, 1.5]) * within / within.std()
    family, link, y = [
        *[("gaussian", "identity", rng.normal(eta))] * 3,
        ("poisson", "log", rng.poisson(np.exp(1 + np.clip(eta / 2, -5, 5)))),
        ("binomial", "logit", rng.binomial(5, LINKS["logit"].inverse(eta))),
    ][rng.integers(5)]
    data = pd.DataFrame({"g": g, "x": x, "y": y, "n": 5})
    trials = " + trials(n)" * (family == "binomial")
    return Case(f"y ~ x{trials} + {terms}", family, link, data, spread**2)


def make_series(seed: int) -> Case:
    rng = np.random.default_rng([seed, 2])
    structure = rng.choice(
        ["ar1(t | g)", "ou(s | g)", "cs(0 + C(t) | g)", "toep(0 + C(t) | g)"],
        p=[0.4, 0.3, 0.15, 0.15],
    )
    is_serial = "0 +" not in structure
    length = rng.choice([4, 8, 25, 100] if is_serial else [3, 4, 6])
    n_groups = min(rng.choice([1, 5, 20, 80] if length > 8 else [10, 30, 100]), 2000 // length)
    times = np.sort(rng.uniform(0, length, length)) if "ou" in structure else np.arange(length)
    rho = rng.choice([0, 0.3, 0.7, 0.9, 0.99, 1] + [-0.6] * ("ou" not in structure))
    variance = float(rng.choice([0, 0.1, 0.5, 0.5, 2, 2]))
    effects = rng.multivariate_normal(
        np.zeros(length), variance * rho ** np.abs(times[:, None] - times), n_groups
    )
    has_intercept = bool(n_groups > 1 and is_serial and rng.random() < 0.3)
    effects += rng.normal(size=(n_groups, 1)) * has_intercept * rng.choice([0, 0.7])
    cells = np.flatnonzero(rng.random(effects.size) < rng.choice([0.6, 1])).repeat(
        rng.choice([1, 1, 3])
    )
    (g, t), x = np.divmod(cells, length), rng.normal(size=len(cells))
    eta = 0.5 * x + effects.ravel()[cells]
    noise = rng.choice(
        [0.1, 0.5, 1] + [0] * bool(variance and rho < 1 and len(set(cells)) == len(t))
    )
    family, link, y = [
        *[("gaussian", "identity", rng.normal(eta, noise))] * 3,
        ("poisson", "log", rng.poisson(np.exp(1 + eta))),
        ("negative_binomial", "log", rng.poisson(rng.gamma(4, np.exp(1 + eta) / 4))),
        ("binomial", "logit", rng.binomial(1, LINKS["logit"].inverse(eta))),
        ("gamma", "log", rng.gamma(5, np.exp(eta) / 5)),
    ][rng.integers(7)]
    data = pd.DataFrame(
        {"g": g, "t": t, "s": times[t] * rng.choice([1e-3, 1, 1e4]), "x": x, "y": y}
    )
    return Case(f"y ~ x + {structure}{' + (1 | g)' * has_intercept}", family, link, data, variance)


class RandomStarts(methods.Method):
    """The best of plain searches from twelve random starts."""

    supports_structures = supports_sites = True

    def fit(self, problem: Problem) -> Fit:
        optima, layout = [maximize(Laplace(problem))], problem.layout
        for _ in range(12):
            size = np.exp(problem.rng.uniform(-3, 3)) * np.abs(problem.start[layout.n_fixed])
            start = np.where(
                layout.is_covariance, problem.rng.normal(0, size, layout.size), problem.start
            )
            if layout.structures:
                start = np.where(layout.is_fixed, 1, problem.rng.lognormal(0, 0.8, layout.size))
                start *= problem.start
            optima.append(maximize(Laplace(problem), start))
        return Fit.from_optimum(problem, max(optima, key=lambda o: (o.converged, o.point.value)))


def searched_log_likelihood(case: Case) -> float:
    model = GLMMRegressor(case.formula, family=case.family, method=RandomStarts(), random_state=0)
    return model.fit(case.data).log_likelihood_


def peer_log_likelihood(case: Case) -> float:
    """NaN where glmm does not support the model, or fails."""
    import glmm

    formula, data = case.formula.replace("(x || g)", "(1 | g) + (0 + x | g)"), case.data
    if "n" in data:
        data = data.assign(failures=data["n"] - data["y"])
        formula = formula.replace(" + trials(n)", "").replace("y ~", "cbind(y, failures) ~")
    try:
        fit = glmm.fit(
            data, formula, case.family.replace("_", ""), link=case.link,
            reml=False, satterthwaite=False, anova_test="Wald",
        )  # fmt: skip
        return float(fit.loglik)
    except Exception:
        return np.nan


def give_up(*_: object) -> None:
    raise TimeoutError


def estimator_for(case: Case, method: str, seed: int) -> Any:
    options = case.options | {"link": case.link, "method": method, "random_state": seed}
    if case.family == "ordinal":
        return GLMMOrdinalClassifier(case.formula, **options)
    return GLMMRegressor(case.formula, family=case.family, **options)


def run(seed: int, args: argparse.Namespace) -> dict[str, Any]:
    with_peer, timeout, is_searched = args.peer, args.timeout, args.conflicts or args.series
    make = make_series if args.series else make_conflict
    case = make(seed) if is_searched else make_case(seed, args.method, args.further)
    row = {"seed": seed, "family": case.family, "link": case.link, "variance": case.variance}
    row |= {
        "terms": re.sub(r"y ~ x( \+ (z|trials\(n\)))* \+ ", "", case.formula),
        "rows": len(case.data),
        "groups": case.data["g"].nunique(),
    }
    row |= {name.removesuffix("_formula"): text or "" for name, text in case.options.items()}
    model = estimator_for(case, args.method, seed)
    row |= {"error": "", "converged": False, "loglik": np.nan, "nan": False, "warnings": ""}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        signal.signal(signal.SIGALRM, give_up)
        signal.alarm(timeout)
        try:
            model.fit(case.data)
            row["warnings"] = " ".join(sorted({w.category.__name__[:-7] for w in caught}))
            predict = getattr(model, "predict_proba", model.predict)
            predictions = [predict(case.data), predict(case.data.assign(g=-1))]
            row |= {"converged": model.converged_, "loglik": model.log_likelihood_}
            row |= {"nan": not np.isfinite(predictions).all(), "iterations": model.n_iter_}
        except TimeoutError:
            row["warnings"] = "timeout"
        except Exception as error:
            row["error"] = f"{type(error).__name__}: {error}"[:70]
        signal.alarm(0)
        row["seconds"] = round(time.perf_counter() - start, 2)
        rival = searched_log_likelihood if is_searched else peer_log_likelihood
        is_wanted = with_peer or (is_searched and args.method == "la1")
        row["peer"] = np.nan
        with suppress(TimeoutError):
            signal.alarm(timeout)
            row["peer"] = rival(case) if is_wanted else np.nan
            signal.alarm(0)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, nargs="+")
    parser.add_argument("--method", default="la1")
    parser.add_argument("--peer", action="store_true")
    parser.add_argument("--conflicts", action="store_true")
    parser.add_argument("--series", action="store_true")
    parser.add_argument("--further", action="store_true")
    parser.add_argument("--timeout", type=int, default=0, help="seconds for each model")
    args = parser.parse_args()
    seeds = args.seeds or range(args.first, args.first + args.models)
    rows = Parallel(n_jobs=-1)(delayed(run)(seed, args) for seed in seeds)
    table = pd.DataFrame(rows).set_index("seed")
    failed = table["error"] != ""
    silent = ~table["converged"] & ~failed & ~table["warnings"].str.contains("Convergence|timeout")
    below = table["converged"] & (table["loglik"] < table["peer"] - SLACK)
    notable = ~table["converged"] | table["nan"] | below | bool(args.seeds)
    if notable.any():
        print(table[notable].to_string())
    print(
        f"{args.method}: {len(table)} models, {failed.sum()} exceptions, {table['nan'].sum()} "
        f"with NaN predictions, {table['converged'].mean():.2%} converged, {silent.sum()} "
        f"failed silently, {table['seconds'].sum():.0f} s"
    )
    if args.timeout:
        print(f"{(table['warnings'] == 'timeout').sum()} took more than {args.timeout} s")
    if args.peer or args.conflicts or args.series:
        rival = "The search" if args.conflicts or args.series else "glmm"
        above = (table["loglik"] > table["peer"] + SLACK).sum()
        print(
            f"{rival} fitted {table['peer'].notna().sum()}; skglmm is more than {SLACK} above it "
            f"in {above} and below it in {below.sum()}"
        )


if __name__ == "__main__":
    main()
