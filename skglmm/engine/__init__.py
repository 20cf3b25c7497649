"""What a method works with: the `Problem` it gets, the `Fit` it returns, and tools between."""

from ..linalg.design import Factor
from .fit import Fit
from .laplace.first_order import Laplace
from .laplace.likelihood import RowLikelihood
from .laplace.modes import Modes
from .posing.block import Block
from .posing.layout import Layout
from .posing.problem import Problem
from .search.objective import Objective, Optimum, Point
from .search.optimize import maximize
from .search.roots import solve_equations

__all__ = [
    "Block",
    "Factor",
    "Fit",
    "Laplace",
    "Layout",
    "Modes",
    "Objective",
    "Optimum",
    "Point",
    "Problem",
    "RowLikelihood",
    "maximize",
    "solve_equations",
]
