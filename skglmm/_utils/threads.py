"""Threads over fixed pieces of work, so that results never depend on how many there are."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Pool(ThreadPoolExecutor):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.size = size


_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def openmp_threads(count: int | None) -> AbstractContextManager[Any]:
    """Hold scikit-learn's compiled loops to this many threads; None leaves them as they are."""
    return _openmp().limit(limits=count)


@cache
def _cores() -> int:
    return joblib.cpu_count()


def _allowed_threads() -> int:
    """BLAS's own limit carries joblib's and threadpoolctl's."""
    limits = [_cores(), *(library.num_threads for library in _blas().lib_controllers)]
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    if requested.isdigit() and int(requested) > 0:
        limits.append(int(requested))
    return min(limits)


@contextmanager
def numerical_work() -> Iterator[None]:
    """Provide threads to `parallel_map`, and let overflow show as values, not warnings.

    BLAS is held to one thread meanwhile. That setting belongs to the whole process, so only the
    main thread changes it; work in any other thread is already someone's parallel job.
    """
    with np.errstate(all="ignore"):
        if _pool.get() is not None or threading.current_thread() is not threading.main_thread():
            yield
            return
        threads = _allowed_threads()
        pool = _Pool(threads - 1) if threads > 1 else None
        token = _pool.set(pool)
        try:
            with _blas().limit(limits=1):
                yield
        finally:
            _pool.reset(token)
            if pool is not None:
                pool.shutdown(wait=False, cancel_futures=True)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item, in order. Calls nested in a parallel one run serially.

    It uses the threads of the fit that it is called in. The items must not depend on their number.

    Examples
    --------
    >>> parallel_map(abs, [-1, 2])
    [1, 2]
    """
    pool = _pool.get()
    if pool is None or len(items) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    pending = list(range(len(items)))  # taken from the end, where the largest blocks are

    def drain() -> None:
        with np.errstate(all="ignore"):
            while True:
                try:
                    index = pending.pop()
                except IndexError:
                    return
                results[index] = function(items[index])

    helpers = [pool.submit(drain) for _ in range(min(pool.size, len(items) - 1))]
    token = _pool.set(None)
    try:
        drain()
    finally:
        _pool.reset(token)
        pending.clear()  # on Ctrl-C, the helpers stop after their current item
    for helper in helpers:
        helper.result()
    return results
