"""How a family or a covariance structure declares a parameter."""

from typing import NamedTuple

import numpy as np


class Parameter(NamedTuple):
    """A further parameter of a family, or one of a covariance structure.

    A family reads it as its attribute of this `name`: it is estimated where that attribute is None,
    and otherwise held there.

    Attributes
    ----------
    name : str
    lowest, highest : float
        Its open range. A family's estimate stops a thousandth of a bounded range short of the ends.
    start : float
    simplest : float, optional
        An end of the range at which the law still holds, as a simpler one. A fit may end on it.

    Examples
    --------
    >>> Parameter("df", lowest=0.0, start=8.0, simplest=np.inf).highest
    inf
    """

    name: str
    lowest: float = -np.inf
    highest: float = np.inf
    start: float = 1.0
    simplest: float | None = None

    def check(self, value: float, owner: str) -> None:
        """Raise ValueError unless the parameter can have this value."""
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if not (is_number and (self.lowest < value < self.highest or value == self.simplest)):
            raise ValueError(
                f"The {self.name} of family={owner!r} must lie between {self.lowest:g} and "
                f"{self.highest:g}, or be None to estimate it; got {value!r}."
            )
