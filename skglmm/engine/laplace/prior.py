"""The log density of the standardised effects u, less the normal law's constant."""

from collections.abc import Sequence
from math import factorial

import numpy as np
from numpy.polynomial import Polynomial

from ..._utils.base import Array, Numeric
from ...calculus.special import Remainder, first_stirling_term, stirling_remainder
from ...calculus.taylor import derivatives
from ...distributions import ConjugateLaw, Law
from ...linalg.design import RandomDesign


class Prior:
    """The log density of the standardised effects: normal, of precision 1 unless given.

    Examples
    --------
    >>> from skglmm.testing import make_problem
    >>> Prior.of(make_problem().laws).is_normal
    True
    """

    is_normal = True

    def __init__(self, precision: Numeric = 1.0) -> None:
        self._precision = precision
        self.is_standard = isinstance(precision, float) and precision == 1

    @staticmethod
    def of(laws: Sequence[Law], modified_stirling: bool = False) -> "Prior":
        """That of these laws, where t effects get their normal counterpart.

        With `modified_stirling`, the constant's log Γ are cut after the term 1 / (12 z).
        """
        if laws and isinstance(laws[0], ConjugateLaw):
            remainder = first_stirling_term if modified_stirling else stirling_remainder
            return ConjugatePrior(laws[0], remainder)
        return Prior()

    def derivatives(
        self, design: RandomDesign, roots: Sequence[Array], u: Array, order: int
    ) -> list[Numeric]:
        """For each effect, the log density and its derivatives in u (at least two)."""
        score = u * -self._precision
        return [0.5 * score * u, score, -self._precision, *[0.0] * (order - 2)]

    def scale_slopes(self, design: RandomDesign, roots: Sequence[Array], u: Array) -> list[Array]:
        """The derivatives of the first three of `derivatives` in each effect's own scale."""
        return [np.zeros(u.shape)] * 3


class ConjugatePrior(Prior):
    """Gamma or beta intercepts: u² a(σu) + constant(σ), where a(v) = kernel(v) / v²."""

    is_normal = is_standard = False

    def __init__(self, law: ConjugateLaw, remainder: Remainder) -> None:
        self._law, self._remainder = law, remainder
        at_zero = derivatives(law.kernel, np.zeros(1), 11)
        kernel = Polynomial([term[0] / factorial(k) for k, term in enumerate(at_zero)])
        self._series = Polynomial(kernel.coef[2:]), Polynomial(kernel.deriv().coef[1:])

    def _scales(self, design: RandomDesign, roots: Sequence[Array]) -> tuple[Array, Array, Array]:
        """For each effect: its scale, the constant, and the constant's slope."""
        law, scales = self._law, np.array([root[0, 0] for root in roots])
        constant, slope = derivatives(
            lambda s: law.constant(s * s * law.component_per_variance, self._remainder), scales, 1
        )
        counts = np.diff(design.offsets)
        return np.repeat(scales, counts), np.repeat(constant, counts), np.repeat(slope, counts)

    def derivatives(
        self, design: RandomDesign, roots: Sequence[Array], u: Array, order: int
    ) -> list[Numeric]:
        scale, constant, _ = self._scales(design, roots)
        v = scale * u
        kernel = derivatives(self._law.kernel, v, max(order, 2))
        small = np.abs(v) < 0.1
        value = u * u * np.where(small, self._series[0](v), kernel[0] / v**2) + constant
        score = u * np.where(small, self._series[1](v), kernel[1] / v)
        return [value, score, *(term * scale**k for k, term in enumerate(kernel[2:]))]

    def scale_slopes(self, design: RandomDesign, roots: Sequence[Array], u: Array) -> list[Array]:
        scale, _, constant_slope = self._scales(design, roots)
        v = scale * u
        k0, k1, k2, k3 = derivatives(self._law.kernel, v, 3)
        small = np.abs(v) < 0.1
        value = np.where(small, self._series[0].deriv()(v), (k1 * v - 2 * k0) / v**3)
        score = np.where(small, self._series[1].deriv()(v), (k2 * v - k1) / v**2)
        return [u**3 * value + constant_slope, u * u * score, u * k3]
