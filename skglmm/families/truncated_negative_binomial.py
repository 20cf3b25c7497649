import numpy as np

from .._utils.base import Array, Numeric
from ..calculus.taylor import Series
from ..links import Link
from .negative_binomial import NegativeBinomial
from .truncated import LEAST_ETA, NO_COUNT, Truncated


class TruncatedNegativeBinomial(Truncated):
    """Negative binomial counts from 1 up. Untruncated, their variance would be μ + c μ².

    Examples
    --------
    >>> round(float(TruncatedNegativeBinomial().response_mean(1.0, dispersion=1.0, size=1.0)), 3)
    2.0
    """

    name = "truncated_negative_binomial"
    dispersion_kind = "shape"
    dispersion_meaning = "c gives the untruncated variance μ + c μ², so 0 is truncated Poisson."
    whole = NegativeBinomial()

    def kernel_slopes(
        self, y: Array, eta: Array, link: Link, dispersion: Numeric, size: Numeric, order: int
    ) -> list[Array] | None:
        row = np.maximum(eta, LEAST_ETA), link, dispersion, size, order
        whole, zero = (self.whole.kernel_slopes(at, *row) for at in (y, NO_COUNT))
        if (
            whole is None
            or zero is None
            or (log_chance := self.whole.kernel(NO_COUNT, *row)) is None
        ):
            return None
        odds = -1 - 1 / np.expm1(Series.of(log_chance))
        return (Series.of(whole) + odds * Series.of(zero)).derivatives()

    def kernel_constant(
        self, y: Array, link: Link, dispersion: Numeric, size: Numeric
    ) -> tuple[Array, Array] | None:
        return self.whole.kernel_constant(y, link, dispersion, size)
