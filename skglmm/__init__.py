"""Generalized linear mixed models as scikit-learn estimators."""

from importlib.metadata import version as _version

from . import (
    covariances,
    datasets,
    distributions,
    engine,
    estimators,
    exceptions,
    families,
    inference,
    links,
    methods,
    metrics,
    plots,
    testing,
)
from ._utils.base import hookimpl
from .estimators import (
    GLMMBoostingClassifier,
    GLMMBoostingRegressor,
    GLMMClassifier,
    GLMMEncoder,
    GLMMOrdinalClassifier,
    GLMMRegressor,
)
from .registry import (
    available_covariances,
    available_families,
    available_links,
    available_methods,
    register,
)
from .versions import show_versions

__version__ = _version("skglmm")

__all__ = [
    "GLMMBoostingClassifier",
    "GLMMBoostingRegressor",
    "GLMMClassifier",
    "GLMMEncoder",
    "GLMMOrdinalClassifier",
    "GLMMRegressor",
    "available_covariances",
    "available_families",
    "available_links",
    "available_methods",
    "covariances",
    "datasets",
    "distributions",
    "engine",
    "exceptions",
    "families",
    "hookimpl",
    "inference",
    "links",
    "methods",
    "metrics",
    "plots",
    "register",
    "show_versions",
    "testing",
]

# Pickles then name this module, and survive a move of the private ones.
for _name in estimators.__all__:
    getattr(estimators, _name).__module__ = __name__
