"""Estimation methods. Each maps a `skglmm.engine.Problem` to a `skglmm.engine.Fit`."""

from .._base import hookimpl
from ._base import Method
from ._deql import DEQL
from ._eql import EQL
from ._ghq import GHQ
from ._la1 import LA1
from ._la2 import LA2
from ._mcem import MCEM
from ._pql import PQL
from ._qlpl import QLPL

__all__ = ["DEQL", "EQL", "GHQ", "LA1", "LA2", "MCEM", "PQL", "QLPL", "Method"]

# Pickles then name this module, and survive a move of the private ones.
for _name in __all__:
    globals()[_name].__module__ = __name__


@hookimpl
def skglmm_methods() -> dict[str, type[Method]]:
    return {method.name: method for method in (LA1, LA2, GHQ, PQL, QLPL, MCEM, EQL, DEQL)}
