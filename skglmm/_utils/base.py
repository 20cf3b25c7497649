"""What every layer shares: array aliases, the component base class and the hook marker."""

from typing import Any, TypeAlias

import pluggy
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

Array: TypeAlias = NDArray[Any]
# A float, an array, or a Taylor series of either: whatever NumPy arithmetic accepts.
Numeric: TypeAlias = Any

hookimpl = pluggy.HookimplMarker("skglmm")


class Component(BaseEstimator):
    """A method, family, link, law or structure: its constructor's arguments are its whole state."""

    name = ""

    @property
    def label(self) -> str:
        """The name shown in summaries and messages."""
        return self.name or type(self).__name__

    def __getstate__(self) -> dict[str, Any]:
        # Without scikit-learn's version stamp, which would warn after every upgrade.
        return dict(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
