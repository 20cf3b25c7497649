"""Checks of arguments that several public functions share."""

from numbers import Integral, Real
from typing import Any

import numpy as np


def is_number(value: Any, kind: type = Real) -> bool:
    is_kind = isinstance(value, kind) and not isinstance(value, bool)
    return is_kind and bool(abs(value) < np.inf)


def check_level(level: Any) -> None:
    if not (is_number(level) and 0 < level < 1):
        raise ValueError(
            f"level must be a probability between 0 and 1, such as 0.95; got {level!r}."
        )


def check_count(name: str, count: Any) -> None:
    if not (is_number(count, Integral) and count >= 1):
        raise ValueError(f"{name} must be a positive integer; got {count!r}.")


def check_choice(name: str, value: Any, options: tuple[str | None, ...]) -> None:
    if not (isinstance(value, str | None) and value in options):
        shown = f"{', '.join(map(repr, options[:-1]))} or {options[-1]!r}"
        raise ValueError(f"{name} must be {shown}; got {value!r}.")


def check_jobs(n_jobs: Any) -> None:
    if not (n_jobs is None or (is_number(n_jobs, Integral) and n_jobs != 0)):
        raise ValueError(f"n_jobs must be None or an integer other than 0; got {n_jobs!r}.")


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31))
    if isinstance(random_state, np.random.Generator | None) or (
        is_number(random_state, Integral) and random_state >= 0
    ):
        return np.random.default_rng(random_state)
    raise ValueError(
        "random_state must be None, a non-negative integer or a NumPy generator; got "
        f"{random_state!r}."
    )
