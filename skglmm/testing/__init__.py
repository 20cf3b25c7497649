"""Conformance checks for authors of methods, families, links and covariance structures."""

from .cases import make_problem
from .covariances import check_covariance
from .families import check_family
from .links import check_link
from .methods import check_method

__all__ = ["check_covariance", "check_family", "check_link", "check_method", "make_problem"]
