"""Pictures of a fit, in scikit-learn's ``Display.from_estimator`` style. They need matplotlib."""

from ._coefficients import CoefficientDisplay
from ._effects import RandomEffectsDisplay
from ._profile import ProfileDisplay
from ._residuals import ResidualDisplay
from ._trace import TraceDisplay

__all__ = [
    "CoefficientDisplay",
    "ProfileDisplay",
    "RandomEffectsDisplay",
    "ResidualDisplay",
    "TraceDisplay",
]
