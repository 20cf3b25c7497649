"""How often the small-sample tests and the checks of fit reject, at a level of 5%.

    python small_samples.py [--replications 4000] [--only tests checks]

"tests" has six groups, half of them treated to no effect. "checks" has 40 groups of 8 rows.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from skglmm import GLMMRegressor, inference

SIZES = {"10 each": [10] * 6, "4 to 16": [4, 7, 16, 5, 12, 10]}
METHODS = ("asymptotic", "satterthwaite", "kenward_roger")
# The fitted family, and the response's true law.
LAWS: dict[str, tuple[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]]] = {
    "true gaussian": ("gaussian", lambda eta, rng: rng.normal(eta)),
    "true binary": ("binomial", lambda eta, rng: rng.binomial(1, special.expit(2 * eta - 2))),
    "true poisson": ("poisson", lambda eta, rng: rng.poisson(np.exp(eta))),
    "true negative binomial": ("negative_binomial", lambda eta, rng: spread(eta, 0.5, rng)),
    "poisson, variance μ + 0.15 μ²": ("poisson", lambda eta, rng: spread(eta, 0.15, rng)),
    "poisson, 10% extra zeros": (
        "poisson",
        lambda eta, rng: rng.poisson(np.exp(eta)) * (rng.random(len(eta)) > 0.1),
    ),
}


def spread(eta: np.ndarray, c: float, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(np.exp(eta) * rng.gamma(1 / c, c, len(eta)))


def tests(sizes: list[int], share: float, seed: int) -> dict[str, float]:
    """`share` of the variance is between the groups."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(6), sizes)
    y = rng.normal(0, share**0.5, 6)[g] + rng.normal(0, (1 - share) ** 0.5, len(g))
    data = pd.DataFrame({"y": y, "treated": g % 2, "g": g})
    fits = (GLMMRegressor("y ~ treated + (1 | g)", reml=True, df_method=m) for m in METHODS)
    return {fit.df_method: fit.fit(data).fixed_effects_["p_value"]["treated"] for fit in fits}


def checks(law: str, seed: int) -> dict[str, float]:
    rng, g, (family, draw) = np.random.default_rng(seed), np.repeat(np.arange(40), 8), LAWS[law]
    data = pd.DataFrame({"x": rng.normal(size=len(g)), "g": g})
    data["y"] = draw(1 + 0.3 * data["x"].to_numpy() + rng.normal(0, 0.6, 40)[g], rng)
    model = GLMMRegressor("y ~ x + (1 | g)", family=family).fit(data)
    return dict(
        inference.check_fit(model, data, n_simulations=199, random_state=seed + 1)["p_value"]
    )


def rejected(study: Callable[[int], dict[str, float]], count: int) -> pd.Series:
    def quietly(seed: int) -> dict[str, float]:
        warnings.simplefilter("ignore")
        return study(seed)

    p_values = pd.DataFrame(Parallel(-1)(delayed(quietly)(2 * seed) for seed in range(count)))
    return 100 * (p_values <= 0.05).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    parser.add_argument("--only", nargs="+", default=["tests", "checks"])
    args = parser.parse_args()
    if "tests" in args.only:
        rows = {
            (name, share): rejected(partial(tests, sizes, share), args.replications)
            for name, sizes in SIZES.items()
            for share in (0.1, 0.3, 0.5)
        }
        print(pd.DataFrame(rows).T.round(1))
    if "checks" in args.only:
        rows = {law: rejected(partial(checks, law), args.replications // 4) for law in LAWS}
        print(pd.DataFrame(rows).T.round(1))
