"""Time series of counts under ar1, beside R's glmmTMB and at ten times the length.

    python serial.py           # needs Rscript with glmmTMB
    python serial.py --alone   # without R

Memory is the peak that tracemalloc sees during a fit of its own.
"""

import argparse
import time
import tracemalloc

import numpy as np
import pandas as pd
from families import time_in_r
from scipy.signal import lfilter

from skglmm import GLMMRegressor

RHO, DEVIATION = 0.8, 0.6


def make_data(n_series: int, length: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    shocks = rng.normal(0, DEVIATION, (n_series, length))
    shocks[:, 1:] *= np.sqrt(1 - RHO**2)
    g, t = np.divmod(np.arange(shocks.size), length)
    x = rng.normal(size=shocks.size)
    eta = 1 + 0.3 * x + lfilter([1], [1, -RHO], shocks).ravel()
    return pd.DataFrame({"y": rng.poisson(np.exp(eta)), "x": x, "g": g, "t": t})


def measure(data: pd.DataFrame, terms: str, repeats: int) -> tuple[float, float, float]:
    """The seconds, the megabytes and the log-likelihood."""
    model, times = GLMMRegressor(f"y ~ x + {terms}", family="poisson"), []
    for _ in range(repeats):
        start = time.perf_counter()
        model.fit(data)
        times.append(time.perf_counter() - start)
    tracemalloc.start()
    GLMMRegressor(model.formula, family="poisson").fit(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak / 1e6, model.log_likelihood_


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--length", type=int, default=200)
    parser.add_argument("--terms", default="ar1(t | g)", help="of our fits")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=1000, help="seconds for the fit in R")
    parser.add_argument("--alone", action="store_true")
    args = parser.parse_args()
    data = make_data(args.series, args.length)
    seconds, memory, value = measure(data, args.terms, args.repeats)
    print(f"{args.series} series of {args.length}: {seconds:.2f} s, {memory:.0f} MB", flush=True)
    longer, more, _ = measure(make_data(args.series, 10 * args.length), args.terms, args.repeats)
    print(f"ten times as long: {longer / seconds:.1f}x the time, {more / memory:.1f}x the memory")
    if not args.alone:
        call = "glmmTMB(y ~ x + ar1(0 + factor(t) | g), d, poisson)"
        theirs, other = time_in_r(data, call, args.timeout)
        print(
            f"glmmTMB: {theirs:.1f} s, {theirs / seconds:.0f}x; ours is {value - other:+.4f} higher"
        )


if __name__ == "__main__":
    main()
