"""What a method works with: the `Problem` it gets, the `Fit` it returns, and tools between."""

from ..linalg.design import Factor
from .block import Block
from .fit import Fit
from .laplace import Laplace
from .layout import Layout
from .likelihood import RowLikelihood
from .modes import Modes
from .objective import Objective, Optimum, Point
from .optimize import maximize
from .problem import Problem
from .roots import solve_equations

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
