"""How cost grows, what each method costs, and how fast prediction is.

python scaling.py growth methods skew predict memory iterative
"""

import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix
from workloads import WORKLOADS, make

from skglmm import GLMMRegressor
from skglmm.methods import GHQ, LA1


def best_time(work: Callable[[], Any], repeats: int = 5, budget: float = 4.0) -> float:
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def estimator(name: str, **options: Any) -> GLMMRegressor:
    return GLMMRegressor(WORKLOADS[name].formula, family=WORKLOADS[name].family, **options)


def growth() -> None:
    """Ten times the rows and levels."""
    cases = [
        (name, "la1") for name in ("counts", "binary", "slopes", "negbin", "gaussian", "nested")
    ]
    for name, method in cases + [("counts", m) for m in ("la2", GHQ(11), "pql", "qlpl")]:
        fits = [partial(estimator(name, method=method).fit, make(name, scale)) for scale in (1, 10)]
        (short, long), (low, high) = map(best_time, fits), map(peak_megabytes, fits)
        print(f"{name:9} {method!s:17} time x{long / short:5.1f}   memory x{high / low:5.1f}")


def methods() -> None:
    """Each method's time over LA1's on the counts workload."""
    data = make("counts")
    laplace = best_time(partial(estimator("counts").fit, data), 9)
    for method in ("la2", GHQ(11), "ghq", "pql", "qlpl", "eql", "deql", "mcem"):
        seconds = best_time(partial(estimator("counts", method=method, random_state=0).fit, data))
        print(f"{method!s:17} {seconds:7.3f} s   x{seconds / laplace:6.1f}")


def skew() -> None:
    """One group with half the rows, against balanced groups."""
    data = make("counts")
    rng, half = np.random.default_rng(0), data.index[data["g"] < data["g"].median()]
    skewed = data.copy()
    skewed.loc[half, "g"] = 0
    skewed.loc[half, "y"] = rng.poisson(estimator("counts").fit(data).predict(skewed.loc[half]))
    for label, frame in (("balanced", data), ("one huge group", skewed)):
        print(f"{label:17} {best_time(partial(estimator('counts').fit, frame), 9):7.3f} s")


def predict() -> None:
    """A million rows, against formulaic building their design matrix; and one row."""
    data = make("counts", 5)
    model = estimator("counts").fit(data)
    fixed = " + ".join(data.filter(like="x"))
    print(f"design matrix     {best_time(partial(model_matrix, fixed, data)) * 1e3:7.1f} ms")
    print(f"predict           {best_time(partial(model.predict, data)) * 1e3:7.1f} ms")
    print(f"predict one row   {best_time(partial(model.predict, data[:1]), 200) * 1e3:7.2f} ms")


def memory() -> None:
    """Ten million rows by ten features."""
    data = make("counts", 50)
    size, start = data.memory_usage().sum() / 2**20, time.perf_counter()
    peak = peak_megabytes(partial(estimator("counts").fit, data))
    print(
        f"data {size:.0f} MB, fit {peak:.0f} MB more: x{1 + peak / size:.1f} in all, "
        f"{time.perf_counter() - start:.1f} s"
    )


def iterative() -> None:
    """The iterative solver against the exact one, at a size where both run."""
    for seed in range(3):
        data, tables = make("huge_crossed", 0.1, seed), []
        for solver in ("exact", "iterative"):
            model = estimator("huge_crossed", method=LA1(solver)).fit(data)
            tables.append(pd.concat([model.fixed_effects_, model.variance_components_]))
        exact, other = (table[["estimate", "std_error"]].to_numpy().T for table in tables)
        print(
            f"seed {seed}: estimates within {np.abs((other[0] - exact[0]) / exact[1]).max():.3f} "
            f"standard errors, standard errors within {np.abs(other[1] / exact[1] - 1).max():.2%}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {f.__name__: f for f in (growth, methods, skew, predict, memory, iterative)}
    for name in sys.argv[1:] or studies:
        print(f"\n{studies[name].__doc__}")
        studies[name]()
