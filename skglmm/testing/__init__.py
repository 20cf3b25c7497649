"""Conformance checks for authors of methods, families and links."""

from .cases import make_problem
from .families import check_family
from .links import check_link
from .methods import check_method

__all__ = ["check_family", "check_link", "check_method", "make_problem"]
