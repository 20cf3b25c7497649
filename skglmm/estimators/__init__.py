"""The scikit-learn face of the library."""

from .classifier import GLMMClassifier
from .regressor import GLMMRegressor

__all__ = ["GLMMClassifier", "GLMMRegressor"]
