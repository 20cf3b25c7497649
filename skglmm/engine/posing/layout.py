"""The parameter vector: fixed effects, Cholesky factors of the covariances, dispersion."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._utils.base import Array
from .design import Term


@dataclass
class Layout:
    """Reads the unconstrained vector that optimisers move.

    It holds β; then the lower triangle of each term's Λ, with covariance ΛΛ'; then, if the
    family has a dispersion, r with dispersion = lowest + r² (bent to stay below a finite
    highest). Zero is thus an ordinary value of every variance.

    Attributes
    ----------
    n_fixed, size : int
        The number of fixed effects, and of all parameters.
    entries : list of (factor, row, column)
        Which entry of which Λ each parameter after the fixed effects is.

    Examples
    --------
    >>> from skglmm.testing import make_problem
    >>> layout = make_problem().layout
    >>> x = np.array([1.0, 2.0, 0.5])
    >>> layout.fixed(x), layout.roots(x), layout.dispersion(x)
    (array([1., 2.]), [array([[0.5]])], 1.0)
    """

    n_fixed: int
    terms: list[Term]
    dispersion_range: tuple[float, float] | None

    def __post_init__(self) -> None:
        self.entries = [
            (term.factor, term.start + row, term.start + column)
            for term in self.terms
            for column in range(term.size)
            for row in range(column, term.size)
        ]
        self.has_dispersion = self.dispersion_range is not None
        self.size = self.n_fixed + len(self.entries) + self.has_dispersion
        self._widths = [0] * len({term.factor for term in self.terms})
        self._term_spans, start = [], self.n_fixed
        for term in self.terms:
            self._widths[term.factor] += term.size
            self._term_spans.append(slice(start, start := start + term.size * (term.size + 1) // 2))
        # For each parameter after β, the diagonal entry that heads its column.
        heads = [self.entries.index((f, column, column)) for f, _, column in self.entries]
        self._heads = np.array(heads + [len(heads)] * self.has_dispersion, int) + self.n_fixed
        self.is_fixed = np.arange(self.size) < self.n_fixed
        self.is_covariance = ~self.is_fixed & (np.arange(self.size) < self.n_fixed + len(heads))
        self.is_scale = np.zeros(self.size, bool)
        self.is_scale[self._heads] = True

    def fixed(self, x: Array) -> Array:
        """β."""
        return x[: self.n_fixed]

    def roots(self, x: Array) -> list[Array]:
        """Λ for each grouping factor."""
        roots = [np.zeros((width, width)) for width in self._widths]
        for (factor, row, column), value in zip(self.entries, x[self.n_fixed :], strict=False):
            roots[factor][row, column] = value
        return roots

    def dispersion(self, x: Array) -> float:
        """The family's dispersion; 1 if it has none."""
        return self._dispersion_curve(x)[0]

    def dispersion_slope(self, x: Array) -> float:
        """The derivative of the dispersion in its parameter."""
        return self._dispersion_curve(x)[1]

    def pack(self, fixed: Array, roots: Sequence[Array], last: float = 0.0) -> Array:
        """Assemble a parameter vector, or a gradient, from its three parts."""
        entries = [roots[factor][row, column] for factor, row, column in self.entries]
        return np.concatenate([fixed, entries + [last] * self.has_dispersion])

    def facing(self, x: Array, other: Array) -> Array:
        """The same model as x, with the signs of Λ's columns and of r turned towards `other`."""
        agreement = np.bincount(self._heads, (x * other)[self.n_fixed :], self.size)
        return x * np.append(np.ones(self.n_fixed), np.where(agreement < 0, -1, 1)[self._heads])

    def _dispersion_curve(self, x: Array) -> tuple[float, float, float]:
        """The dispersion, its slope, and r times its curvature over its slope."""
        if self.dispersion_range is None:
            return 1.0, 0.0, 0.0
        (lowest, highest), r = self.dispersion_range, x[-1]
        if highest == np.inf:
            return lowest + r * r, 2 * r, 1.0
        width, bend = highest - lowest, 1 + r * r
        return lowest + width * r * r / bend, 2 * width * r / bend**2, (1 - 3 * r * r) / bend

    def _dispersion_parameter(self, dispersion: float) -> float:
        if self.dispersion_range is None:
            return 0.0
        lowest, highest = self.dispersion_range
        excess = max(dispersion - lowest, 0.0)
        return float(np.sqrt(excess if highest == np.inf else excess / (highest - dispersion)))

    def _on_edge(self, small: Array) -> Array:
        """Of the `small` parameters, the scales, and the entries in a small scale's column."""
        edge = np.zeros(self.size, bool)
        edge[self.n_fixed :] = small[self.n_fixed :] & small[self._heads]
        return edge

    def _bend(self, x: Array, gradient: Array, absolute: bool = False) -> Array:
        """The part of the Hessian that is due to the variances being quadratic in x.

        With `absolute` it is made positive semi-definite, which damps a scoring step so that
        it neither crosses zero nor leaps away from it.
        """
        bend = np.zeros((self.size, self.size))
        for term, span in zip(self.terms, self._term_spans, strict=True):
            if term.size == 1:
                slope = gradient[span.start] / x[span.start] if x[span.start] else 0.0
                bend[span, span] = abs(slope) if absolute else slope
                continue
            columns, rows = np.triu_indices(term.size)
            root = np.zeros((term.size, term.size))
            root[rows, columns] = x[span]
            # The gradient is the lower triangle of G Λ, for a symmetric G to be recovered.
            units = np.zeros((len(rows), *root.shape))
            units[np.arange(len(rows)), rows, columns] = units[
                np.arange(len(rows)), columns, rows
            ] = 1
            system = (units @ root)[:, rows, columns].T
            slopes = np.tensordot(np.linalg.lstsq(system, gradient[span], rcond=1e-12)[0], units, 1)
            if absolute:
                values, vectors = np.linalg.eigh(slopes)
                slopes = (vectors * np.abs(values)) @ vectors.T
            bend[span, span] = slopes[np.ix_(rows, rows)] * (columns[:, None] == columns)
        if self.has_dispersion and x[-1]:
            slope = gradient[-1] / x[-1]
            bend[-1, -1] = abs(slope) if absolute else slope * self._dispersion_curve(x)[2]
        return bend
