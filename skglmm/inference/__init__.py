"""Intervals, model comparison and fit statistics for fitted estimators."""

from ._compare import compare
from ._confint import confint, profile
from ._shares import intraclass_correlation, overdispersion_test, r_squared

__all__ = [
    "compare",
    "confint",
    "intraclass_correlation",
    "overdispersion_test",
    "profile",
    "r_squared",
]
