"""The contract of a covariance structure."""

from .._utils.base import Array, Component
from .._utils.parameter import Parameter


class Covariance(Component):
    """Base class of structures: declare `parameters`, and write `correlation`.

    A formula calls one by its registered name, as in ``ar1(t | g)``. Keyword arguments there go to
    its constructor. The variances are estimated beside its parameters.

    Attributes
    ----------
    n_coordinates : int
        How many variables stand before the bar. A group has an effect at each of their values, and
        all have one variance. With 0, the effects are the columns that ``(… | g)`` would have, each
        with its own variance and with its position as its coordinate.
    is_markov : bool
        Whether, along one coordinate, the correlation over two steps is the product of theirs. The
        cost is then linear in the series' length.
    max_sites : int or None
        The most effects of one group, if that is below the general limit.

    Examples
    --------
    >>> import numpy as np
    >>> class Gaussian(Covariance):
    ...     n_coordinates = 1
    ...     def parameters(self, coordinates):
    ...         return [Parameter("range", lowest=0.0, start=np.ptp(coordinates) / 5 or 1.0)]
    ...     def correlation(self, a, b, range):
    ...         return np.exp(-(((a[0] - b[0]) / range) ** 2))
    >>> Gaussian().correlation(np.zeros((1, 2)), np.array([[0.0, 1.0]]), 2.0).round(2)
    array([1.  , 0.78])
    """

    n_coordinates = 0
    is_markov = False
    max_sites: int | None = None

    def parameters(self, coordinates: Array) -> list[Parameter]:
        """With starts that suit the largest group, whose sites these are by (coordinate, site)."""
        raise NotImplementedError

    def correlation(self, a: Array, b: Array, *values: float) -> Array:
        """That of effects at a and at b, which are by (coordinate, ...) and broadcast."""
        raise NotImplementedError

    def correlation_slopes(self, a: Array, b: Array, *values: float) -> list[Array] | None:
        """Optional shortcut: the derivatives of `correlation` in each parameter."""
        return None

    def constrained(self, values: Array) -> Array:
        """Parameters that bound each other, from values that are free in their ranges."""
        return values

    def unconstrained(self, values: Array) -> Array:
        """The inverse of `constrained`."""
        return values

    def check_coordinates(self, coordinates: Array) -> None:
        """Raise ValueError for coordinates, by (coordinate, row), that it cannot have."""

    def contains(self, other: "Covariance") -> bool:
        """Whether the other is a special case of this one, so that a likelihood ratio tests it."""
        return type(other) is type(self) and other.get_params() == self.get_params()
