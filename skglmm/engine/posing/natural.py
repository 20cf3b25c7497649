"""Between the optimiser's parameters and the user's: coefficients, (co)variances, dispersion."""

from dataclasses import dataclass

import numpy as np

from ..._utils.base import Array
from ..._utils.cache import cached_property
from ...distributions import Law
from ...linalg import stacks
from .layout import Layout
from .scaling import Scaling


@dataclass
class Natural:
    """The vector of reported estimates. Each term gives its variances, then its covariances."""

    scaling: Scaling
    layout: Layout
    laws: list[Law]

    @cached_property
    def components(self) -> list[tuple[int, int, int]]:
        """The factor and the two effects of each variance component."""
        components = []
        for term in self.layout.terms:
            effects = range(term.start, term.start + term.size)
            components += [(term.factor, a, a) for a in effects]
            components += [(term.factor, a, b) for a in effects for b in effects if b > a]
        return components

    @property
    def n_coefficients(self) -> int:
        return len(self.scaling.basis)

    @property
    def component_span(self) -> slice:
        return slice(self.n_coefficients, self.n_coefficients + len(self.components))

    @cached_property
    def _maps(self) -> list[Array]:
        share = self.laws[0]._component_per_variance if self.laws else 1.0
        return [mapping * share**0.5 for mapping in self.scaling.effect_maps]

    def _roots(self, x: Array) -> list[Array]:
        return [m @ root for m, root in zip(self._maps, self.layout.roots(x), strict=True)]

    def values(self, x: Array) -> Array:
        roots, layout = self._roots(x), self.layout
        rest = [roots[factor][a] @ roots[factor][b] for factor, a, b in self.components]
        rest += [layout.dispersion(x)] * layout.has_dispersion
        return np.concatenate([self.scaling.coefficients(layout.fixed(x)), rest])

    def jacobian(self, x: Array) -> Array:
        roots, layout = self._roots(x), self.layout
        jacobian = np.zeros((self.component_span.stop + layout.has_dispersion, layout.size))
        jacobian[: self.n_coefficients, : layout.n_fixed] = self.scaling.uncentred(
            self.scaling.basis
        )
        for i, (factor, a, b) in enumerate(self.components, self.n_coefficients):
            root, mapping = roots[factor], self._maps[factor]
            for j, (own, row, column) in enumerate(layout.entries, layout.n_fixed):
                if own == factor:
                    jacobian[i, j] = (
                        mapping[a, row] * root[b, column] + mapping[b, row] * root[a, column]
                    )
        if layout.has_dispersion:
            jacobian[-1, -1] = layout.dispersion_slope(x)
        return jacobian

    def parameters(self, values: Array) -> Array:
        """The inverse of `values`, up to the signs of the scales."""
        covariances = [np.zeros(mapping.shape) for mapping in self._maps]
        for (factor, a, b), value in zip(self.components, values[self.component_span], strict=True):
            covariances[factor][a, b] = covariances[factor][b, a] = value
        roots = []
        for mapping, covariance in zip(self._maps, covariances, strict=True):
            inner = np.linalg.solve(mapping, np.linalg.solve(mapping, covariance).T)
            roots.append(stacks.cholesky(inner[..., None], negligible=1e-10)[..., 0])
        fixed = self.scaling.internal(values[: self.n_coefficients])
        return self.layout.pack(fixed, roots, self.layout._dispersion_parameter(values[-1]))
