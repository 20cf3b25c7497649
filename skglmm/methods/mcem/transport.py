"""How a draw follows the parameters: with the modes, and by a linear map of its deviation."""

from typing import NamedTuple

import numpy as np

from ..._utils.base import Array
from ...engine import Modes


class Stretch(NamedTuple):
    """Each effect by itself. Both fields are slopes, by (parameter, effect)."""

    shift: Array
    logs: Array  # of the deviations' sizes

    def carry(self, deviation: Array, change: Array) -> Array:
        return deviation * np.exp(change @ self.logs)

    def scores(self, force: Array, deviation: Array) -> Array:
        """What the map adds to the draws' scores, given the slope of h at them."""
        return (force * deviation + 1) @ self.logs.T


class Reshape:
    """By -½ D⁻¹Ḋ, which keeps a normal law in place however correlated its effects are.

    `moved` has, by parameter, a small step in it and the modes there.
    """

    def __init__(self, modes: Modes, moved: dict[int, tuple[float, Modes]]) -> None:
        self.shift, self._modes, self._moved = modes.sensitivity(), modes, moved
        self._factor, self._traces = modes.factor, np.zeros(len(self.shift))
        for index, (step, other) in moved.items():
            self._traces[index] = (other.factor.log_det() - self._factor.log_det()) / step

    def carry(self, deviation: Array, change: Array) -> Array:
        def pushed(modes: Modes) -> Array:
            return modes.collect(modes.spread(deviation), modes.weights)

        carried = deviation
        for index, (step, other) in self._moved.items():
            if change[index]:
                turn = self._factor.solve(pushed(other) - pushed(self._modes))
                carried = carried - turn * (change[index] / step / 2)
        return carried

    def scores(self, force: Array, deviation: Array) -> Array:
        sides = np.array([self._factor.solve(force), deviation])

        def product(modes: Modes) -> Array:
            return modes.spread(sides).prod(0) @ modes.weights

        here, slopes = product(self._modes), np.zeros((len(force), len(self.shift)))
        for index, (step, other) in self._moved.items():
            slopes[:, index] = (product(other) - here) / step
        return -(slopes + self._traces) / 2
