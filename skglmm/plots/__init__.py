"""Pictures of a fit, in scikit-learn's ``Display.from_estimator`` style. They need matplotlib."""

from .coefficients import CoefficientDisplay
from .effects import RandomEffectsDisplay
from .means import MeansDisplay
from .profile import ProfileDisplay
from .residuals import ResidualDisplay
from .trace import TraceDisplay

__all__ = [
    "CoefficientDisplay",
    "MeansDisplay",
    "ProfileDisplay",
    "RandomEffectsDisplay",
    "ResidualDisplay",
    "TraceDisplay",
]
