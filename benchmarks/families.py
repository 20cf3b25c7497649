"""Time the families with further parameters beside R's glmmTMB and ordinal.

    python families.py                    # needs Rscript, with both packages
    python families.py --alone            # without R
    python families.py --peer-times r.csv # keep R's results in this file, and reuse them

Each model has 50,000 rows in 2,500 groups, four covariates and a random intercept.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import skglmm

FORMULA = "y ~ a + b + c + f + (1 | g)"
# By name: our arguments, and glmmTMB's.
MODELS: dict[str, tuple[dict[str, str], str]] = {
    "inflated poisson": ({"family": "poisson", "zero_formula": "a"}, "poisson, zi = ~a"),
    "inflated negative binomial": (
        {"family": "negative_binomial", "zero_formula": "a"},
        "nbinom2, zi = ~a",
    ),
    "hurdle poisson": (
        {"family": "truncated_poisson", "zero_formula": "a"},
        "truncated_poisson, zi = ~a",
    ),
    "hurdle gamma": ({"family": "gamma", "zero_formula": "a"}, "ziGamma('log'), zi = ~a"),
    "gaussian dispersion": ({"dispersion_formula": "a"}, "gaussian, dispformula = ~a"),
    "negative binomial dispersion": (
        {"family": "negative_binomial", "dispersion_formula": "a"},
        "nbinom2, dispformula = ~a",
    ),
    "negative_binomial_1": ({"family": "negative_binomial_1"}, "nbinom1"),
    "truncated_poisson": ({"family": "truncated_poisson"}, "truncated_poisson"),
    "truncated_negative_binomial": ({"family": "truncated_negative_binomial"}, "truncated_nbinom2"),
    "tweedie": ({"family": "tweedie"}, "tweedie"),
    "student_t": ({"family": "student_t"}, "t_family"),
    "ordinal": ({}, ""),
}


def make_data(name: str, n_rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(3, n_rows))
    g, f = rng.integers(n_rows // 20, size=n_rows), rng.integers(2, size=n_rows)
    eta = 1 + 0.3 * a - 0.2 * b + 0.1 * c + 0.2 * f + rng.normal(0, 0.5, n_rows // 20)[g]
    mean, spread = np.exp(eta), np.exp(0.5 * a * ("dispersion" in name)) / 2

    def draw() -> np.ndarray:
        if "poisson" in name:
            return rng.poisson(mean)
        if "binomial" in name:
            shape = mean / 2 if name.endswith("1") else 1 / spread
            return rng.poisson(rng.gamma(shape, mean / shape))
        if "gamma" in name:
            return rng.gamma(2, mean / 2)
        if name == "tweedie":  # power 1.5, dispersion 2
            return rng.gamma(rng.poisson(mean**0.5), mean**0.5)
        if name == "ordinal":
            return np.searchsorted([-0.5, 0.5, 1.5, 2.5], eta + rng.logistic(size=n_rows))
        noise = rng.standard_t(4, n_rows) if name == "student_t" else rng.normal(size=n_rows)
        return eta + noise * spread**0.5

    y = draw()
    while ("truncated" in name or "hurdle" in name) and not y.all():
        y = np.where(y == 0, draw(), y)
    if "zero_formula" in MODELS[name][0]:
        y = y * (rng.random(n_rows) > special.expit(0.5 * a - 1))
    return pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "f": f, "g": g})


def time_in_r(data: pd.DataFrame, call: str, timeout: float) -> tuple[float, float]:
    """The seconds and the log-likelihood of a call that reads the data as `d`; NaN if stopped."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("fit.R"), path, call]
        try:
            seconds, value = subprocess.check_output(command, text=True, timeout=timeout).split()
        except subprocess.TimeoutExpired:
            return timeout, np.nan
    return float(seconds), float(value.replace("NA", "nan"))


def r_call(name: str) -> str:
    if name == "ordinal":
        return f"clmm({FORMULA}, data = transform(d, y = factor(y), g = factor(g)))"
    return f"glmmTMB({FORMULA}, d, {MODELS[name][1]})"


def time_here(name: str, data: pd.DataFrame, repeats: int) -> tuple[float, float]:
    kind: Any = skglmm.GLMMOrdinalClassifier if name == "ordinal" else skglmm.GLMMRegressor
    model, times = kind(FORMULA, **MODELS[name][0]), []
    for _ in range(repeats):
        start = time.perf_counter()
        model.fit(data)
        times.append(time.perf_counter() - start)
    return min(times), model.log_likelihood_


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--only", nargs="+", default=[""], help="names that contain a word")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=1000, help="seconds for each fit in R")
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--peer-times", type=Path)
    args = parser.parse_args()
    kept, peers = args.peer_times, {}
    if kept and kept.exists():
        peers = {name: tuple(own) for name, *own in pd.read_csv(kept).itertuples(index=False)}
    for name in (name for name in MODELS if any(word in name for word in args.only)):
        data = make_data(name, args.rows)
        seconds, value = time_here(name, data, args.repeats)
        line = f"{name:30}{seconds:7.3f} s"
        if not args.alone:
            peers[name] = theirs, other = peers.get(name) or time_in_r(
                data, r_call(name), args.timeout
            )
            line += f"   R {theirs:7.1f} s {theirs / seconds:6.0f}x"
            line += f"   log-likelihood {value - other:+.4f} above R's"
        print(line, flush=True)
    if kept:
        pd.DataFrame.from_dict(peers, "index").to_csv(kept)


if __name__ == "__main__":
    main()
