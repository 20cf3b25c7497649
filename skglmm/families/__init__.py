"""Response families: the law of y given the random effects."""

from .._utils.base import hookimpl
from .base import Family
from .beta_binomial import BetaBinomial
from .binomial import Binomial, QuasiBinomial
from .gamma import Gamma
from .gaussian import Gaussian
from .negative_binomial import NegativeBinomial
from .poisson import Poisson, QuasiPoisson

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
