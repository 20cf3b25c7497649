"""A model's numbers in the user's units and row order: what a `Problem` is built from."""

from dataclasses import dataclass
from typing import NamedTuple

from ..._utils.base import Array, Numeric
from ...linalg.design import Factor


class Term(NamedTuple):
    """A set of correlated effects: `size` columns of one grouping factor, from `start`."""

    factor: int
    start: int
    size: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)


@dataclass
class Design:
    columns: list[Array | None]  # fixed effects; None is the intercept, and comes first
    factors: list[Factor]  # the one with most effects in all comes first
    terms: list[Term]  # in formula order
    y: Array
    size: Numeric
    weight: Numeric
    offset: Numeric
