import _thread
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import METHODS, results, simulate
from threadpoolctl import threadpool_info, threadpool_limits

from skglmm import GLMMRegressor
from skglmm._utils import threads
from skglmm.engine.posing import block
from skglmm.families import Poisson


def blas_threads():
    return [library["num_threads"] for library in threadpool_info()]


@pytest.mark.parametrize("method", METHODS)
def test_results_do_not_depend_on_the_threads(method, monkeypatch):
    monkeypatch.setattr(block, "BLOCK_ROWS", 60)
    formula, data = simulate(groups=60)
    fits = []
    for number in (1, 3):
        monkeypatch.setattr(threads, "_allowed_threads", lambda count=number: count)
        fits.append(
            GLMMRegressor(formula, family="poisson", method=method, random_state=0).fit(data)
        )
    np.testing.assert_array_equal(*map(results, fits))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("levels", [40, 450])
def test_nor_do_those_of_crossed_designs(family, levels, monkeypatch):
    monkeypatch.setattr("skglmm.kernels.blocks._THREADED_PAIRS", 0)
    monkeypatch.setattr("skglmm.linalg.dense._THREADED_OPERATIONS", 0)
    rng, (formula, data) = np.random.default_rng(0), simulate(groups=500, size=18)
    data["c"] = rng.integers(levels, size=len(data))
    data["y"] += data["c"] % 2
    fits = []
    for number in (1, 3):
        monkeypatch.setattr(threads, "_allowed_threads", lambda count=number: count)
        fits.append(GLMMRegressor(formula + " + (1 | c)", family=family).fit(data))
    np.testing.assert_array_equal(*map(results, fits))


def test_thread_limits_are_honoured(monkeypatch):
    with threadpool_limits(1):
        assert threads._allowed_threads() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads._allowed_threads() == 1


def test_concurrent_fits_do_not_disturb_one_another():
    def fit(index):
        formula, data = simulate(seed=index)
        return results(
            GLMMRegressor(formula, family="poisson", method=METHODS[index % 8], random_state=0).fit(
                data
            )
        )

    before = blas_threads(), np.geterr()
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fit, range(16)))
    np.testing.assert_array_equal(together, [fit(index) for index in range(16)])
    assert (blas_threads(), np.geterr()) == before


def test_an_interrupt_stops_the_fit_within_a_few_blocks(monkeypatch):
    calls = []

    class Interrupting(Poisson):
        def kernel(self, *args):
            calls.append(None)
            if len(calls) == 20:
                _thread.interrupt_main()
            return super().kernel(*args)

    monkeypatch.setattr(block, "BLOCK_ROWS", 10)
    formula, data = simulate(groups=2000)
    model, before = GLMMRegressor(formula, family=Interrupting()), blas_threads()
    with pytest.raises(KeyboardInterrupt):
        model.fit(data)
    assert len(calls) < 1200  # the first pass alone has 1,200 blocks
    assert not hasattr(model, "coef_")
    assert blas_threads() == before
