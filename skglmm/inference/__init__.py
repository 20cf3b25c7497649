"""Intervals, model comparison and fit statistics for fitted estimators."""

from .comparison import compare
from .confidence import confint, profile
from .shares import intraclass_correlation, overdispersion_test, r_squared

__all__ = [
    "compare",
    "confint",
    "intraclass_correlation",
    "overdispersion_test",
    "profile",
    "r_squared",
]
