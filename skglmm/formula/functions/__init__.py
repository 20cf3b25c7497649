"""The operators and functions that a formula may use.

A function's signature lists every argument that it honours. One whose first parameter is `site`
gets a `Site`, where it can remember the training data.
"""

from .bases import BASES
from .contrasts import CONTRASTS
from .elementwise import ELEMENTWISE
from .factors import FACTORS
from .operators import INFIX, PREFIX
from .summaries import SUMMARIES, VECTORS

FUNCTIONS = ELEMENTWISE | SUMMARIES | VECTORS | BASES | FACTORS | CONTRASTS

__all__ = ["CONTRASTS", "FUNCTIONS", "INFIX", "PREFIX", "SUMMARIES"]
