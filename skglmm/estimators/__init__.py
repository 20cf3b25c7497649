"""The scikit-learn face of the library."""

from ._classifier import GLMMClassifier
from ._regressor import GLMMRegressor

__all__ = ["GLMMClassifier", "GLMMRegressor"]
