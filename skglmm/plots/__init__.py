"""Pictures of a fit, in scikit-learn's ``Display.from_estimator`` style. They need matplotlib."""

from .coefficients import CoefficientDisplay
from .effects import RandomEffectsDisplay
from .profile import ProfileDisplay
from .residuals import ResidualDisplay
from .trace import TraceDisplay

__all__ = [
    "CoefficientDisplay",
    "ProfileDisplay",
    "RandomEffectsDisplay",
    "ResidualDisplay",
    "TraceDisplay",
]
