"""Intervals, marginal means, model comparison and checks of fit, for fitted estimators."""

from .checks import check_fit
from .comparison import compare
from .confidence import confint, profile
from .means import marginal_means, pairwise
from .shares import intraclass_correlation, overdispersion_test, r_squared

__all__ = [
    "check_fit",
    "compare",
    "confint",
    "intraclass_correlation",
    "marginal_means",
    "overdispersion_test",
    "pairwise",
    "profile",
    "r_squared",
]
