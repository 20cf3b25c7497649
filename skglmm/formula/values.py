"""What an expression can evaluate to, and how functions read their arguments."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._utils.base import Array, Numeric
from ..tables.column import Column


class Contrast(NamedTuple):
    """How a factor is to be coded, before its levels are known."""

    kind: str = "treatment"  # one of formulaic's
    options: tuple[tuple[str, Any], ...] = ()
    n_levels: int | None = None  # as R's contr.sum(3) states it
    base: Any = None  # a label
    base_position: int | None = None  # from 1


class Categorical(NamedTuple):
    """A column that is a factor whatever it holds."""

    column: Column
    contrast: Contrast | None = None
    levels: Sequence[Any] | None = None


class Basis(NamedTuple):
    """Several numeric columns, by suffix."""

    columns: dict[str, Any]
    sums_to_one: bool = False


@dataclass
class Site:
    """One call in a formula. Its `state` is filled in at fit, and kept for new rows."""

    state: dict[str, Any]
    doubts: list[Warning]
    n_rows: int

    def column(self, value: Any, label: str = "Its argument") -> Column:
        if isinstance(value, Categorical):
            return value.column
        if isinstance(value, Column):
            return value
        if isinstance(value, Basis | Contrast) or np.shape(value) not in ((), (self.n_rows,)):
            raise ValueError("it does not give one value for each row.")
        return Column.of(label, np.broadcast_to(value, self.n_rows), self.n_rows)


def numbers(value: Any) -> Numeric:
    """A column's floats; what was computed keeps its type."""
    if isinstance(value, Categorical | Basis | Contrast):
        raise ValueError("a factor or a basis cannot be used in arithmetic.")
    if value is None:
        raise ValueError("an argument is None where a number is needed.")
    return value.numbers() if isinstance(value, Column) else value


def floats(value: Any) -> Array:
    return np.asarray(numbers(value), dtype=float)


def is_text(value: Any) -> bool:
    """Whether the value holds labels, not numbers."""
    if isinstance(value, Column):
        return not value.is_numeric
    return isinstance(value, Categorical) or np.asarray(value).dtype.kind in "UO"


def flag(name: str, value: Any) -> bool:
    if not (isinstance(value, Real | np.bool_) and value in (0, 1)):
        raise ValueError(f"the argument {name} must be TRUE or FALSE.")
    return bool(value)


def scalar(name: str, value: Any) -> float:
    if isinstance(value, Column | str) or np.shape(numbers(value)) not in ((), (1,)):
        raise ValueError(f"the argument {name} must be one number.")
    return float(np.ravel(value)[0])


def whole(name: str, value: Any, least: float = 1) -> int:
    number = scalar(name, value)
    if not (number.is_integer() and number >= least):
        bound = f", at least {least}" if np.isfinite(least) else ""
        raise ValueError(f"the argument {name} must be a whole number{bound}.")
    return int(number)


def listed(name: str, value: Any) -> list[Any]:
    """Constants, such as c(1, 2) or a single one."""
    if isinstance(value, Column | Categorical | Basis | Contrast):
        raise ValueError(f"the argument {name} must list constants, as c(…) does.")
    return np.ravel(np.array(value, dtype=object)).tolist()
