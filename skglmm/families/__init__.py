"""Response families: the law of y given the random effects."""

from .._base import hookimpl
from ._base import Family
from ._beta_binomial import BetaBinomial
from ._binomial import Binomial, QuasiBinomial
from ._gamma import Gamma
from ._gaussian import Gaussian
from ._negative_binomial import NegativeBinomial
from ._poisson import Poisson, QuasiPoisson

__all__ = [
    "BetaBinomial",
    "Binomial",
    "Family",
    "Gamma",
    "Gaussian",
    "NegativeBinomial",
    "Poisson",
    "QuasiBinomial",
    "QuasiPoisson",
]

# Pickles then name this module, and survive a move of the private ones.
for _name in __all__:
    globals()[_name].__module__ = __name__


@hookimpl
def skglmm_families() -> dict[str, type[Family]]:
    return {globals()[name].name: globals()[name] for name in __all__ if name != "Family"}
