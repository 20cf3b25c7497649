"""Conformance checks for authors of methods and families."""

from ._cases import make_problem
from ._families import check_family
from ._methods import check_method

__all__ = ["check_family", "check_method", "make_problem"]
