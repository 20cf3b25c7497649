"""The scikit-learn face of the library."""

from .boosting import GLMMBoostingClassifier, GLMMBoostingRegressor
from .classifier import GLMMClassifier
from .encoder import GLMMEncoder
from .ordinal import GLMMOrdinalClassifier
from .regressor import GLMMRegressor

__all__ = [
    "GLMMBoostingClassifier",
    "GLMMBoostingRegressor",
    "GLMMClassifier",
    "GLMMEncoder",
    "GLMMOrdinalClassifier",
    "GLMMRegressor",
]
