"""Conformance checks for authors of methods and families."""

from .cases import make_problem
from .families import check_family
from .methods import check_method

__all__ = ["check_family", "check_method", "make_problem"]
