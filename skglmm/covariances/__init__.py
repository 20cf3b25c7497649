"""The covariance of a random term's effects, as a function of its own parameters."""

from .base import Covariance
from .triangular import Diagonal, Unstructured

__all__ = ["Covariance", "Diagonal", "Unstructured"]

# Pickles then name this module, and survive a move of the others.
for _name in __all__:
    globals()[_name].__module__ = __name__
